"""Opening a model file of any format. Each runtime is imported only for its own files."""

import json
import os
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import HiarError
from hiar.inference.checkpoint import load_checkpoint
from hiar.inference.steps import Step, StepFile

METADATA = "hiar.json"
STATE, NEXT_STATE = "state", "next_state"  # a step's last input and last output
STATE_SIZE = "state_size"  # the key in `METADATA` that only a step has
DEVICE = "device"  # the key in `METADATA` that only an export made with `--like` has
_TORCHSCRIPT_FUNCTIONS = ("script", "trace", "freeze", "save", "load")
_MAX_BYTES = 1 << 31
_MAX_STATE_SIZE = 1 << 28
Arrays = dict[str, NDArray[np.float32]]


@dataclass
class ExportedRunner:
    """An export as a `Runner`. Only a step export has a `step`."""

    spec: Spec
    run: Callable[[Arrays], Arrays]
    step: Step | None = None

    @classmethod
    def of(cls, file: StepFile) -> "ExportedRunner":
        return cls(file.spec, file.whole, file.step)

    def __call__(self, signals: Mapping[str, NDArray[np.float32]]) -> Arrays:
        return self.run(
            {s.name: np.ascontiguousarray(signals[s.name], np.float32) for s in self.spec.sensors}
        )


class HasRunner(Protocol):
    """A model, as `hiar.load` and `hiar.fit` return it."""

    runner: Runner


def runner_of(model: HasRunner | str | Path) -> Runner:
    """The runner of a model that is open already, or of its file."""
    return open_model(Path(model)) if isinstance(model, str | os.PathLike) else model.runner


def require_torchscript(path: Path, other_remedy: str) -> None:
    """Refuse to write or read the TorchScript file `path` on a torch that has dropped TorchScript."""
    import torch

    if not all(hasattr(torch.jit, name) for name in _TORCHSCRIPT_FUNCTIONS):
        raise HiarError(
            f"{path}: TorchScript needs a torch before 2.16, and torch {torch.__version__} has none. "
            f'Run `pip install "torch<2.16"`, or {other_remedy}.'
        )


def open_model(path: Path) -> Runner:
    """Open a checkpoint or an export. The contents tell which it is, and not the name."""
    if not path.is_file():
        hint = f" Did you mean {path / 'model.ckpt'}?" if (path / "model.ckpt").is_file() else ""
        problem = "is a folder" if path.is_dir() else "no such file"
        raise HiarError(f"{path}: {problem}. Give a model that `hiar fit` or `hiar export` wrote.{hint}")
    try:
        opener = _opener(path)
        if opener is not None:
            return opener(path)
    except (HiarError, ImportError, PermissionError):
        raise
    except Exception as error:
        raise HiarError(
            f"{path}: is damaged, or is not a hiar model ({type(error).__name__}). "
            "Restore it from a copy, or make it again with `hiar fit` or `hiar export`."
        ) from error
    return load_checkpoint(path)


def _opener(path: Path) -> Callable[[Path], Runner] | None:
    """The function that opens this kind of export, or None if the file is a checkpoint."""
    with path.open("rb") as file:
        if file.read(1) == b"\x08" and path.stat().st_size < _MAX_BYTES:  # ONNX starts with its version
            return _open_onnx
    with zipfile.ZipFile(path) as archive:
        names = {name.partition("/")[2] for name in archive.namelist()}
        if not names & {"archive_format", "constants.pkl"}:
            return None
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
            raise HiarError(f"{path}: unpacks to over 2 GB, which no export of hiar's does. Export it again.")
        if archive.testzip() is not None:
            raise zipfile.BadZipFile
    return _open_pt2 if "archive_format" in names else _open_torchscript


