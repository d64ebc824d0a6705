"""Adapting with no labels, on simulated wearers."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import hiar
from hiar.adaptation.sample import Sample
from hiar.adaptation.wearer import adapt_to, ready_to_adapt, score_adapted
from hiar.cli.main import main
from hiar.errors import collecting_warnings
from hiar.inference.decoding import frame_targets
from hiar.inference.scores import score_tracks
from hiar.training.datamodule import DataModule


def tracks_of(root, model, subject="p01"):
    data = DataModule(root, test_subjects=[subject])
    data.setup("test", model.spec)
    return data.test


def accuracy(model, scores, tracks, level):
    true = np.concatenate([frame_targets(model.spec, level, track) for track in tracks]) == 1
    found = np.concatenate([each[level].argmax(1) for each in scores])
    return true[np.arange(len(true)), found][true.any(1)].mean()


def gain(model, tracks, level):
    before, after = score_tracks(model.runner, tracks), score_adapted(model.runner, tracks)
    return accuracy(model, after, tracks, level) - accuracy(model, before, tracks, level)


def test_a_far_wearer_gains_at_both_levels(model, far_study):
    tracks = tracks_of(far_study, model)
    assert gain(model, tracks, "atomic") > 0.1
    assert gain(model, tracks, "composite") > 0.1


def without_first_sensor(track):
    rows, (_, channels, samples) = track.read_rows(0, track.frames), track.layout[0]
    rows[:, : channels * samples] = np.nan
    return replace(track, rows=rows)


def pieces(tracks, level):
    """Those of the first label's class."""
    name = next(x.name for x in tracks[0].labels if x.level == level)
    spans = [(track, track.span(x)) for track in tracks for x in track.labels if x.name == name]
    return [track.cut(span.start, span.stop) for track, span in spans]


HARD_CASES = {
    "a training wearer": lambda tracks: tracks,
    "one action": lambda tracks: pieces(tracks, "atomic"),
    "one activity": lambda tracks: pieces(tracks, "composite"),
    "skewed shares": lambda tracks: tracks + 10 * pieces(tracks, "composite"),
    "a minute": lambda tracks: [tracks[0].cut(0, 120)],
    "a missing sensor": lambda tracks: [without_first_sensor(track) for track in tracks],
    "two frames": lambda tracks: [tracks[0].cut(20, 22)],
}


@pytest.mark.parametrize("case", HARD_CASES)
def test_it_does_no_harm(model, study, case):
    tracks = HARD_CASES[case](tracks_of(study, model))
    # Of a few dozen frames, one is worth 0.02.
    assert min(gain(model, tracks, level) for level in model.spec.classes) > -0.03


def test_no_data_and_wild_values_leave_the_model_as_it_is(model, study):
    track = tracks_of(study, model)[0]
    for value in (np.nan, 0.0, 3e38):
        sample = Sample(model.spec)
        sample.add_tracks([replace(track, rows=np.full((track.frames, track.width), value, np.float32))])
        adapted = adapt_to(model.runner, sample)
        assert adapted.note.startswith("not adapted")
        for level, p in score_tracks(adapted.runner, [track])[0].items():
            np.testing.assert_allclose(p, score_tracks(model.runner, [track])[0][level], atol=1e-6)
    assert "too little data" in adapt_to(model.runner, Sample(model.spec)).note


def test_predict_adapts_to_each_subject_and_reads_no_labels(model, checkpoint, far_study, tmp_path):
    before = {name: x.clone() for name, x in model.runner.network.state_dict().items()}
    timeline = model.predict(far_study, adapt=True)
    assert list(timeline.attrs["adapted"]) == ["p01", "p02", "p03"]
    assert re.search(r"changed [1-9]\d% of the atomic timeline", timeline.attrs["adapted"]["p01"])
    assert list(timeline.recording.unique()) == hiar.read(far_study).names
    assert all(torch.equal(x, model.runner.network.state_dict()[name]) for name, x in before.items())

    alone = shutil.copytree(far_study, tmp_path / "alone", ignore=shutil.ignore_patterns("p02*", "p03*"))
    (alone / "labels.csv").unlink()
    pd.read_csv(alone / "recordings.csv").query("subject == 'p01'").to_csv(
        alone / "recordings.csv", index=False
    )
    own = timeline[timeline.recording.str.startswith("p01")]
    pd.testing.assert_frame_equal(model.predict(alone, adapt=True), own)

    adapted = hiar.adapt(checkpoint, alone, tmp_path / "adapted.ckpt")
    pd.testing.assert_frame_equal(adapted.predict(alone), own, atol=2e-3)
    for name in ("adapted.pt", "adapted.onnx"):
        assert hiar.export(tmp_path / "adapted.ckpt", tmp_path / name) < 1e-4


def test_predict_names_only_the_far_wearer(model, study, far_study):
    with collecting_warnings() as near:
        model.predict(study)
    with collecting_warnings() as far:
        model.predict(far_study)
    assert near == []
    assert len(far) == 1
    assert far[0].startswith("p01: ")
    assert "--adapt" in far[0]


def test_the_commands_say_what_was_done(checkpoint, far_study, tmp_path, capsys):
    recording = str(far_study / "p01-morning")
    main(["predict", str(checkpoint), recording, "--adapt"])
    said = capsys.readouterr()
    assert said.out.startswith("recording,level,label")
    assert said.err.startswith("p01: adapted from 1.5 min")
    main(["adapt", str(checkpoint), "--data", recording, "--out", str(tmp_path / "new.ckpt")])
    assert "adapted from" in capsys.readouterr().out


def test_the_empty_layers_change_nothing(model, study):
    tracks = tracks_of(study, model)[:1]
    ready = score_tracks(ready_to_adapt(model.runner), tracks)[0]
    for level, p in score_tracks(model.runner, tracks)[0].items():
        np.testing.assert_array_equal(ready[level], p)


def test_models_that_cannot_adapt_say_so(model, checkpoint, study, tmp_path):
    stored = Path(__file__).parents[1] / "inference" / "stored"
    hiar.export(model, tmp_path / "model.pt")
    damaged = torch.load(checkpoint)
    del damaged["hiar"]["model"]["reference"]["means"]["atomic"]
    torch.save(damaged, tmp_path / "damaged.ckpt")
    reasons = {
        tmp_path / "model.pt": "An export cannot",
        tmp_path / "damaged.ckpt": "is damaged",
        stored / "network-1.ckpt": "of release 1",
        stored / "codebook_svm-1.ckpt": "A classical model cannot",
    }
    for path, reason in reasons.items():
        with pytest.raises(hiar.HiarError, match=reason):
            hiar.load(path).predict(study / "p01-morning", adapt=True)


def test_compare_scores_one_fit_with_and_without(far_study, tmp_path):
    small = {"hierarchical": {"steps": 60, "codewords": 8}}
    with collecting_warnings() as cautions:
        found = hiar.compare(
            far_study,
            "hierarchical,majority",
            "column:subject=p01",
            tmp_path,
            settings=small,
            adapt=True,
            progress=False,
        )
    composite = found.ranking.query("level == 'composite'").set_index("model")
    assert set(composite.index) == {"hierarchical", "hierarchical+adapted", "majority"}
    assert composite.macro_f1["hierarchical+adapted"] > composite.macro_f1["hierarchical"]
    assert composite.fit_s["hierarchical+adapted"] == composite.fit_s["hierarchical"]
    assert any("none of their labels" in x for x in cautions)
    assert "--adapt" in found.report.read_text()
    with pytest.raises(hiar.HiarError, match="Add `hierarchical`"):
        hiar.compare(far_study, "majority", out=tmp_path, adapt=True)
