"""The torch modules inside an export, against the NumPy code that `hiar predict` runs."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax

import hiar
from hiar.data.resample import resample
from hiar.data.spec import SensorSpec
from hiar.exporting.deciding import Decider, LiveDecider, stretches
from hiar.exporting.device import DeviceSensor
from hiar.exporting.resampling import SensorResampler
from hiar.inference.decoding import Decoding
from hiar.inference.scores import bridged
from hiar.inference.segments import Rules, Segmenter
from hiar.inference.smoothing import Smoothing
from hiar.io.signal import Signal
from hiar.nn.margins import carrying
from tests.inference import toys

BRIDGED_FRAMES = 10
INSTANT = [Smoothing(), Smoothing(3), Smoothing(40), Smoothing(switch_cost=2.0)]
WAITING = [Smoothing(2, 2), Smoothing(0, 0, 1.0, 4), Smoothing(0, 0, 16.0, 64)]
SEEDS = st.integers(0, 10**6)


def resampler(rate_hz, envelope=False, **fields):
    model = SensorSpec("s", 2, 16.0, envelope=envelope)
    sensor = DeviceSensor(model, 8, rate_hz, "", ("a", "b"), 1.0, (0.0, 0.0), False)
    return SensorResampler(replace(sensor, **fields))


def samples_of(module, rows):
    return module.samples(module.stamps.usable(torch.tensor(rows, dtype=torch.float64)))


@given(SEEDS, st.sampled_from([2.0, 15.0, 50.0, 400.0]), st.booleans(), st.booleans(), st.integers(0, 30))
def test_resampling(seed, rate_hz, envelope, has_missing, first):
    rng = np.random.default_rng(seed)
    steps_s = rng.uniform(0.5, 1.5, int(15 * rate_hz)) / rate_hz
    steps_s[rng.integers(len(steps_s), size=3)] = rng.uniform(0.1, 4, 3)
    time_s, values = steps_s.cumsum(), rng.normal(size=(len(steps_s), 2)).astype(np.float32)
    if has_missing:
        values[rng.integers(len(values)) :, 0][: int(rate_hz)] = np.nan
        values[rng.integers(len(values)), 1] = np.inf
    wanted = resample(Signal("s", time_s, values, ("a", "b"), rate_hz), 16.0, first * 8, 20 * 8, envelope)
    module = resampler(rate_hz, envelope)
    found = module(*samples_of(module, np.column_stack([time_s, values])), first, 20)
    assert_allclose(found.reshape(20, 2, 8).transpose(0, 1).reshape(2, -1), wanted, atol=2e-5)


def test_rows_are_sorted_spread_and_converted():
    module = resampler(10.0, gain=-2.0, zero=(1.0, 0.0), has_gravity=True)
    rows = [[0, 1, 1], [0, 2, 2], [1, 4, 4], [0.1, 3, 3], [np.nan, 9, 9], [1, 0, 0]]
    time_s, values = samples_of(module, rows)
    assert_allclose(time_s, [0, 0.05, 0.1, 1, 1.1])
    assert_array_equal(values, [[0, -2, -4, -6, np.nan], [-2, -4, -6, -8, np.nan]])


@given(SEEDS, st.integers(3, 12), st.booleans())
def test_bursts_are_spread_as_the_reader_spreads_them(seed, size, has_gap):
    rng = np.random.default_rng(seed)
    arrivals_s = (np.arange(200) + rng.uniform(0, 0.3, 200)) * size / 50 + 3.0 * has_gap * (
        np.arange(200) > 90
    )
    time_s = (arrivals_s[:, None] - arrivals_s[0] + 0.0005 * np.arange(size)).ravel()
    rows = np.column_stack([time_s, rng.normal(size=(len(time_s), 2))])
    with pytest.warns(hiar.HiarWarning, match="bursts"):
        (signal,) = hiar.read(pd.DataFrame(rows, columns=["time_s", "emg_1", "emg_2"])).signals.values()
    assert_allclose(samples_of(resampler(signal.rate_hz), rows)[0], signal.time_s, atol=1e-3)


def case(seed, level, smoothing, spot, background):
    """A model's description, rules, scores, which frames have samples, and what the timeline has in each."""
    rng = np.random.default_rng(seed)
    stored = Decoding([0.6, 0.4, 0.7], [0.5] * 3, [0.4, 2.0, 1.0], smoothing=smoothing)
    names = toys.SPEC.classes[level]
    spec = replace(toys.SPEC, classes={level: names}, decoding={level: asdict(stored)})
    spec, rules = replace(spec, background=names[1] if background else None), Rules(spot)
    logits = rng.normal(0, 2, (30, 3)).repeat(5, 0) + rng.normal(0, 1.5, (150, 3))
    p = (expit(logits) if level == "atomic" else softmax(logits, 1)).astype(np.float32)
    sampled = np.ones(150, bool)
    for start in rng.integers(150, size=3):
        sampled[start : start + rng.integers(20)] = False
    segmenter, active = Segmenter(spec, level, rules), np.zeros(p.shape)
    for segment in segmenter.push(0, p, bridged(sampled, BRIDGED_FRAMES)) + segmenter.flush():
        active[slice(*segment.frames(spec.hop_s)), names.index(segment.label)] = 1
    return spec, rules, torch.tensor(p), sampled, np.where(active.any(1), (active * p).argmax(1), -1)


LEVELS = st.sampled_from(["atomic", "composite"])


@settings(max_examples=80)
@given(SEEDS, LEVELS, st.sampled_from(INSTANT + WAITING), st.booleans(), st.booleans())
def test_deciding_a_recording(seed, level, smoothing, spot, background):
    spec, rules, p, sampled, wanted = case(seed, level, smoothing, spot, background)
    found = Decider(spec, level, rules)(p, *stretches(torch.tensor(sampled), BRIDGED_FRAMES))
    assert_array_equal(found, wanted)


@given(SEEDS, LEVELS, st.sampled_from(INSTANT), st.booleans(), st.booleans())
def test_deciding_frame_by_frame(seed, level, smoothing, spot, background):
    spec, rules, p, sampled, wanted = case(seed, level, smoothing, spot, background)
    decider, state, found = LiveDecider(spec, level, rules), [], []
    present = torch.tensor(np.r_[bridged(sampled, BRIDGED_FRAMES), np.zeros(decider.delay)]).float()
    for i in range(len(present)):
        with carrying(state) as state:
            found.append(int(decider(p[i % len(p)][None], present[i : i + 1])[1]))
    # A long window is kept in 8 bits, which can move a change of class by a frame.
    assert np.sum(found[decider.delay :] != wanted) <= 2 * (smoothing.behind_frames > 32)
