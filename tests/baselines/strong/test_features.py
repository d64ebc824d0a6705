"""The strong baselines' features and trees, against SciPy, aeon, LightGBM and naive versions."""

from itertools import combinations

import lightgbm
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from hiar.baselines.strong.channels import StandardChannels, by_block, split_missing
from hiar.baselines.strong.minirocket import DilatedKernels, RocketFeatures
from hiar.baselines.strong.statistics import WindowScale, WindowStatistics
from hiar.baselines.strong.trees import Trees
from hiar.data.spec import SensorSpec, Spec
from hiar.fitting.boosting import copy_trees
from hiar.nn.frames import widened

SPEC = Spec((SensorSpec("emg", 2, 8),), {}, 0.5)


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def test_channels_share_one_rate_and_a_sensor_without_gravity_gets_its_magnitude():
    sensors = SensorSpec("gyro", 3, 8, kind="gyroscope"), SensorSpec("pulse", 1, 2)
    gyro, pulse = noise(1, 3, 7), torch.tensor([[[60.0, 70.0]]])
    x = StandardChannels(Spec(sensors, {}, 0.5))({"gyro": gyro, "pulse": pulse})[0]
    assert_allclose(x[:3, :7], gyro[0])
    assert x[3].tolist() == [60] * 4 + [70] * 4
    assert_allclose(x[4, :7], gyro[0].norm(dim=0), rtol=1e-6)
    assert x[[0, 1, 2, 4], 7].isnan().all()


def test_window_statistics_are_scipys_and_pass_over_a_gap():
    x = noise(1, 2, 160).exp()
    x[0, :, 70:75] = np.nan
    scale = WindowScale([1, 0], block_samples=16, block_s=0.5, length=4)
    found = scale(*split_missing(x), 10)[: 11 + scale.spectrum.features, 4, 0].numpy()
    window = x[0, :, 40:104].double().numpy()  # four blocks, around the middle of block 4
    a, b = window[:, ~np.isnan(window[0])]
    expected = {
        0: a.mean(),
        1: np.log(a.std()),
        2: a.min(),
        3: a.max(),
        5: np.log(np.nansum(np.abs(np.diff(window[0]))) / len(a)),
        6: stats.skew(a),
        7: np.log(stats.kurtosis(a, fisher=False) + 1),
        8: np.abs(stats.zscore(a)).mean(),
        10: stats.pearsonr(a, b).statistic,
    }
    assert_allclose(found[list(expected)], list(expected.values()), atol=5e-3)


def test_the_spectrum_finds_a_tone_in_its_band():
    tone = torch.sin(2 * np.pi * 4 * torch.arange(160) / 32)[None, None]
    scale = WindowScale([0], block_samples=16, block_s=0.5, length=4)
    peak, entropy, *bands = scale(*split_missing(tone), 10)[11:19, 4, 0].tolist()
    assert np.exp(peak) == pytest.approx(4, abs=0.01) and entropy < 0.05
    assert_allclose(np.square(bands), [0, 0, 0, 1, 0, 0], atol=0.01)  # from 3 to 6 Hz


def sharp_kernels(channels, dilation, chosen, biases, samples):
    """The paper's PPV over one block of that many samples, given `(kernel, bias)` biases."""
    reach = 4 * dilation
    kernels = DilatedKernels(channels, biases.shape[1], dilation, range(reach, reach + samples))
    kernels.chosen.copy_(torch.tensor(chosen)[..., None])
    kernels.low.copy_(torch.tensor(biases).t()[..., None])
    kernels.high.copy_(kernels.low + 1e-4)

    def transform(x):
        blocks = widened(by_block(torch.tensor(x), samples), samples, reach, reach).flatten(2)
        return kernels(blocks).reshape(-1, 84, len(x)).permute(2, 1, 0).numpy()

    return transform


def test_ppv_is_the_share_of_a_naive_convolution_above_its_bias():
    random = np.random.default_rng(0)
    x, chosen, biases = noise(2, 3, 40).numpy(), random.random((84, 3)) < 0.6, random.normal(0, 3, (84, 2))
    expected = np.empty((2, 84, 2))
    for kernel, raised in enumerate(combinations(range(9), 3)):
        weights = np.zeros(17)
        weights[::2] = [2 if tap in raised else -1 for tap in range(9)]
        for window in range(2):
            output = np.correlate(x[window, chosen[kernel]].sum(0), weights, "same")
            expected[window, kernel] = (output[:, None] > biases[kernel]).mean(0)
    found = sharp_kernels(3, 2, chosen, biases, 40)(x)
    assert np.mean(np.abs(found - expected) < 1e-6) > 0.99 and np.abs(found - expected).max() < 1 / 39


