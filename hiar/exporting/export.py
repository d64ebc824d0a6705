"""`hiar.export`: writing a model as a file that runs without hiar, and checking that file."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import HiarError, warn
from hiar.exporting.like import LikeJob, Report
from hiar.exporting.step_writers import STEP_WRITERS
from hiar.exporting.writers import WRITERS
from hiar.files import replacing, write_text
from hiar.inference.runtimes import (
    METADATA,
    Arrays,
    ExportedRunner,
    HasRunner,
    open_model,
    require_torchscript,
    runner_of,
)
from hiar.inference.segments import Rules

TOLERANCE = 1e-4
# Rounding can move a frame across a split of a forest, so only this share of its frames must be that close.
_SHARE_WITH_STEPS = 0.98
_FORMATS = (*WRITERS, "c")
_SUFFIXES = {".pt": "torchscript", ".ts": "torchscript", ".pt2": "pt2", ".onnx": "onnx"}
_GRAVITY = 9.81


def export(
    model: HasRunner | str | Path,
    out: str | Path,
    format: str | None = None,
    step: bool = False,
    *,
    like: Any = None,
    spot: bool = False,
    min_duration_s: float | None = None,
) -> float:
    """Write a model to `out` as a file that runs without hiar, and return how far the two differ.

    Without `like`, that is the largest difference in a probability on trial inputs, and the file is kept only
    if it is within 1e-4. With `like`, it is the share of that recording's frames which the file decides
    otherwise than `predict`. It may be 0.005, or 0.02 for C. It is NaN for C that no compiler could check.

    Args:
        model: A model, or its checkpoint.
        out: The file to write or, for C, the folder.
        format: `torchscript`, `pt2`, `onnx` or `c`. By default the suffix of `out` says: `.pt`, `.pt2` or
            `.onnx`.
        step: Writes a live model as a function from the latest samples and a state, to results and the next
            state. C is always written so.
        like: A recording from the device: what `hiar.read` gives, or anything that it takes. The file then
            takes that device's own stamped rows, and also gives the timeline's decisions.
        spot, min_duration_s: As in `predict`. They need `like`.
    """
    return write(model, Path(out), format, step, like, Rules(spot, None, min_duration_s)).difference


def write(
    model: HasRunner | str | Path, out: Path, format: str | None, step: bool, like: Any, rules: Rules
) -> Report:
    """`export`, with all that there is to tell of the new file."""
    format = format or _SUFFIXES.get(out.suffix.lower(), "")
    _check_request(model, out, format, step, like is not None, rules)
    runner = runner_of(model)
    source = f"{model}:" if isinstance(model, str | Path) else "The model"
    network = _module_of(runner, source)
    if (step or format == "c") and runner.spec.ahead_s is None:
        lack, config = ("cannot be written as C", "tiny") if format == "c" else ("has no step", "live")
        raise HiarError(f"{source} looks far ahead, so it {lack}. Train a model with `--config {config}`.")
    job = None if like is None else LikeJob.of(runner, network, like, rules)
    if job and format == "c":
        return job.write_c(out)
    with replacing(out) as temporary, _reporting_failures(out, format):
        if job:
            report = job.write(temporary, out, format, step)
        else:
            report = _write_plain(runner, network, temporary, out, format, step)
    if format == "onnx":
        _write_metadata_beside(out, report.about)
    return report


def _check_request(model: object, out: Path, format: str, step: bool, has_like: bool, rules: Rules) -> None:
    """Refuse settings that do not go together, before any work is done."""
    if format not in _FORMATS:
        raise HiarError(
            f"{out}: give its format: {', '.join(_FORMATS)}. Or end its name in .pt, .pt2 or .onnx."
        )
    if format == "c" and out.exists() and not out.is_dir():
        raise HiarError(f"{out}: is a file, and C is written into a folder. Name a folder.")
    if format != "c" and out.is_dir():
        raise HiarError(f"{out}: is a folder. Name a file.")
    if isinstance(model, str | Path) and out.resolve() == Path(model).resolve():
        raise HiarError(f"{out}: is the checkpoint. Name another file.")
    if not has_like and (format == "c" or rules != Rules()):
        needing = "C" if format == "c" else "a file that decides, as with --spot or --min-duration,"
        raise HiarError(f"{out}: {needing} is made for one device. Give a recording from it with --like.")
    if rules.spot == "abreu":
        raise HiarError(f"{out}: an export cannot spot as Abreu et al. do. Use spot=True.")
    if format == "pt2" and (step or has_like):
        what = "a step" if step else "an export with --like"
        raise HiarError(f"{out}: {what} is written as torchscript or onnx. Choose one of those.")
    if format == "torchscript":
        require_torchscript(out, "export to ONNX")


def _module_of(runner: Runner, source: str) -> nn.Module:
    if isinstance(runner, ExportedRunner):
        raise HiarError(f"{source} is an export already. Give the model.ckpt that `hiar fit` wrote.")
    if not hasattr(runner, "module"):
        raise HiarError(
            f"{source} is a classical model that has no tensor graph, and cannot be exported. "
            "Ship the checkpoint: `hiar predict` and `hiar stream` take it as it is."
        )
    try:
        module: nn.Module = runner.module()
    except HiarError as error:
        raise HiarError(f"{source} cannot be exported. {error}") from error
    return module


def _write_plain(
    runner: Runner, network: nn.Module, path: Path, out: Path, format: str, step: bool
) -> Report:
    """Write the model alone to the temporary file `path`, and check it on trial inputs."""
    about = (STEP_WRITERS if step else WRITERS)[format](network, runner.spec, path)
    has_steps = any(getattr(part, "has_steps", False) for part in network.modules())
    difference = largest_difference(runner, open_model(path), _SHARE_WITH_STEPS if has_steps else 1.0)
    if not difference <= TOLERANCE:
        raise HiarError(
            f"{out}: is not written, because as {format} the model's probabilities change by "
            f"{difference:.1e}, and {TOLERANCE:.0e} is allowed. Choose another format."
        )
    note = f"At other batch sizes and lengths it is within {difference:.1e} of the checkpoint"
    return Report(
        difference, [f"{note}, in {_SHARE_WITH_STEPS:.0%} of the frames." if has_steps else f"{note}."], about
    )


def _write_metadata_beside(out: Path, about: dict[str, Any]) -> None:
    """onnxruntime-web cannot read the copy that is inside an ONNX file."""
    path, text = out.with_name(METADATA), json.dumps(about, indent=2) + "\n"
    others = [other.name for other in out.parent.glob("*.onnx") if other.name != out.name]
    if others and path.is_file() and path.read_bytes() != text.encode():
        warn(
            f"{path}: now describes {out.name}, and not {others[0]}. Give each ONNX file a folder of its own."
        )
    write_text(path, text)


def largest_difference(source: Runner, exported: Runner, share: float = 1.0) -> float:
    """The largest difference between two models' probabilities, in the closest `share` of the trial frames.

    It is infinite if a shape differs or a value is NaN.
    """
    by_frame = []
    for signals in trials(source.spec):
        wanted, found = source(signals), exported(signals)
        if {k: v.shape for k, v in wanted.items()} != {k: v.shape for k, v in found.items()}:
            return np.inf
        by_frame += [np.abs(wanted[level] - found[level]).max(2).ravel() for level in wanted]
    differences = np.concatenate(by_frame)
    return float(np.quantile(differences, share)) if np.isfinite(differences).all() else np.inf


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
def _reporting_failures(out: Path, format: str) -> Iterator[None]:
    """Turn an exporter's failure into a message, and hide its warnings, which are about its own internals."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (HiarError, OSError):
        raise
    except Exception as error:  # the exporters and runtimes share no base class
        reason = str(error).strip().partition("\n")[0][:200]
        raise HiarError(
            f"{out}: is not written, because this version of torch cannot export the model as {format} "
            f"({type(error).__name__}: {reason}). Choose another format."
        ) from error
    finally:
        logging.disable(before)
