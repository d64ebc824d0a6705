"""Writing a network as a file that needs only torch or onnxruntime."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import HiarError
from hiar.exporting.step_writers import STEP_WRITERS
from hiar.exporting.writers import WRITERS
from hiar.files import replacing
from hiar.inference.runtimes import (
    Arrays,
    ExportedRunner,
    HasRunner,
    open_model,
    require_torchscript,
    runner_of,
)

TOLERANCE = 1e-4
_SUFFIXES = {".pt": "torchscript", ".ts": "torchscript", ".pt2": "pt2", ".onnx": "onnx"}
_GRAVITY = 9.81


def export(
    model: HasRunner | str | Path, out: str | Path, format: str | None = None, step: bool = False
) -> float:
    """Write a network to `out`, and give the file's largest difference from it on trial inputs.

    The file is kept only if that is within 1e-4, at batch sizes and lengths that the exporter did not see.

    Args:
        model: A model, or its checkpoint.
        out: The file to write.
        format: `torchscript`, `pt2` or `onnx`. By default the suffix of `out` says: `.pt`, `.pt2` or `.onnx`.
        step: Writes a live model as a function from one frame and a state to scores and the next state.
    """
    out = Path(out)
    format = format or _SUFFIXES.get(out.suffix.lower(), "")
    if format not in WRITERS:
        raise HiarError(
            f"{out}: give its format: {', '.join(WRITERS)}. Or end its name in .pt, .pt2 or .onnx."
        )
    if out.is_dir() or (isinstance(model, str | Path) and out.resolve() == Path(model).resolve()):
        raise HiarError(f"{out}: is {'a folder' if out.is_dir() else 'the checkpoint'}. Name another file.")
    runner = runner_of(model)
    source = f"{model}:" if isinstance(model, str | Path) else "The model"
    if isinstance(runner, ExportedRunner):
        raise HiarError(f"{source} is an export already. Give the model.ckpt that `hiar fit` wrote.")
    if not hasattr(runner, "module"):
        raise HiarError(
            f"{source} is a classical model that has no tensor graph, and cannot be exported. "
            "Ship the checkpoint: `hiar predict` and `hiar stream` take it as it is."
        )
    if step and runner.spec.ahead_s is None:
        raise HiarError(f"{source} looks far ahead, so it has no step. Train a model with `--config live`.")
    if step and format not in STEP_WRITERS:
        raise HiarError(f"{out}: a step is written as {' or '.join(STEP_WRITERS)}. Choose one of those.")
    if format == "torchscript":
        require_torchscript(out, "export to ONNX or pt2")
    try:
        network = runner.module()
    except HiarError as error:
        raise HiarError(f"{source} cannot be exported. {error}") from error
    with replacing(out) as temporary:
        try:
            with _quietly():
                (STEP_WRITERS if step else WRITERS)[format](network, runner.spec, temporary)
            difference = largest_difference(runner, open_model(temporary))
        except (HiarError, OSError):
            raise
        except Exception as error:  # the exporters and runtimes share no base class
            reason = str(error).strip().partition("\n")[0][:200]
            raise HiarError(
                f"{out}: is not written, because this version of torch cannot export the model as {format} "
                f"({type(error).__name__}: {reason}). Choose another format."
            ) from error
        if not difference <= TOLERANCE:
            raise HiarError(
                f"{out}: is not written, because as {format} the model's probabilities change by "
                f"{difference:.1e}, and {TOLERANCE:.0e} is allowed. Choose another format."
            )
    return difference


def largest_difference(source: Runner, exported: Runner) -> float:
    """Between two models' probabilities, over `trials`. Infinite if a shape differs or a value is NaN."""
    worst = 0.0
    for signals in trials(source.spec):
        wanted, found = source(signals), exported(signals)
        if {k: v.shape for k, v in wanted.items()} != {k: v.shape for k, v in found.items()}:
            return np.inf
        for level in wanted:
            worst = max(worst, float(np.nan_to_num(np.abs(wanted[level] - found[level]), nan=np.inf).max()))
    return worst


def trials(spec: Spec) -> Iterator[Arrays]:
    """Inputs from one sample to beyond the context, with part frames, gaps, stillness and missing sensors."""
    rng = np.random.default_rng(0)
    for batch, frames in ((1, 0.01), (2, 1), (1, 2.4), (5, 9), (1, 2 * spec.context_frames + 13.7)):
        yield _signals(spec, batch, frames, rng)
    signals = _signals(spec, 4, 31, rng)
    for i, x in enumerate(signals.values()):
        third = x.shape[2] // 3
        x[0, :, third : 2 * third] = np.nan
        x[1] = x[1, :, :1]
        x[2] = np.nan
        x[3] = x[3] if i else np.nan
    yield signals
    yield {name: x[:1, :, : max(x.shape[2] // (2 + i), 1)] for i, (name, x) in enumerate(signals.items())}


def _signals(spec: Spec, batch: int, frames: float, rng: np.random.Generator) -> Arrays:
    """Waves and noise, of about the size of a body's movements."""
    out = {}
    for sensor in spec.sensors:
        time_s = np.arange(max(round(frames * spec.frame_samples(sensor)), 1)) / sensor.rate_hz
        size, speed, phase = rng.uniform(0.2, [2, 15, 6], (batch, sensor.channels, 1, 3)).transpose(
            3, 0, 1, 2
        )
        values = size * np.sin(speed * time_s + phase)
        values += rng.normal(0, 0.2, values.shape)
        if sensor.kind == "accelerometer" and sensor.gravity is not False:
            values[:, -1] += _GRAVITY
        out[sensor.name] = values.astype(np.float32)
    return out


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporters warn of their own internals, which a user can do nothing about."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