def test_ppv_is_aeons():
    aeon = pytest.importorskip("aeon.transformations.collection.convolution_based")
    x = noise(6, 3, 40).numpy()
    theirs = aeon.MiniRocket(84 * 8, random_state=0).fit(x)
    expected = theirs.transform(x)
    channel_counts, channel_numbers, dilations, bias_counts, biases = theirs.parameters
    each_kernels = iter(np.split(channel_numbers, np.cumsum(channel_counts)))
    first = 0
    for number, (dilation, count) in enumerate(zip(dilations, bias_counts, strict=True)):
        chosen = np.array([np.isin(range(3), next(each_kernels)) for _ in range(84)])
        own = slice(first, first := first + 84 * count)
        found = sharp_kernels(3, int(dilation), chosen, biases[own].reshape(84, -1), 40)(x)
        # aeon pools every other kernel over the whole window, and the rest without its ends. A bias is
        # sometimes one of the outputs, and rounding then decides about that output.
        padded = slice(number % 2, None, 2)
        errors = np.abs(found - expected[:, own].reshape(6, 84, -1))[:, padded]
        assert np.mean(errors < 1e-6) > 0.98 and errors.max() < 1 / 39


def test_rocket_features_see_a_posture_and_which_way_it_changes():
    torch.manual_seed(0)
    features = RocketFeatures(StandardChannels(SPEC), stride=1, dilations=1, biases=1, block_outputs=4)
    features.initialise(noise(8, 2, 32) / 3)
    step = torch.cat([torch.full((1, 2, 80), -9.0), torch.full((1, 2, 80), 9.0)], 2)
    centre, wide, rise = features(step)[: 3 * 84, :, 0].reshape(3, 84, 40).mean(1)
    assert_allclose(centre[[0, 18, 19, 20, 21, 39]], [0, 0, 1 / 3, 2 / 3, 1, 1], atol=1e-6)
    assert_allclose(wide[[12, 13, 19, 27]], [0, 1 / 15, 7 / 15, 1], atol=1e-6)
    assert_allclose(rise[[5, 19, 35]], [0, 6 / 15, 0], atol=1e-6)


@given(st.booleans(), st.sampled_from([1, 2]), st.integers(1, 150), st.integers(0, 2), st.integers(0, 70))
def test_missing_samples_at_the_ends_change_no_feature(is_rocket, stride, samples, steps_before, after):
    channels = StandardChannels(SPEC)
    features = (
        RocketFeatures(channels, stride, 2, 1, 4) if is_rocket else WindowStatistics(channels, 0.5, stride)
    )
    x, shift = noise(2, 2, samples), steps_before * features.align_blocks
    x[0, :, samples // 3 : samples // 2] = np.nan
    expected = features(x)
    found = features(torch.nn.functional.pad(x, [shift * stride * 4, after], value=np.nan))
    assert len(expected) == features.features
    assert_allclose(found[:, shift : shift + expected.shape[1]], expected, atol=2e-3)


def test_sharp_trees_give_lightgbms_logits_with_and_without_missing_values():
    random = np.random.default_rng(0)
    x = random.normal(size=(600, 5)).astype(np.float32)
    y = (x[:, 0] > 0).astype(int) + (x[:, 1] * x[:, 2] > 0.3)
    x[:, :2][random.random((600, 2)) < 0.2] = np.nan
    settings = {"objective": "multiclass", "num_class": 3, "max_depth": 3, "verbosity": -1, "num_threads": 1}
    booster = lightgbm.train(settings, lightgbm.Dataset(x[:400], y[:400]), 6)
    trees = Trees(3, 6, depth=3, softness=1e-5)
    copy_trees(booster.dump_model()["tree_info"], trees, 5)
    x[400:420, 2] = np.nan  # which training never lacked
    found = trees(torch.tensor(x[400:]).t()).t()
    assert_allclose(found, booster.predict(x[400:], raw_score=True), atol=1e-4)


def test_a_soft_split_is_a_ramp_between_its_leaves():
    trees = Trees(1, 1, depth=1, softness=0.5)
    trees.thresholds.fill_(1.0)
    trees.leaves.view(2).copy_(torch.tensor([2.0, 4.0]))
    assert trees(torch.tensor([[0.7, 0.875, 1.0, 1.3, np.nan]])).tolist() == [[2, 2.5, 3, 4, 2]]
