"""Spotting with an HMM for each activity thresholds each HMM's own likelihood."""

from dataclasses import replace

import numpy as np
import pytest

from hiar.adaptation.hmm_classes import add_activity
from hiar.baselines.runner import restore
from hiar.inference.decoding import fit_decoding
from hiar.inference.scores import likelihood_key, score_track, score_tracks
from hiar.inference.segments import Rules, segment
from hiar.io.signal import Signal
from hiar.model import Model
from hiar.recordings.recording import Recording
from hiar.streaming.stream import Stream
from tests.baselines.toys import RATE_HZ, only, track, train
from tests.inference.toys import assert_same_rows
from tests.streaming.test_stream import blocks

KEY = likelihood_key("atomic")
ACTIVITIES = ("cook", "type", "cook") * 2  # their actions are lift, stir and tap
KNOWN, SHAKE = track("e", ACTIVITIES), track("e", ("mix",)).cut(0, 6)


@pytest.fixture(scope="module")
def runner():
    tracks = [only(track(subject, ACTIVITIES), "atomic") for subject in "abcd"]
    runner = train("multi_hmm", tracks[:3])
    held_out = tracks[3:]
    decoding = fit_decoding(runner.spec, score_tracks(runner, held_out), held_out)
    return replace(runner, spec=replace(runner.spec, decoding=decoding))


def recording_of(track):
    time_s = np.arange(track.frames * RATE_HZ // 2) / RATE_HZ
    signals = {
        name: Signal(name, time_s, x.T, ("x", "y", "z"), RATE_HZ) for name, x in track.signals().items()
    }
    return Recording("e", signals)


def spotted_share(runner, track, spot):
    """Of a track's time, through `Model.predict`."""
    recording = recording_of(track)
    found = Model(runner).predict(recording, spot=spot, min_duration_s=0)
    return (found.end_s - found.start_s).sum() / recording.duration_s


@pytest.mark.parametrize("spot", [True, "abreu"])
def test_a_stream_spots_as_prediction_does(runner, spot):
    rows = KNOWN.rows.copy()
    rows[10:30] = np.random.default_rng(0).normal(0, 8, rows[10:30].shape)
    recording, model = recording_of(replace(KNOWN, rows=rows)), Model(runner)
    stream = Stream(model, recording="e", spot=spot, min_duration_s=0)
    found = [row for push in blocks(recording, 2) for row in stream.push(*push)] + stream.close()
    assert_same_rows(found, model.predict(recording, spot=spot, min_duration_s=0))


def test_an_unknown_activity_is_empty_and_known_ones_are_found(runner):
    noise = replace(KNOWN, rows=np.random.default_rng(0).normal(0, 8, KNOWN.rows.shape).astype(np.float32))
    assert spotted_share(runner, noise, True) == spotted_share(runner, noise, "abreu") == 0
    assert spotted_share(runner, KNOWN, True) > 0.6
    assert 0 < spotted_share(runner, KNOWN, "abreu") < 0.5


def test_the_threshold_of_abreu_is_the_70th_percentile_of_the_likelihood(runner):
    scores = score_track(runner, KNOWN)
    right = (KNOWN.atomic(["lift"])[:, 0] == 1) & (scores["atomic"].argmax(1) == 0)
    stored = fit_decoding(runner.spec, [scores], [KNOWN])["atomic"]["likelihood_thresholds"]
    assert (scores[KEY][right, 0] >= stored["lift"][1]).mean() == pytest.approx(0.3, abs=0.05)


def test_a_model_stored_without_likelihood_thresholds_spots_on_its_softmax(runner):
    def as_in_release_1(value):
        if isinstance(value, dict):
            return {key: as_in_release_1(x) for key, x in value.items() if key not in newer}
        return [as_in_release_1(x) for x in value] if isinstance(value, list) else value

    newer = {"typical", "likelihood_thresholds", "smoothing", "instant_smoothing"}
    spec = replace(runner.spec, decoding=as_in_release_1(runner.spec.decoding))
    scores = score_track(restore(spec, as_in_release_1(runner.dump())), KNOWN)
    found = segment(spec, "atomic", scores["atomic"], Rules(spot=True), likelihoods=scores[KEY])
    assert found
    assert found == segment(spec, "atomic", scores["atomic"], Rules(spot=True))


def test_the_likelihood_decides_however_sure_the_softmax_is(runner):
    sure = np.eye(3, dtype=np.float32)[[0] * 20]
    likelihoods = np.repeat([[0, -50, -50], [-500, -550, -550]], 10, axis=0)
    (found,) = segment(runner.spec, "atomic", sure, Rules(True, False), likelihoods=likelihoods)
    assert (found.start_s, found.end_s) == (0, 5)


@pytest.mark.filterwarnings("ignore:The model recognises only")
def test_an_added_activity_is_spotted(runner):
    wider = add_activity(runner, [track("f", ("mix",) * 4)], "atomic", ["shake"])
    assert spotted_share(wider, SHAKE, True) > 0.6
