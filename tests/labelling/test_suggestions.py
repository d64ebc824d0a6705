import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.partial_labels import labels_within
from hiar import HiarError, HiarWarning
from hiar.cli.main import main
from hiar.data.corpus import Corpus
from hiar.datasets.common import signal
from hiar.io.signal import Label
from hiar.labelling import classifier, frame_features
from hiar.labelling.selection import _greedy_cover
from hiar.labelling.study import encode_study
from hiar.labelling.suggestions import suggest
from hiar.recordings.recording import Recording

RATE_HZ = 16


def unlabelled(recordings):
    return [replace(x, labels=()) for x in recordings]


def labelled_in(recordings, table):
    spans = {
        x.name: table[table.recording == x.name][["start_s", "end_s"]].to_numpy().tolist() for x in recordings
    }
    return [replace(x, labels=labels_within(x.labels, spans[x.name])) for x in recordings]


def movements(name, parts, seed=0):
    """A recording of parts that each have their seconds, frequency, amplitude and noise."""
    random, values = np.random.default_rng(seed), []
    for seconds, hz, amplitude, noise in parts:
        wave = amplitude * np.sin(2 * np.pi * hz * np.arange(seconds * RATE_HZ) / RATE_HZ)
        values.append(wave[:, None] + random.normal((0, 0, 9.8), noise, (len(wave), 3)))
    values = np.concatenate(values)
    return Recording(name, {"wrist_acc": signal("wrist_acc", np.arange(len(values)) / RATE_HZ, values)}, name)


@pytest.fixture(scope="module")
def first_round(recordings):
    return suggest(unlabelled(recordings), 15, progress=False)


def test_a_first_round_covers_the_classes_and_the_people(recordings, first_round):
    assert list(first_round) == ["recording", "start_s", "end_s", "label", "reason", "level"]
    assert len(first_round) == 15
    assert (first_round.label == "").all()
    assert np.allclose(first_round.end_s - first_round.start_s, 4)
    assert len({y.name for x in labelled_in(recordings, first_round) for y in x.labels}) == 5
    assert first_round.recording.str[:3].value_counts().min() >= 3
    assert first_round.reason[:8].str.extract(r"kind (\d)")[0].nunique() == 8
    pd.testing.assert_frame_equal(first_round, suggest(unlabelled(recordings), 15, progress=False))


def test_a_later_round_guesses_and_repeats_no_labelled_time(recordings, first_round, tmp_path):
    so_far = labelled_in(recordings, first_round)
    table = suggest(so_far, 40, seconds=2.3, plot=tmp_path / "kinds.png", progress=False)
    assert (tmp_path / "kinds.png").read_bytes().startswith(b"\x89PNG")
    assert "macro-F1" in table.attrs["notes"][0]
    assert set(table.level) == {"composite"}
    assert not any(x.labels for x in labelled_in(so_far, table))
    for _, own in table.sort_values("start_s").groupby("recording"):
        assert (own.start_s.to_numpy()[1:] >= own.end_s.to_numpy()[:-1]).all()
    assert all(x.reason.startswith(f"Unconfirmed guess: {x.label}.") for x in table.itertuples())


