"""The accuracy benchmark's scoring, variants, tables and report, on simulated data and made-up counts."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from sklearn.metrics import accuracy_score, f1_score

from benchmarks import tables
from benchmarks.accuracy_report import summarise
from benchmarks.adapting import without_class
from benchmarks.page import README_MARKS, write_page, write_readme_table
from benchmarks.paired import Result, p_value
from benchmarks.protocols import Protocol, macro_f1
from benchmarks.variations import Relabelling, read_table
from benchmarks.wearing import changed
from hiar.data.track import Track
from hiar.io.signal import Label


def track_of(frames, hop_s, labels):
    return Track("r", "s", 0, frames, hop_s, labels, (), np.empty((frames, 0), np.float32))


@given(st.integers(0, 99), st.sampled_from([0.1, 0.125, 0.5, 2.0]))
def test_ticks_are_scored_against_the_labels_at_any_hop(seed, hop_s):
    labels = (Label("atomic", "a", 0, 3), Label("atomic", "b", 3, 3.4), Label("atomic", "unseen", 5, 8))
    frames = round(8 / hop_s)
    scores = np.random.default_rng(seed).random((frames, 2))
    ticks = [*range(34), *range(50, 80)]
    true = ["a"] * 30 + ["b"] * 4 + ["unseen"] * 30
    found = ["ab"[scores[(100 * tick + 50) // round(1000 * hop_s)].argmax()] for tick in ticks]
    assert Protocol("", "atomic").score("ab", [scores], [track_of(frames, hop_s, labels)]) == {
        "accuracy": pytest.approx(accuracy_score(true, found)),
        "macro_f1": pytest.approx(f1_score(true, found, average="macro")),
    }


def test_a_clip_gets_one_decision_from_its_mean_scores():
    clip = track_of(3, 1.0, (Label("atomic", "b", 0, 3),))
    scores = np.array([[0.6, 0.4], [0.6, 0.4], [0.0, 1.0]])
    counts = Protocol("", "atomic", clips=True).count("ab", [scores], [clip])
    assert counts == {"s": {"a": [0, 0, 0], "b": [1, 1, 1]}}


def test_hiar_and_the_peers_get_the_same_folds(study):
    protocol = Protocol(study.name, "composite")
    data, folds = protocol.data(study.parent, 1), protocol.test_folds(study.parent)
    assert {track.recording for track in data.test} == {name for name in folds if folds[name] == 1}
    assert not {track.subject for track in data.test} & {track.subject for track in data.train + data.val}


def test_a_variant_thins_the_training_labels_only(study):
    labels = read_table(study / "labels.csv")
    tested, *training = labels["recording"].unique()
    kept = Relabelling(atomic_share=0.1, composite_examples=2).apply(labels, training, 0)
    pd.testing.assert_frame_equal(kept[kept["recording"] == tested], labels[labels["recording"] == tested])
    before, after = (x[x["recording"] != tested] for x in (labels, kept))
    assert (after["level"] == "atomic").sum() == round(0.1 * (before["level"] == "atomic").sum())
    assert set(after[after["level"] == "composite"]["label"].value_counts()) == {2}
    assert set(Relabelling(atomic_share=0).apply(labels, training, 0)["level"]) == {"composite"}
    assert (Relabelling(swap_levels=True).apply(labels, training, 0)["level"] != labels["level"]).all()


def test_a_class_to_be_added_takes_its_atomic_labels_with_it():
    rows = [
        ("r", "composite", "new", 10, 20),
        ("r", "composite", "old", 20, 30),
        ("r", "atomic", "astride", 8, 11),
        ("r", "atomic", "after", 20, 21),
        ("other", "atomic", "elsewhere", 12, 13),
    ]
    labels = pd.DataFrame(rows, columns=["recording", "level", "label", "start_s", "end_s"])
    assert list(without_class(labels, "new")["label"]) == ["old", "after", "elsewhere"]


def test_one_device_at_a_time_is_turned_or_absent(study):
    data = Protocol(study.name, "composite").data(study.parent, 0)
    before = data.test[0].signals()
    after = {(how, device): tracks[0].signals() for how, device, tracks in changed(data.spec, data.test)}
    assert len(after) == 2 * 4
    turn = Rotation.from_euler("y", 180, degrees=True).as_matrix()
    for name in ("wrist_acc", "wrist_gyro"):
        np.testing.assert_allclose(after["turned y", "wrist"][name], turn @ before[name], atol=1e-5)
        assert np.isnan(after["absent", "wrist"][name]).all()
    for how in ("turned y", "absent"):
        np.testing.assert_array_equal(after[how, "wrist"]["hip_acc"], before["hip_acc"])


def test_the_paired_test_agrees_with_trying_every_swap():
    rng, fold_of = np.random.default_rng(0), np.arange(8) % 2
    a, b = np.full((2, 8, 3, 2), 100)
    a[:, 2], b[:, 2] = rng.integers(60, 90, (8, 2)), rng.integers(55, 85, (8, 2))

    def lead(swap):
        first, second = (np.where(np.array(swap)[:, None, None], x, y) for x, y in ((b, a), (a, b)))
        return sum(
            macro_f1(first[fold_of == k].sum(0)) - macro_f1(second[fold_of == k].sum(0)) for k in (0, 1)
        )

    leads = np.abs([lead(swap) for swap in product([False, True], repeat=8)])
    found = p_value(Result((0,), fold_of, a[None]), Result((0,), fold_of, b[None]))
    assert found == pytest.approx(np.mean(leads >= leads[0] - 1e-12), abs=0.02)


def counted(protocol, model, correct):
    """Rows of the table, in which each subject has 100 ticks of each of two classes."""
    return [
        {"protocol": protocol, "model": model, "seed": "0", "fold": str(i % 3), "subject": f"s{i}"}
        | {"true": "100 100", "predicted": "100 100", "correct": f"{n} {n}"}
        for i, n in enumerate(correct)
    ]


def test_only_a_lead_beyond_chance_is_bold_or_a_gain():
    noisy = [95, 65, 95, 65, 95, 65, 95, 65, 98]
    rows = counted("tug", "hiar", [90] * 9) + counted("tug", "peer-forest", [80] * 9)
    rows += counted("wisdm", "hiar", noisy) + counted("wisdm", "peer-forest", [80] * 9)
    rows += counted("tug", "hiar-other-level", [80] * 9) + counted("wisdm", "hiar-other-level", [80] * 9)
    text = summarise(rows)
    assert "| `tug` |  | **0.900** / **0.900** |" in text["scores"]
    assert "| `wisdm` |  | 0.820 / 0.820 |" in text["scores"]
    assert f"best peer | {np.sqrt(0.1 / 0.2 * 0.18 / 0.2):.2f} | 2 of 2 |" in text["overall"]
    assert f"development folds | {np.sqrt(0.1 / 0.2 * 0.2 / 0.2):.2f} |" in text["overall"]
    findings = {line.split(" | ")[1]: line.split(" | ")[-1] for line in text["variants"].splitlines()[2:]}
    assert findings == {"`wisdm`": "within noise |", "`tug`": "a loss |"}


def test_the_blend_is_bold_for_beating_the_peers_and_an_ablation_is_summed_up():
    rows = counted("tug", "best", [90] * 9) + counted("tug", "hiar", [90] * 9)
    rows += counted("tug", "peer-forest", [80] * 9) + counted("tug", "hiar-no-codebook", [85] * 9)
    text = summarise(rows)
    assert "| `tug` | **0.900** / **0.900** | **0.900** / **0.900** |" in text["scores"]
    assert "only the statistics | 1.50 | 0 of 1 |" in text["ablations"]


def test_a_peer_that_lacks_folds_is_still_a_rival():
    rows = counted("tug", "hiar", [90] * 9) + counted("tug", "peer-forest", [80] * 9)
    rows += [row for row in counted("tug", "peer-mstcn", [95] * 9) if row["fold"] == "2"]
    text = summarise(rows)
    assert "| `tug` (1 of 3 folds) | MS-TCN | -0.050 |" in text["against_best"]
    assert "**" not in text["scores"]


def test_the_readme_gets_losses_too_and_keeps_its_own_text(tmp_path):
    rows = counted("tug", "hiar", [70] * 9) + counted("tug", "peer-lightgbm", [80] * 9)
    tables.store("accuracy", rows, folder=tmp_path)
    (readme := tmp_path / "README.md").write_text("Before\n{}\nstale\n{}\nAfter\n".format(*README_MARKS))
    write_readme_table(tmp_path, readme)
    text = readme.read_text()
    assert "| 0.700 | **0.800** |" in text and "best peer | 1.50 | 0 of 1 |" in text
    assert text.startswith("Before\n") and text.endswith("\nAfter\n") and "stale" not in text
    write_readme_table(tmp_path, readme)
    assert readme.read_text() == text


def test_rows_are_replaced_by_key_and_none_is_lost_to_another_writer(tmp_path):
    def write(number):
        tables.store("speed", [{"Case": number % 20, "Round": number // 20}], ["Case"], tmp_path)

    for numbers in (range(20), range(20, 30)):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(write, numbers))
    found = sorted((int(row["Case"]), int(row["Round"])) for row in tables.load("speed", tmp_path))
    assert found == [(case, int(case < 10)) for case in range(20)]


def test_a_benchmark_brings_its_own_section(tmp_path):
    tables.store("speed", [{"Case": "a|b", "Ratio": 1 / 3}], folder=tmp_path)
    (tmp_path / "speed.md").write_text("## Speed\n\n{table}\n\nAfterwards.")
    (tmp_path / "unmeasured.md").write_text("## Unmeasured")
    write_page(tmp_path, tmp_path / "page.md")
    page = (tmp_path / "page.md").read_text("utf-8")
    assert "## Speed\n\n| Case | Ratio |\n| --- | --- |\n| a\\|b | 0.3333 |\n\nAfterwards." in page
    assert tables.machine() in page and "Unmeasured" not in page
