"""The checkpoint format, shared by every model.

A checkpoint is Lightning's dictionary with one more key, `hiar`:

    kind    `network`, `classical`, `boosted_trees`, `minirocket`, `mstcn` or `blend`
    spec    `Spec.to_dict()`, with the format version
    model   whatever rebuilds that kind, as tensors and plain values

Beside it, `training_finished` tells the last checkpoint of a run from those written on the way.
"""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import HiarError, warn

FINISHED = "training_finished"


def read_checkpoint(path: str | Path, *, expect_finished: bool = True) -> dict[str, Any]:
    """Load a checkpoint's dictionary, running no code from it. By default an unfinished one is warned of."""
    import torch

    if not Path(path).is_file():
        raise HiarError(f"{path}: no such file. Give the model.ckpt that `hiar fit` wrote.")
    try:
        # torch does not check the archive's checksums, and would load changed weights in silence.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise ValueError("a checksum is wrong")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise HiarError(
            f"{path}: is damaged, or is not a hiar checkpoint ({type(error).__name__}). "
            "Restore it from a copy, or train again."
        ) from error
    entry = checkpoint.get("hiar") if isinstance(checkpoint, dict) else None
    if not isinstance(entry, dict) or not {"kind", "spec", "model"} <= entry.keys():
        raise HiarError(f"{path}: is not a hiar checkpoint. Give the model.ckpt that `hiar fit` wrote.")
    Spec.from_dict(entry["spec"], path)
    if expect_finished and not is_finished(checkpoint):
        warn(
            f"{path}: its training did not finish, so it is less accurate and its confidences are not "
            f"calibrated. Finish it with `hiar fit --ckpt_path {path}`."
        )
    return checkpoint


def is_finished(checkpoint: Mapping[str, Any]) -> bool:
    """Whether training ran to its end."""
    if FINISHED in checkpoint:
        return checkpoint[FINISHED] is True
    try:  # Release 1 did not say, but it wrote all but its last checkpoint while an epoch was still open.
        epochs = checkpoint["loops"]["fit_loop"]["epoch_progress"]["total"]
        return bool(epochs["completed"] >= epochs["started"])
    except (KeyError, TypeError):  # an adapted model has no record of a training loop
        return True


def restore(entry: Mapping[str, Any], source: object) -> Runner:
    """Rebuild the model from a checkpoint's `hiar` entry."""
    spec = Spec.from_dict(entry["spec"], source)
    try:
        return _rebuild(entry["kind"], spec, entry["model"])
    except HiarError as error:
        raise type(error)(f"{source}: {error}") from error
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise HiarError(
            f"{source}: the model in it is damaged ({type(error).__name__}). Restore it, or train again."
        ) from error


def _rebuild(kind: str, spec: Spec, model: Mapping[str, Any]) -> Runner:
    """Each kind's code is imported only for its own files, which keeps start-up short."""
    if kind == "network":
        from hiar.nn.runner import restore as restore_network

        return restore_network(spec, model)
    if kind == "classical":
        from hiar.baselines.runner import restore as restore_classical

        return restore_classical(spec, model)
    if kind in ("boosted_trees", "minirocket", "mstcn"):
        from hiar.baselines.strong.runner import restore as restore_baseline

        return restore_baseline(kind, spec, model)
    if kind == "blend":
        from hiar.inference.blend import restore as restore_blend

        return restore_blend(spec, model, lambda member: restore(member, "a member of the blend"))
    raise KeyError(kind)


def load_checkpoint(path: str | Path) -> Runner:
    return restore(read_checkpoint(path)["hiar"], path)
