import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hiar.errors import HiarError, HiarWarning
from hiar.inference.blend import BlendRunner
from hiar.model import Model
from hiar.streaming.replay import warm_up
from hiar.streaming.stream import Stream
from tests.inference import toys


def samples(source, rng=None, jitter_s=0.0):
    """`(sensor, time_s, values)` in order of arrival, each up to `jitter_s` late."""
    out = [
        (n, t, v)
        for n, s in source.signals.items()
        for t, v in zip(s.time_s.tolist(), s.values.tolist(), strict=True)
    ]
    arrival = np.array([t for _, t, _ in out]) + (rng.uniform(0, jitter_s, len(out)) if rng else 0)
    return [out[i] for i in np.argsort(arrival, kind="stable")]


def blocks(source, seconds):
    numbers = {name: s.time_s // seconds for name, s in source.signals.items()}
    for number in np.unique(np.concatenate(list(numbers.values()))):
        for name, s in source.signals.items():
            yield name, s.time_s[numbers[name] == number], s.values[numbers[name] == number]


def run(pushes, delay_s=None, **settings):
    stream = Stream(Model(toys.Toy()), delay_s, recording="walk", **settings)
    return [row for push in pushes for row in stream.push(*push)] + stream.close()


def predict(source, **rules):
    return Model(toys.Toy()).predict(source, **rules)


@given(
    seed=st.integers(0, 1000),
    seconds=st.floats(0.3, 30),
    gaps=st.lists(st.tuples(st.floats(1, 89), st.sampled_from([0.7, 4.6, 5.3, 9, 33, 86400.2])), max_size=3),
    rules=st.fixed_dictionaries({"spot": st.sampled_from([False, True]), "smooth": st.booleans()}),
)
def test_any_chunking_gives_the_offline_timeline(seed, seconds, gaps, rules):
    source = toys.recording(90, seed, gaps)
    with warnings.catch_warnings(action="error"):
        toys.assert_same_rows(run(blocks(source, seconds), **rules), predict(source, **rules))


def test_late_repeated_and_missing_samples_give_the_offline_timeline():
    rng, source = np.random.default_rng(0), toys.recording(90)
    for name, s in list(source.signals.items()):
        keep = (rng.random(len(s.time_s)) > 0.05) | (s.time_s < 0.1) | (s.time_s > 89)
        s.values[rng.random(s.values.shape) < 0.01] = np.nan
        source = toys.changed(
            source, name, time_s=s.time_s[keep], values=s.values[keep], rate_hz=0.95 * s.rate_hz
        )
    pushes = samples(source, rng, jitter_s=1.0)
    pushes = [x for i, push in enumerate(pushes) for x in [push, *pushes[max(i - 300, 0) : i][: i % 9 == 0]]]
    with warnings.catch_warnings(action="error"):
        toys.assert_same_rows(run(pushes), predict(source))


@pytest.mark.parametrize("seconds", [0.3, 7])
def test_a_sensor_that_is_taken_as_its_envelope_gives_the_offline_timeline(seconds):
    acc, gyro = toys.SPEC.sensors
    model = Model(toys.Toy(replace(toys.SPEC, sensors=(replace(acc, envelope=True), gyro))))
    source = toys.recording(60)
    waves = source.signals["wrist_acc"].values
    noise = np.random.default_rng(0).normal(size=waves.shape).astype(np.float32)
    source = toys.changed(source, "wrist_acc", values=(1.5 + waves) * noise)
    stream = Stream(model, recording="walk")
    rows = [row for push in blocks(source, seconds) for row in stream.push(*push)] + stream.close()
    toys.assert_same_rows(rows, model.predict(source))
    assert not model.predict(source).equals(predict(source))


def test_a_blend_gives_the_offline_timeline():
    members = {"near": toys.Toy(), "far": toys.Toy(replace(toys.SPEC, context_s=12.0))}
    model, source = Model(BlendRunner.of(members)), toys.recording(70)
    stream = Stream(model, recording="walk")
    rows = [row for push in blocks(source, 1) for row in stream.push(*push)] + stream.close()
    toys.assert_same_rows(rows, model.predict(source))


@pytest.mark.parametrize("delay_s", [None, 8, 2, 0.5])
def test_the_stated_delay_is_kept(delay_s):
    source, stream, rows = toys.recording(50), Stream(Model(toys.Toy()), delay_s, recording="walk"), []
    for sensor, time_s, values in samples(source):
        rows += stream.push(sensor, time_s, values)
        assert stream.decided_s >= time_s - stream.delay_s - 0.05
    assert {row["level"] for row in stream.current()} == {"atomic", "composite"}
    assert {row["end_s"] for row in stream.current()} == {stream.decided_s}
    if stream.delay_s >= stream.exact_delay_s:
        toys.assert_same_rows(rows + stream.close(), predict(source))
    else:
        assert delay_s < 8
        assert [x["label"] for x in rows + stream.close()] != [x["label"] for x in run(blocks(source, 7))]


def test_times_count_from_the_first_sample_unless_the_senders_clock_is_asked_for():
    source = toys.recording(40)
    pushes = [(name, times + 1024, values) for name, times, values in blocks(source, 1)]
    toys.assert_same_rows(run(pushes), predict(source))
    assert min(row["start_s"] for row in run(pushes, sender_clock=True)) == 1024


@pytest.mark.filterwarnings("ignore:.*cannot be found")
@pytest.mark.parametrize("until_s", [0, 30])
def test_a_silent_sensor_holds_up_the_stream_only_for_the_wait(until_s):
    source = toys.recording(120)
    gyro = source.signals["wrist_gyro"]
    source = toys.changed(
        source, "wrist_gyro", time_s=gyro.time_s[: until_s * 30], values=gyro.values[: until_s * 30]
    )
    stream = Stream(Model(toys.Toy()), recording="walk")
    with pytest.warns(HiarWarning, match="wrist_gyro is silent"):
        rows = [row for push in blocks(source, 1) for row in stream.push(*push)]
    assert stream.decided_s >= 119 - stream.delay_s
    toys.assert_same_rows(rows + stream.close(), predict(source))


def test_samples_that_come_too_late_get_a_warning():
    pushes = samples(toys.recording(70))
    pushes.insert(5000, ("wrist_acc", 1.005, [0.0, 0.0, 0.0]))
    with pytest.warns(HiarWarning, match="already decided"):
        run(pushes)


@pytest.mark.filterwarnings("error")
def test_warming_up_runs_the_model_and_warns_of_nothing():
    toy = toys.Toy()
    warm_up(Stream(Model(toy)), toy.spec)
    assert len(toy.calls) == 1


def test_other_units_are_converted():
    source = toys.recording(30)
    scaled = toys.changed(source, "wrist_acc", values=source.signals["wrist_acc"].values / 9.80665)
    toys.assert_same_rows(run(blocks(scaled, 1), units={"wrist_acc": "g"}), predict(source))


def test_a_bad_sample_leaves_the_stream_as_it_was():
    source, stream = toys.recording(10), Stream(Model(toys.Toy()), recording="walk")
    for push in [
        ("ankle", 0.0, [1, 2, 3]),
        ("wrist_acc", 0.0, [1, 2]),
        ("wrist_acc", 0.0, [1, 2, "x"]),
        ("wrist_acc", 0.0, [1, 2, 10**400]),
        ("wrist_acc", float("nan"), [1, 2, 3]),
        ("wrist_acc", 1.7e12, [1, 2, 3]),
        ("wrist_acc", [0.0, 0.1], [[1, 2, 3]]),
    ]:
        with pytest.raises(HiarError):
            stream.push(*push)
    rows = [row for push in blocks(source, 1) for row in stream.push(*push)] + stream.close()
    toys.assert_same_rows(rows, predict(source))
    assert stream.close() == []
    with pytest.raises(HiarError, match="closed"):
        stream.push("wrist_acc", 11.0, [1, 2, 3])


@pytest.mark.parametrize(
    "settings", [{"delay_s": 0.1}, {"delay_s": float("nan")}, {"wait_s": 0}, {"units": {"a": "g"}}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(HiarError):
        Stream(Model(toys.Toy()), **settings)


def test_work_and_memory_stay_constant():
    runner, minute = toys.Toy(replace(toys.SPEC, atomic_overlap=False)), toys.recording(60)
    stream, held = Stream(Model(runner), smooth=True), []
    tracemalloc.start()
    for i in range(12):
        for name, times, values in blocks(minute, 5):
            stream.push(name, times + 60 * i, values)
        assert max(frames for _, frames in runner.calls) < 60
        runner.calls.clear()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[3] < 50_000  # a minute of samples takes 96,000 bytes
