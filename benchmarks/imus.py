"""Simulated IMUs at a chosen rate, and a network for them, for the benchmarks of speed and memory."""

import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

import hiar
from hiar.recordings.recording import Recording
from hiar.studies.write import write_dataset

FOUR_IMUS = [f"{device}_{kind}" for device in ("wrist", "arm", "hip", "ankle") for kind in ("acc", "gyro")]
_STEPS = 40


def worn(recording: Recording, sensors: Sequence[str], rate_hz: float) -> Recording:
    """The simulator's wrist at `rate_hz`, once for each `DEVICE_acc` or `DEVICE_gyro`, with its own noise."""
    rng, signals = np.random.default_rng(0), {}
    time_s = np.arange(round(recording.duration_s * rate_hz)) / rate_hz
    for name in sensors:
        device, _, kind = name.rpartition("_")
        source = recording.signals[f"wrist_{kind}"]
        values = np.column_stack([np.interp(time_s, source.time_s, x) for x in source.values.T])
        values = (values + rng.normal(0, 0.05, values.shape)).round(3).astype(np.float32)
        signals[name] = replace(
            source, name=name, time_s=time_s, values=values, rate_hz=rate_hz, device=device
        )
    return replace(recording, signals=signals)


def trained(
    folder: Path, sensors: Sequence[str], rate_hz: float, config: str = "hierarchical"
) -> tuple[Path, Recording]:
    """A network's checkpoint, and a recording for it. Brief training does not change its cost."""
    study = hiar.read(hiar.simulate(folder / "simulated", subjects=3, minutes=4))
    recordings = [worn(study.load(name), sensors, rate_hz) for name in study.names]
    root = write_dataset(folder / "data", recordings)
    # In another process, so that training's memory is not counted.
    fit = [
        "fit",
        f"--config={config}",
        f"--data.root={root}",
        f"--trainer.default_root_dir={folder / 'run'}",
        f"--model.steps={_STEPS}",
    ]
    subprocess.run([sys.executable, "-m", "hiar", *fit], check=True, stdout=subprocess.DEVNULL)
    return folder / "run" / "model.ckpt", recordings[0]
