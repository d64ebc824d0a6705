import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import f1_score

from hiar.evaluation.outcome import Outcome
from hiar.evaluation.ranking import rank, score_of_choice
from hiar.evaluation.uncertainty import Jackknife
from tests.evaluation.toys import outcome


def scoring(subject, f1):
    """Two classes of 100 frames, each with that F1."""
    hits = round(100 * f1)
    misses = 100 - hits
    return outcome(subject, "a" * 100 + "b" * 100, "a" * hits + "b" * 100 + "a" * misses)


def outcomes(subjects, scores):
    """A model has a score for each fold, or a list of those for each seed. None is a failure."""
    return {
        model: {
            seed: [
                Outcome("key", "broke") if x is None else scoring(s, x)
                for s, x in zip(subjects, run, strict=True)
            ]
            for seed, run in enumerate(each if isinstance(each[0], list) else [each])
        }
        for model, each in scores.items()
    }


def ranked(subjects="pqrs", **scores):
    return rank("composite", outcomes(subjects, scores), [str(i) for i in range(len(subjects))])


def test_with_balanced_subjects_the_interval_and_the_paired_test_equal_scipys():
    a, b = [0.7, 0.5, 0.6, 0.8], [0.6, 0.45, 0.5, 0.68]
    ranking = ranked(b=b, a=a)
    winner, second = ranking.standings
    assert (winner.model, ranking.unit) == ("a", "subject")
    assert winner.score.interval == pytest.approx(stats.ttest_1samp(a, 0).confidence_interval())
    assert second.behind.p == pytest.approx(stats.ttest_rel(a, b).pvalue)
    assert "is more than noise, with this seed" in ranking.verdict


@given(
    st.lists(
        st.lists(st.tuples(*[st.sampled_from("abc")] * 2), min_size=1, max_size=9), min_size=1, max_size=3
    )
)
def test_the_score_is_scikit_learns_over_all_frames(subjects):
    run = [outcome(str(i), *zip(*frames, strict=True)) for i, frames in enumerate(subjects)]
    true, found = zip(*(pair for frames in subjects for pair in frames), strict=True)
    (standing,) = rank("composite", {"m": {0: run}}, list("xyz")[: len(run)]).standings
    assert standing.score.mean == pytest.approx(
        f1_score(true, found, labels=sorted({*true}), average="macro")
    )


def test_a_subject_with_one_activity_neither_drags_the_score_down_nor_lifts_it():
    run = [scoring("p", 0.97), outcome("q", "a" * 100, "a" * 97 + "bbb")]
    (standing,) = rank("composite", {"m": {0: run}}, "12").standings
    assert standing.by_unit["q"] == pytest.approx(0.985, abs=1e-3)
    assert standing.score.mean == pytest.approx(0.97, abs=0.005)
    assert "clip_accuracy" not in standing.metrics
    always_a = [outcome(str(i), true * 10, "a" * 10) for i, true in enumerate("aaaaaaaaab")]
    assert rank("composite", {"m": {0: always_a}}, "0123456789").standings[0].score.mean < 0.5


def test_a_lead_that_one_seed_gives_and_another_takes_back_could_be_noise():
    steady, seeds = [0.7, 0.6, 0.8, 0.75], [[0.65, 0.56, 0.74, 0.7], [0.71, 0.61, 0.8, 0.76]]
    assert ranked(a=steady, b=seeds[0]).standings[1].behind.p < 0.01
    ranking = ranked(a=[steady, steady], b=seeds)
    assert ranking.standings[1].score.seed_sd == pytest.approx(np.mean(seeds, 1).std(ddof=1))
    assert "4 subjects and 2 seeds" in ranking.verdict
    assert ranking.verdict.endswith("Its lead over b could be noise.")


@pytest.mark.parametrize(("subject_sd", "seed_sd"), [(0.05, 0), (0.02, 0.02), (0.03, 0.05)])
def test_equal_models_are_seldom_told_apart(subject_sd, seed_sd):
    rng, trials, alarms = np.random.default_rng(0), 400, 0
    for _ in range(trials):
        true, pair = rng.integers(20, 200, (6, 4)) * np.ones((3, 1, 1)), []
        for _ in range(2):
            hits = true * (0.7 + rng.normal(0, subject_sd, (6, 1)) + rng.normal(0, seed_sd, (3, 1, 1)))
            pair.append(Jackknife.of_macro_f1(np.stack([hits, true, hits + np.roll(true - hits, 1, -1)], -1)))
        alarms += (pair[0] - pair[1]).estimate((-1, 1)).p < 0.05
    assert 0.01 < alarms / trials < 0.09


def test_choosing_on_the_other_folds_takes_out_the_luck_of_a_sweep():
    scores = {"lucky": [0.5, 0.5, 0.9], "steady": [0.6, 0.6, 0.6]}
    ranking = ranked("pqr", **scores)
    assert ranking.standings[0].model == "lucky"
    assert score_of_choice(ranking, outcomes("pqr", scores), list(scores)) == pytest.approx(1.6 / 3)


def test_the_winner_must_beat_every_model_and_not_the_second_alone():
    verdict = ranked(a=[0.7] * 4, b=[0.69, 0.68, 0.69, 0.68], c=[0.9, 0.2, 0.9, 0.3]).verdict
    assert verdict.endswith("Its lead over c could be noise.")


def test_equal_models_have_no_winner():
    assert ranked(a=[0.5] * 4, b=[0.5] * 4).verdict == "a and b have the same score."


def test_one_subject_is_judged_by_fold_and_one_fold_not_at_all():
    assert ranked("pp", a=[0.7, 0.6]).unit == "fold"
    assert "cannot tell" in ranked("p", a=[0.7], b=[0.1]).verdict


@pytest.mark.parametrize("a", [[[0.9, 0.9, None]] * 2, [[0.9, 0.9, 0.9], [0.9, 0.9, None]]])
def test_a_model_that_failed_on_the_hard_fold_with_any_seed_is_not_ranked(a):
    assert [x.model for x in ranked("pqr", a=a, b=[[0.8, 0.8, 0.1]] * 2).standings] == ["b"]


def test_a_fold_that_no_model_could_use_is_left_out():
    assert ranked(a=[0.9, 0.9, 0.9, None], b=[0.8, 0.8, 0.8, None]).folds == (0, 1, 2)
