import pickle
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from hiar.data.track import frame_signals
from hiar.errors import HiarError
from hiar.inference.blend import BlendRunner
from hiar.inference.runtimes import ExportedRunner
from hiar.model import Model
from hiar.nn import stepping
from hiar.nn.architecture import Architecture
from hiar.nn.network import Network
from hiar.nn.runner import NetworkRunner
from hiar.streaming.stream import Stream
from tests.inference import toys
from tests.streaming.test_stream import blocks, samples


@cache
def live_model(ahead_frames=1):
    """Untrained, so that its classes change often and every frame tells. It looks one frame ahead."""
    spec = replace(toys.SPEC, hop_s=0.25, align_frames=1, ahead_s=0.25 * ahead_frames)
    sizes = {"codewords": 4, "width": 16, "atomic_context_s": 1, "composite_context_s": 4}
    architecture = Architecture(scales_s=(0.25, 2.0), ahead_frames=ahead_frames, **sizes)
    torch.manual_seed(0)
    network = Network(spec, architecture).eval()
    signals = frame_signals(toys.recording(30), spec, 0, 120)
    network.encoder.initialise([{name: torch.tensor(x[None]) for name, x in signals.items()}])
    for output in network.outputs.values():
        output.readout.weight.normal_(std=0.05)
        output.set_blend(3, 1)
    return Model(NetworkRunner(replace(spec, context_s=network.reach * 0.25), architecture, network))


def run(pushes, model=None, **settings):
    stream = Stream(model or live_model(), recording="walk", **settings)
    with warnings.catch_warnings(action="error"):
        return [row for push in pushes for row in stream.push(*push)] + stream.close()


@settings(max_examples=15)
@given(
    seed=st.integers(0, 1000),
    seconds=st.floats(0.3, 9),
    gaps=st.lists(st.tuples(st.floats(1, 24), st.sampled_from([0.7, 4.6, 5.3, 9, 33, 86400.2])), max_size=3),
    rules=st.fixed_dictionaries({"spot": st.booleans(), "smooth": st.booleans()}),
)
def test_any_chunking_gives_the_offline_timeline(seed, seconds, gaps, rules):
    source = toys.recording(25, seed, gaps)
    toys.assert_same_rows(run(blocks(source, seconds), **rules), live_model().predict(source, **rules))


