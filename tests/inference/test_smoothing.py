import itertools
import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from hiar.errors import HiarError
from hiar.inference.decoding import Decoding, active, decide, fit_decoding, smoothing_of
from hiar.inference.segments import Rules, segment
from hiar.inference.smoothing import Smoothing
from hiar.inference.smoothing_choice import LONGEST_WAIT_S, HeldOut, candidates, choose, short_event_s
from hiar.io.signal import Label
from tests.inference import toys

SPEC = replace(toys.SPEC, classes={"composite": toys.SPEC.classes["composite"]})
CLASSES = SPEC.classes["composite"]
WINDOWS = st.builds(Smoothing, behind_frames=st.integers(0, 9), ahead_frames=st.integers(0, 9))
PATHS = st.builds(Smoothing, switch_cost=st.sampled_from([0.5, 4.0, 60.0]), block_frames=st.integers(0, 20))


def random_evidence(seed, frames=150):
    evidence = np.random.default_rng(seed).normal(0, 2, (frames, 2, 4))
    evidence[:, 0, 0] = -np.inf
    return evidence


def naive(smoothing, evidence):
    """One lane's states, a frame at a time."""
    if not smoothing.switch_cost:
        behind, ahead = smoothing.behind_frames, smoothing.ahead_frames
        return [evidence[max(t - behind, 0) : t + ahead + 1].mean(0).argmax() for t in range(len(evidence))]
    changes = smoothing.switch_cost * (1 - np.eye(evidence.shape[1]))
    total, paths, best = np.zeros(len(changes)), [[] for _ in changes], []
    for frame in evidence:
        options = total[:, None] - changes
        paths = [[*paths[origin], state] for state, origin in enumerate(options.argmax(0))]
        total = options.max(0) + frame
        best.append(paths[total.argmax()])
    block, last = smoothing.block_frames, len(evidence) - 1
    return [best[min((t // block + 2) * block - 1, last) if block else t][t] for t in range(len(evidence))]


@given(st.integers(0, 1000), WINDOWS | PATHS, st.sets(st.integers(1, 149), max_size=12))
def test_any_chunking_gives_the_naive_states_within_the_stated_wait(seed, smoothing, cuts):
    evidence = random_evidence(seed)
    expected = np.transpose([naive(smoothing, evidence[:, lane]) for lane in range(2)])
    smoother, found = smoothing.smoother(), []
    for start, stop in itertools.pairwise([0, *sorted(cuts), 150]):
        found += list(smoother.push(evidence[start:stop]))
        assert len(found) >= stop - smoothing.wait_frames
    assert np.array_equal([*found, *smoother.flush()], expected)
    assert np.array_equal(smoothing.apply(evidence), expected)


@pytest.mark.parametrize("smoothing", [Smoothing(5, 5), Smoothing(switch_cost=9.0, block_frames=80)])
def test_stretches_that_lie_end_to_end_do_not_touch(smoothing):
    evidence = random_evidence(0)
    apart = [smoothing.apply(piece) for piece in np.split(evidence, [3, 3, 70])]
    assert np.array_equal(smoothing.apply(evidence, np.array([3, 0, 67, 80])), np.concatenate(apart))


def simulated(lengths, noise, seed=0):
    """A track whose classes take turns for `lengths` frames, and noisy scores for it."""
    edges = np.r_[0, np.cumsum(lengths)]
    true = (np.arange(len(lengths)) % 3).repeat(lengths)
    labels = [Label("composite", CLASSES[true[a]], a / 2, b / 2) for a, b in itertools.pairwise(edges)]
    logits = 3 * np.eye(3)[true] + np.random.default_rng(seed).normal(0, noise, (len(true), 3))
    return toys.track(len(true), labels), softmax(logits, 1).astype(np.float32), true


def fitted(track, scores, training=(), spec=SPEC):
    decoding = fit_decoding(spec, [{"composite": scores}], [track], training)
    return replace(spec, decoding=json.loads(json.dumps(decoding)))


def test_long_activities_with_noisy_scores_are_smoothed_by_default():
    spec = fitted(*simulated([100] * 9, 2)[:2])
    _, scores, true = simulated([100] * 9, 2, seed=1)
    assert (decide(spec, "composite", scores).argmax(1) == true).mean() > 0.97
    assert np.array_equal(decide(spec, "composite", scores, False), active(spec, "composite", scores))
    assert (scores.argmax(1) == true).mean() < 0.8
    assert Rules(smooth=True).smoothing(spec, "composite") == Rules().smoothing(spec, "composite")
    assert Rules(spot="abreu").smoothing(spec, "composite") == Smoothing()


def test_nothing_is_smoothed_without_a_clear_gain():
    track, scores, _ = simulated([12] * 30, 0)
    scores[6] = scores[18]
    assert smoothing_of(fitted(track, scores), "composite", True) == Smoothing()


def test_long_activities_are_smoothed_though_the_held_out_scores_are_flawless():
    assert smoothing_of(fitted(*simulated([100] * 3, 0)[:2]), "composite").switch_cost == 32


def test_short_training_labels_rule_smoothing_out_though_the_held_out_ones_are_long():
    training = simulated([100, 1, 100] * 3, 0)[0]
    assert smoothing_of(fitted(*simulated([100] * 9, 2)[:2], [training]), "composite") == Smoothing()


def test_labels_that_touch_are_one_event():
    labels = [Label("composite", "cook", start, start + 1) for start in range(20)]
    assert short_event_s(SPEC, "composite", [toys.track(40, labels)]) == 20


@pytest.mark.parametrize("hop_s", [0.06, 0.5, 2.0])
@pytest.mark.parametrize("event_s", [0.4, 3.0, 600.0])
def test_candidates_keep_a_short_event_and_wait_a_bounded_time(hop_s, event_s):
    length = max(round(event_s / hop_s), 1)
    true = np.repeat([0, 1, 0], length)
    for smoothing in candidates(hop_s, event_s, look_ahead=True):
        assert np.array_equal(smoothing.apply(3.0 * np.eye(2)[true][:, None])[:, 0], true)
        assert smoothing.wait_frames * hop_s <= LONGEST_WAIT_S
    assert not any(x.wait_frames for x in candidates(hop_s, event_s, look_ahead=False))


def test_a_short_wait_gets_smoothing_that_does_not_look_ahead():
    spec = fitted(*simulated([100] * 9, 2)[:2])
    assert Rules().smoothing_delay_s(spec) > 0
    assert Rules(wait_s=0).smoothing_delay_s(spec) == 0
    assert Rules(wait_s=0).smoothing(spec, "composite") != Smoothing()


@given(st.integers(0, 1000), WINDOWS | PATHS, st.sampled_from(["atomic", "composite"]))
def test_the_frame_decisions_are_those_of_the_timeline(seed, smoothing, level):
    stored = asdict(replace(Decoding.of(toys.SPEC, level), smoothing=smoothing))
    spec = replace(toys.SPEC, decoding={level: stored})
    scores = np.random.default_rng(seed).dirichlet([0.3] * 3, 60).astype(np.float32)
    drawn = np.zeros(scores.shape, bool)
    for x in segment(spec, level, scores, Rules()):
        drawn[slice(*x.frames(spec.hop_s)), spec.classes[level].index(x.label)] = True
    assert np.array_equal(decide(spec, level, scores), drawn)


def test_damaged_smoothing_is_refused():
    stored = asdict(Decoding.of(SPEC, "composite")) | {"smoothing": {"ahead_frames": -1}}
    with pytest.raises(HiarError, match="Restore the file"):
        Decoding.of(replace(SPEC, decoding={"composite": stored}), "composite")


@pytest.mark.parametrize(("events", "is_smoothed"), [(4, True), (64, False)])
def test_a_few_long_events_cannot_speak_against_smoothing(events, is_smoothed):
    """Each event has the right class on 40 % of its frames, so strong smoothing gets all of them wrong."""
    true = np.repeat(np.arange(events) % 2, 50)
    found = np.where(np.arange(len(true)) % 5 < 2, true, 1 - true)
    evidence = np.c_[np.full(len(true), -np.inf), np.eye(2)[found] - 1][:, None]
    held_out = HeldOut(evidence, np.eye(2, dtype=np.float32)[true], np.full(events, 50))
    assert held_out.events == events
    (chosen,) = choose(held_out, candidates(1.0, 50.0, look_ahead=True))
    assert (chosen != Smoothing()) == is_smoothed
