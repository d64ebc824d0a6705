"""Small untrained models with every kind of decision, and a messy recording in a device's own units."""

from dataclasses import asdict, replace
from types import SimpleNamespace

import numpy as np
import torch

import hiar
from hiar.data.resample import resample
from hiar.inference.decoding import Decoding
from hiar.inference.smoothing import Smoothing
from hiar.model import Model
from hiar.nn.architecture import Architecture
from hiar.nn.network import Network
from hiar.nn.runner import NetworkRunner
from tests.inference import toys

HEADERS = {"wrist_acc": "time_s,x (g),y (g),z (g)", "wrist_gyro": "time_s,x (deg/s),y (deg/s),z (deg/s)"}
START_S = 1_700_000_000.125


def decoding(smoothing, instant):
    return asdict(
        Decoding([0.45] * 3, [0.5] * 3, [1, 1.5, 0.5], smoothing=smoothing, instant_smoothing=instant)
    )


@torch.no_grad()
def _give_every_class_a_chance(network, spec):
    signals = {}
    for sensor, rows, to_si in zip(spec.sensors, device_rows().values(), [9.8, np.pi / 180], strict=True):
        signal = SimpleNamespace(
            time_s=rows[:, 0] - START_S, values=rows[:, 1:] * to_si, rate_hz=sensor.source_rate_hz
        )
        signals[sensor.name] = torch.tensor(
            resample(signal, sensor.rate_hz, 0, int(30 * sensor.rate_hz))[None]
        )
    network.encoder.initialise([signals])
    for level, last in (("atomic", network.atomic.out), ("composite", network.composite.out)):
        logits = network.head_logits(*network.encoder(signals))[level][0]
        last.bias[:3] -= logits.mean(0)
        network.outputs[level].set_blend(head_slope=2 / logits.std(0).mean())


def model(live, spec=toys.SPEC, **settings):
    """Its classes change every few frames, so that smoothing and spotting have work to do."""
    small = {"scales_s": (1.0,), "width": 16, "codewords": 4, "atomic_context_s": 1, "composite_context_s": 1}
    small |= {"readouts": (), "one_vs_all": True, "upright": False, "ahead_frames": 1 if live else None}
    architecture = Architecture(**small | settings)
    torch.manual_seed(0)
    network = Network(spec, architecture).eval()
    _give_every_class_a_chance(network, spec)
    decodings = {
        "atomic": decoding(Smoothing(1, 1), Smoothing(behind_frames=2)),
        "composite": decoding(Smoothing(switch_cost=1.0, block_frames=4), Smoothing(switch_cost=1.0)),
    }
    context_s, ahead_s = network.reach * spec.hop_s, spec.hop_s if live else None
    spec = replace(spec, context_s=context_s, align_frames=1, decoding=decodings, ahead_s=ahead_s)
    return Model(NetworkRunner(spec, architecture, network))


def device_rows(seed=0):
    """In g and deg/s, with jitter, lost samples, a short gap, two long ones, and missing values."""
    rng, rows = np.random.default_rng(seed), {}
    for name, signal in toys.recording(70, seed, gaps=[(15, 2), (30, 7), (50, 60)]).signals.items():
        time_s = signal.time_s + rng.uniform(0, 0.01, len(signal.time_s))
        values = signal.values.astype(float) * np.sign(np.sin(time_s * 0.9))[:, None]
        values = values * 0.2 + [0, 0, 1] if name == "wrist_acc" else values * 120
        values[300:340, 1] = np.nan
        rows[name] = np.column_stack([time_s, values]).round(4)[rng.random(len(time_s)) > 0.05]
    first_s = min(x[0, 0] for x in rows.values())
    return {name: np.column_stack([x[:, 0] - first_s + START_S, x[:, 1:]]) for name, x in rows.items()}


def write_recording(folder, rows):
    folder.mkdir()
    for name, x in rows.items():
        np.savetxt(folder / f"{name}.csv", x, "%.4f", ",", header=HEADERS[name], comments="")
    return folder


def labels_in(timeline, level, start_s):
    """The labels that `hiar predict` gives the frame which starts then."""
    rows = timeline[(timeline.level == level) & (timeline.start_s <= start_s) & (start_s < timeline.end_s)]
    return set(rows.label)


def share_alike(model, source, decided, **rules):
    """Of `(level, start_s, label or None)`, how many are in the timeline, which they must cover."""
    timeline = model.predict(hiar.read(source), **rules)
    assert all(timeline[timeline.level == level].label.nunique() > 1 for level in model.spec.classes)
    starts = {(level, start_s) for level, start_s, _ in decided}
    assert {*zip(timeline.level, timeline.start_s, strict=True)} <= starts
    wanted = [labels_in(timeline, level, start_s) or {None} for level, start_s, _ in decided]
    return np.mean([label in labels for (_, _, label), labels in zip(decided, wanted, strict=True)])
