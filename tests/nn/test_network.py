import math
from dataclasses import replace
from functools import cache

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from hiar.data.spec import SensorSpec, Spec
from hiar.fitting.augment import Augmentation, augment_placement, warp_frames, warp_signal
from hiar.nn import CompositeHead, MeanPooling, OrderPooling
from hiar.nn.architecture import Architecture
from hiar.nn.channel_groups import Grouping
from hiar.nn.network import Network
from hiar.nn.sensors import sensors_of

SPEC = Spec(
    (
        SensorSpec("wrist_acc", 3, 32, kind="accelerometer", device="wrist"),
        SensorSpec("wrist_gyro", 3, 16, kind="gyroscope", device="wrist"),
        SensorSpec("pulse", 1, 2),
    ),
    {"atomic": ("a", "b", "c"), "composite": ("x", "y")},
    0.5,
)


def signals(frames, batch=2, seed=0):
    random = torch.Generator().manual_seed(seed)
    out = {
        s.name: torch.randn(batch, s.channels, frames * SPEC.frame_samples(s), generator=random)
        for s in SPEC.sensors
    }
    out["wrist_acc"][:, 2] += 9.8
    return out


def padded(inputs, before, after):
    sizes = {s.name: SPEC.frame_samples(s) for s in SPEC.sensors}
    return {
        k: torch.nn.functional.pad(x, [before * sizes[k], after * sizes[k]], value=math.nan)
        for k, x in inputs.items()
    }


@cache
def network():
    torch.manual_seed(0)
    net = Network(
        SPEC, Architecture(codewords=4, width=16, composite_context_s=4, handcrafted=True, subspace=True)
    )
    net.encoder.initialise([signals(40)])
    for output in net.outputs.values():
        output.readout.weight.normal_(std=0.01)
        output.set_blend(0.5, 2, -2)
    return net.eval()


@given(st.integers(1, 20), st.integers(0, 12), st.integers(0, 12))
def test_padding_and_the_rest_of_the_batch_change_nothing(frames, before, after):
    inputs = signals(frames)
    alone = network()({name: x[:1] for name, x in inputs.items()})
    for level, p in network()(padded(inputs, before, after)).items():
        torch.testing.assert_close(p[:1, before : before + frames], alone[level], atol=2e-5, rtol=0)


def test_the_stated_reach_is_the_context():
    inputs = {name: x.requires_grad_() for name, x in signals(121, batch=1).items()}
    sum(p[0, 60, 0] for p in network()(inputs).values()).backward()
    felt = [x.grad.abs().sum((0, 1)).reshape(121, -1).sum(1).nonzero() for x in inputs.values()]
    assert network().reach - 6 <= (torch.cat(felt) - 60).abs().max() <= network().reach


@pytest.mark.parametrize("fill", [0.0, 9.8, math.nan, math.inf, 1e30])
@pytest.mark.parametrize("names", [("wrist_acc",), ("wrist_acc", "wrist_gyro", "pulse")])
def test_constant_or_absent_input_gives_finite_outputs_and_gradients(fill, names):
    inputs = {k: torch.full_like(x, fill) if k in names else x for k, x in signals(12).items()}
    net = Network(SPEC, Architecture(codewords=4, width=16, handcrafted=True, subspace=True))
    net.encoder.initialise([inputs if fill != math.inf and fill != 1e30 else signals(12)])
    out = net(inputs)
    sum(p.square().sum() for p in out.values()).backward()
    assert all(p.isfinite().all() for p in out.values())
    assert all(p.grad.isfinite().all() for p in net.parameters())


@given(st.integers(0, 1000))
def test_upright_groups_ignore_how_the_device_is_turned(seed):
    turn = torch.tensor(Rotation.random(random_state=seed).as_matrix(), dtype=torch.float32)
    inputs, groups = signals(8), Grouping(sensors_of(SPEC), 0.5, upright=True)
    turned = {name: x if name == "pulse" else turn @ x for name, x in inputs.items()}
    for bank, before, after in zip(groups.banks, groups(inputs), groups(turned), strict=True):
        for group, a, b in zip(bank, before, after, strict=True):
            assert torch.allclose(a, b, atol=1e-3) == ("upright" in group.name or group.name == "pulse")


def test_an_accelerometer_without_gravity_has_no_upright_group():
    spec = replace(SPEC, sensors=(replace(SPEC.sensors[0], gravity=False), *SPEC.sensors[1:]))
    assert [s.name for bank in Grouping(sensors_of(spec), 0.5, True).banks for s in bank] == [
        "wrist_acc",
        "wrist_gyro",
        "pulse",
    ]


@pytest.mark.parametrize(("pooling", "sees_order"), [(OrderPooling, True), (MeanPooling, False)])
def test_only_the_learned_pooling_sees_order(pooling, sees_order):
    torch.manual_seed(0)
    head = CompositeHead(3, 2, width=8, pooling=pooling(8, 3)).eval()
    scores = torch.rand(1, 7, 3)
    forwards, backwards = (head(x)[0, 3] for x in (scores, scores.flip(1)))
    assert torch.allclose(forwards, backwards, atol=1e-5) != sees_order


def test_assignments_are_on_the_signals_clock():
    inputs = signals(20)
    inputs["wrist_gyro"][..., : 4 * 16] = math.nan
    found = [a for a in network().encoder.assignments(inputs) if a.sensors == ("wrist_gyro",)]
    assert len(found) == 6
    for a in found:
        centre_s, total = a.start_s + a.width_s / 2, a.weights[0].sum(1)
        assert (total[centre_s < 3.9] == 0).all()
        assert torch.allclose(total[(centre_s > 4.1) & (centre_s < 9.9)], torch.ones(()))


def test_warping_keeps_labels_with_their_signal():
    speed, offset = torch.tensor([[1.2], [0.8]]), torch.tensor([[-1.3], [2.4]])
    time = torch.arange(20 * 8).expand(2, 1, -1) / 8
    found = warp_signal(time, 8, speed, offset)[:, 0, 4::8]
    frames = warp_frames(torch.arange(20.0).expand(2, -1)[..., None], speed, offset, math.nan)[..., 0]
    expected, inside = (torch.arange(20) + 0.5) * speed + offset, ~found.isnan()
    assert inside.sum() > 30
    torch.testing.assert_close(found[inside], expected[inside])
    torch.testing.assert_close(frames[inside], expected[inside].floor())


def test_the_sensors_of_a_device_turn_together_without_a_mirror():
    torch.manual_seed(0)
    axes = torch.eye(3).expand(200, 3, 3)
    out = augment_placement(
        {"wrist_acc": axes, "wrist_gyro": axes, "pulse": axes[:, :1]},
        sensors_of(SPEC),
        Augmentation(10, 0.5, 0, 0, 0, 0, 0),
    )
    torch.testing.assert_close(out["wrist_acc"], out["wrist_gyro"])
    torch.testing.assert_close(out["wrist_acc"].det(), torch.ones(200))
    assert 70 < (out["wrist_acc"].diagonal(0, 1, 2).sum(1) < 0).sum() < 130
    assert torch.equal(out["pulse"], axes[:, :1])