def _spec(text: str | bytes | None, path: Path) -> tuple[Spec, int | None]:
    """The model's description and, if the file is a step, the size of its state."""
    if not text:
        raise HiarError(
            f"{path}: has no {METADATA}, so hiar did not make it. Give a file from `hiar export`."
        )
    about = json.loads(text)
    if DEVICE in about:
        raise HiarError(
            f"{path}: was exported with --like, for an app that gives it one device's own samples. "
            "hiar reads recordings itself, so give it the checkpoint, or an export made without --like."
        )
    state_size = about.pop(STATE_SIZE, None)
    spec = Spec.from_dict(about, path)
    if state_size is not None and (spec.ahead_s is None or not 0 <= state_size < _MAX_STATE_SIZE):
        raise ValueError(STATE_SIZE)
    return spec, state_size


def onnx_session(path: Path) -> Any:
    """An onnxruntime session on the CPU, with as many threads as `OMP_NUM_THREADS` allows."""
    try:
        import onnxruntime
    except ImportError as error:
        raise HiarError(f"{path}: ONNX needs onnxruntime: install hiar with its `onnx` extra.") from error
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    threads = os.environ.get("OMP_NUM_THREADS", "")
    options.intra_op_num_threads = int(threads) if threads.isdecimal() else 0
    return onnxruntime.InferenceSession(path.read_bytes(), options, providers=["CPUExecutionProvider"])


def _open_onnx(path: Path) -> Runner:
    session = onnx_session(path)
    spec, state_size = _spec(session.get_modelmeta().custom_metadata_map.get(METADATA), path)
    if state_size is not None:
        names = [*(s.name for s in spec.sensors), STATE]
        file = StepFile(spec, state_size, lambda x: session.run(None, dict(zip(names, x, strict=True))))
        return ExportedRunner.of(file)
    levels = list(spec.classes)
    return ExportedRunner(spec, lambda signals: dict(zip(levels, session.run(levels, signals), strict=True)))


def on_arrays(module: Callable[..., Any]) -> Callable[[Arrays], Arrays]:
    """A torch module that takes and gives dictionaries of tensors, as a function of arrays."""
    import torch

    def run(signals: Arrays) -> Arrays:
        # TorchScript's optimiser recompiles for each new length, which costs more than it saves.
        with torch.no_grad(), torch.jit.optimized_execution(False):
            return {k: v.numpy() for k, v in module({k: torch.tensor(v) for k, v in signals.items()}).items()}

    return run


def _members(path: Path) -> dict[str, bytes]:
    with zipfile.ZipFile(path) as archive:
        return {name.partition("/")[2]: archive.read(name) for name in archive.namelist()}


def _open_pt2(path: Path) -> Runner:
    from hiar.inference.graph import Graph

    members = _members(path)
    spec, _ = _spec(members.get(f"extra/{METADATA}"), path)
    try:
        graph = Graph(members, [s.name for s in spec.sensors], list(spec.classes))
    except HiarError as error:
        raise HiarError(f"{path}: {error} Export it again with this version of hiar.") from error
    return ExportedRunner(spec, on_arrays(graph))


def _open_torchscript(path: Path) -> Runner:
    import torch

    from hiar.inference.graph import touches_system

    require_torchscript(path, "use the checkpoint, or an ONNX or pt2 export of it")
    members = _members(path)
    spec, state_size = _spec(members.get(f"extra/{METADATA}"), path)
    refusal = HiarError(f"{path}: does more than compute scores, so hiar did not make it. Export it again.")
    # The loader calls `__setstate__`, and nothing else of the file's.
    if any(b"__setstate__" in text for name, text in members.items() if name.lower().endswith(".py")):
        raise refusal
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*torch.jit")
        module = torch.jit.load(path, map_location="cpu")
    if any(touches_system(name) for name in torch.jit.export_opnames(module)):
        raise refusal
    if state_size is None:
        return ExportedRunner(spec, on_arrays(module))

    def run_frame(inputs: list[NDArray[np.float32]]) -> list[NDArray[np.float32]]:
        with torch.no_grad(), torch.jit.optimized_execution(False):
            return [x.numpy() for x in module(*map(torch.from_numpy, inputs))]

    return ExportedRunner.of(StepFile(spec, state_size, run_frame))