def test_each_frame_is_decided_within_a_second_and_computed_once(monkeypatch):
    model, source, given_frames = live_model(), toys.recording(20), []
    step = model.runner.step

    def counted(signals, state):
        given_frames.append(signals["wrist_acc"].shape[1] // 4)
        return step(signals, state)

    monkeypatch.setitem(vars(model.runner), "step", counted)
    stream, rows = Stream(model, recording="walk"), []
    assert stream.delay_s == stream.exact_delay_s == 1
    for sensor, time_s, values in samples(source):
        rows += stream.push(sensor, time_s, values)
        assert stream.decided_s >= time_s - 1.05
    assert sum(given_frames) == stream.decided_s / 0.25 + 1
    toys.assert_same_rows(rows + stream.close(), model.predict(source))


def test_missing_values_give_the_offline_timeline():
    """Short runs are filled in and short gaps are labelled, though neither is known to be short at first."""
    rng, source = np.random.default_rng(0), toys.recording(40)
    for signal in source.signals.values():
        for start_s in rng.uniform(1, 39, 40):
            signal.values[abs(signal.time_s - start_s) < 0.09, rng.integers(3)] = np.nan
        signal.values[(abs(signal.time_s - 10) < 2) | (abs(signal.time_s - 25) < 4)] = np.nan
    toys.assert_same_rows(run(samples(source)), live_model().predict(source))


def test_a_sensor_that_is_faster_than_in_training_is_waited_for():
    """Its filter then looks further ahead than the delay allows for."""
    runner = live_model().runner
    slow = tuple(replace(s, source_rate_hz=s.rate_hz) for s in runner.spec.sensors)
    model, source = Model(replace(runner, spec=replace(runner.spec, sensors=slow))), toys.recording(15)
    stream = Stream(model, recording="walk")
    stream.on_warning = lambda note: None
    rows = [row for push in samples(source) for row in stream.push(*push)] + stream.close()
    assert stream.delay_s == 0.75
    with warnings.catch_warnings(action="ignore"):
        toys.assert_same_rows(rows, model.predict(source))


def test_a_longer_delay_leaves_time_for_late_samples():
    source = toys.recording(15)
    pushes = samples(source, np.random.default_rng(0), jitter_s=1.0)
    toys.assert_same_rows(run(pushes, delay_s=2), live_model().predict(source))


def test_a_shorter_delay_still_gives_rows():
    assert Stream(live_model(), 0.25).exact_delay_s == 1
    assert max(row["end_s"] for row in run(blocks(toys.recording(4), 1), delay_s=0.25)) > 3.9
    for delay_s in (0.1, float("nan"), 1e6):
        with pytest.raises(HiarError, match="The delay is"):
            Stream(live_model(), delay_s)


def test_wearers_keep_their_own_state():
    sources = [toys.recording(12, seed) for seed in (1, 2)]
    streams, rows = [Stream(live_model(), recording="walk") for _ in sources], [[], []]
    for pushes in zip(*(blocks(source, 0.5) for source in sources), strict=True):
        for stream, own, push in zip(streams, rows, pushes, strict=True):
            own += stream.push(*push)
    for stream, own, source in zip(streams, rows, sources, strict=True):
        toys.assert_same_rows(own + stream.close(), live_model().predict(source))


def test_a_model_with_no_step_of_its_own_streams_as_soon():
    """As an export of the whole network does."""
    model, source = Model(ExportedRunner(live_model().spec, live_model().runner)), toys.recording(15)
    assert Stream(model).delay_s == 1
    toys.assert_same_rows(run(blocks(source, 1), model), model.predict(source))


def test_a_model_that_has_streamed_can_be_pickled():
    Stream(live_model())
    source = toys.recording(5)
    assert pickle.loads(pickle.dumps(live_model())).predict(source).equals(live_model().predict(source))


def test_sensors_that_share_their_stamps_give_the_offline_timeline():
    """They are resampled together, though one has missing values."""
    runner, source = live_model().runner, toys.recording(12)
    acc, gyro = runner.spec.sensors
    spec = replace(runner.spec, sensors=(acc, replace(gyro, rate_hz=16.0, source_rate_hz=50.0)))
    torch.manual_seed(0)
    model = Model(NetworkRunner(spec, runner.architecture, Network(spec, runner.architecture).eval()))
    shared = source.signals["wrist_acc"]
    values = shared.values[::-1].copy()
    values[200:260] = np.nan
    source = toys.changed(source, "wrist_gyro", time_s=shared.time_s, values=values, rate_hz=50.0)
    toys.assert_same_rows(run(blocks(source, 0.5), model), model.predict(source))


def test_without_torchscript_a_stream_still_steps_with_its_state(monkeypatch):
    source, runs = toys.recording(14, gaps=[(6, 9)]), []
    wanted = live_model().predict(source)
    for name in ("script", "trace", "freeze", "save", "load"):
        monkeypatch.delattr(torch.jit, name, raising=False)
    forward = stepping.Step.forward
    monkeypatch.setattr(stepping.Step, "forward", lambda *args: runs.append(1) or forward(*args))
    monkeypatch.setattr(NetworkRunner, "__call__", lambda *_: pytest.fail("the context is computed again"))
    model = Model(replace(live_model().runner))
    toys.assert_same_rows(run(blocks(source, 0.25), model), wanted)
    assert len(runs) < 10  # once for each number of frames, to record it
    toys.assert_same_rows(run(blocks(source, 5), model), wanted)


def test_an_error_in_making_the_step_is_not_hidden(monkeypatch):
    monkeypatch.delattr(stepping.Step, "first_state")
    with pytest.raises(AttributeError, match="first_state"):
        Stream(Model(replace(live_model().runner)))


def test_a_blend_of_live_models_steps_each_member(monkeypatch):
    model = Model(BlendRunner.of({"soon": live_model().runner, "later": live_model(3).runner}))
    source = toys.recording(14, gaps=[(6, 30)])
    wanted = model.predict(source)
    monkeypatch.setattr(NetworkRunner, "__call__", lambda *_: pytest.fail("the context is computed again"))
    toys.assert_same_rows(run(blocks(source, 0.4), model), wanted)