def test_hours_of_sitting_and_time_not_worn_do_not_take_the_budget():
    activities = [(60, 1, 3, 0.3), (60, 2, 6, 0.3), (60, 4, 2, 0.3), (60, 0.5, 5, 0.3)]
    day = movements("day", [*activities, (2 * 3600, 0, 0, 0.15), (1200, 0, 0, 0.01)])
    table = suggest(day, 12, progress=False)
    assert set(table.start_s[table.start_s < 240] // 60) == {0, 1, 2, 3}
    assert 1 <= (table.start_s >= 240).sum() <= 4
    assert table.end_s.max() <= 240 + 2 * 3600
    assert table.attrs["notes"][0].startswith("20 min were passed over as not worn")


def test_guesses_are_right_where_the_classes_are_clear():
    one = movements("one", [(60, 1, 3, 0.3), (60, 4, 6, 0.3)])
    labels = (Label("atomic", "slow", 10, 20), Label("atomic", "fast", 90, 100))
    table = suggest(replace(one, labels=labels), 10, progress=False)
    clear = table[(table.start_s - 58).abs() > 6]
    assert len(clear) >= 5
    assert (clear.label == np.where(clear.start_s < 60, "slow", "fast")).all()


def test_clips_are_suggested_whole():
    clips = [movements(f"clip{i}", [(2, 1 + i % 3, 3, 0.3)], i) for i in range(12)]
    table = suggest(clips, 3, progress=False)
    assert (table.start_s == 0).all()
    assert (table.end_s == 2).all()
    assert {int(name[4:]) % 3 for name in table.recording} == {0, 1, 2}


def test_what_cannot_be_done_gets_a_message():
    one = movements("one", [(20, 1, 3, 0.3)])
    with pytest.warns(HiarWarning, match="only 5 pieces of 4 s, and not 9"):
        assert len(suggest(one, 9, progress=False)) == 5
    with pytest.warns(HiarWarning, match="one class, 'walk'"):
        assert set(
            suggest(replace(one, labels=(Label("atomic", "walk", 0, 4),)), 2, progress=False).label
        ) == {""}
    whole = replace(one, labels=(Label("composite", "walk", 0, 20),))
    with pytest.raises(HiarError, match=r"nothing to suggest.*--level"):
        suggest(whole, 2, progress=False)
    assert set(suggest(whole, 2, level="atomic", progress=False).level) == {"atomic"}
    other = Recording("other", {"hip_acc": replace(one.signals["wrist_acc"], name="hip_acc")})
    with pytest.raises(HiarError, match="no sensor in common: 'one' has wrist_acc, and 'other' has hip_acc"):
        suggest([one, other], 2, progress=False)
    for wrong in (
        {"pieces": 0},
        {"seconds": float("nan")},
        {"level": "top"},
        {"plot": "a.txt"},
        {"sensors": ["x"]},
    ):
        with pytest.raises(HiarError):
            suggest(one, **wrong, progress=False)


@given(st.integers(0, 1000), st.integers(1, 60))
def test_the_lazy_search_takes_the_best_piece_at_every_step(seed, count):
    points = torch.randn(60, 3, generator=torch.Generator().manual_seed(seed))
    likeness, weights, covered = (-torch.cdist(points, points)).exp(), points[:, 0].abs(), torch.zeros(60)
    order = _greedy_cover(likeness, weights, covered, torch.zeros(60, dtype=int), torch.zeros(1), count)
    assert len(set(order)) == count
    for piece in order:
        gains = (likeness - covered).relu() @ weights
        assert gains[piece] >= 0.85 * gains.max()  # a stale gain lacks some of the one subject's discount
        covered = torch.maximum(covered, likeness[piece])


def test_chunks_and_a_file_of_features_change_nothing(recordings, monkeypatch):
    def logits(wanted):
        _, features = encode_study(Corpus(recordings[:2], progress=False), 0.5, None, 0)
        examples = classifier.Examples.of(features, features.targets("composite", ["clean up", "make soup"]))
        fitted = classifier.FrameClassifier(examples)
        found = fitted.frame_logits(features, features.present & wanted(np.arange(len(features.present))))
        return found, features, fitted.example_logits(examples), examples.rows

    whole, features, of_examples, rows = logits(lambda rows: rows >= 0)
    present = np.flatnonzero(features.present)
    assert np.allclose(whole[np.searchsorted(present, rows)], of_examples, atol=1e-2)
    monkeypatch.setattr(frame_features, "_MOST_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(frame_features, "_CHUNK_FRAMES", 100)
    monkeypatch.setattr(classifier, "_CHUNK_FRAMES", 50)
    some, features, *_ = logits(lambda rows: rows % 60 < 20)
    assert isinstance(features.values, np.memmap)
    assert np.allclose(some, whole[present % 60 < 20], atol=1e-2)


def write_layout(layout, folder):
    """Two people who each move slowly for 40 s and then fast, with dates. Gives what `hiar` is pointed at."""
    tables = {}
    for seed, name in enumerate(("p1", "p2")):
        (acc,) = movements(name, [(40, 1, 3, 0.3), (40, 4, 6, 0.3)], seed).signals.values()
        table = pd.DataFrame(acc.values.round(3), columns=["acc_x (m/s2)", "acc_y (m/s2)", "acc_z (m/s2)"])
        stamps = pd.Timestamp("2025-03-03 09:00") + pd.to_timedelta(acc.time_s, "s")
        tables[name] = table.assign(time=stamps.strftime("%Y-%m-%d %H:%M:%S.%f"))
    folder.mkdir()
    if layout == "table":
        pd.concat(x.assign(subject=name) for name, x in tables.items()).to_csv(
            folder / "all.csv", index=False
        )
        return folder / "all.csv"
    for name, table in tables.items():
        (folder / name).mkdir()
        table.to_csv(folder / name / "wrist_acc.csv", index=False)
    if layout == "paths":
        (folder / "dataset.yaml").write_text('paths: "{subject}/wrist_acc.csv"\n')
    else:
        (folder / "recordings.csv").write_text("recording,subject\np1,p1\np2,p2\n")
    return folder


def labels_of(root):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HiarWarning)
        return {
            (x.name, y.level, y.name, y.start_s, y.end_s) for x in Corpus(root).summaries for y in x.labels
        }


@pytest.mark.parametrize("layout", ["listed", "paths", "table"])
def test_finished_files_read_back_and_unconfirmed_guesses_never_do(layout, tmp_path, capsys):
    root, folder = write_layout(layout, tmp_path / "study"), tmp_path / "study" / "labels"
    first = folder / "round1.csv"
    main(["suggest", str(root), "--pieces", "4", "--level", "composite", "--out", str(first)])
    table = pd.read_csv(first)
    assert (
        table.start_time[0]
        == f"{pd.Timestamp('2025-03-03 09:00') + pd.Timedelta(seconds=table.start_s[0]):%Y-%m-%dT%X}.000"
    )
    assert labels_of(root) == set()
    table["label"] = np.where(table.start_s < 40, "slow", "fast")
    table.to_csv(first, index=False)
    expected = {(x.recording, "composite", x.label, x.start_s, x.end_s) for x in table.itertuples()}
    assert labels_of(root) == expected
    with pytest.raises(SystemExit):
        main(["suggest", str(root), "--out", str(first)])
    assert "may hold labels" in capsys.readouterr().err

    for tool, suffix in (("elan", "eaf"), ("audacity", "txt"), ("labelstudio", "json")):
        table_path = folder / f"{tool}.csv"
        options = ["--pieces", "2", "--format", tool, "--out", str(folder / tool), "--table", str(table_path)]
        main(["suggest", str(root), *options])
        assert labels_of(root) == expected
        piece = pd.read_csv(table_path).sort_values(["recording", "start_s"]).iloc[0]
        path = folder / tool / f"{piece.recording}.{suffix}"
        text = path.read_text().replace("?? ", "", 1)
        if tool == "labelstudio":  # submitting a task copies its prediction into an annotation
            (task,) = json.loads(text)
            text = json.dumps([task | {"annotations": task["predictions"]}])
        path.write_text(text)
        expected.add((piece.recording, "composite", piece.label, piece.start_s, piece.end_s))
        assert labels_of(root) == expected
