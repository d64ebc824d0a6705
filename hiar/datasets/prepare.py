"""A public data set, as its authors ship it, to a data set folder."""

import importlib
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hiar.errors import HiarError

if TYPE_CHECKING:
    from hiar.recordings.recording import Recording

# Beside this file, each has either `<name>.yaml`, the `dataset.yaml` that reads it as its authors ship it,
# or `<name>.py`, whose `convert(src, **options)` yields recordings.
NAMES = (
    "cogage", "cogage_atomic", "cooking2020", "eating", "emg_gestures", "gait", "hapt", "openpack",
    "swimming", "tug", "usc_had", "utd_mhad", "wisdm",
)  # fmt: skip


def prepare(name: str, src: str | Path, dst: str | Path, **options: Any) -> Path:
    """Convert the data set `name` from the folder `src` to the new folder `dst`."""
    from hiar.studies.write import write_dataset

    if name not in NAMES:
        raise HiarError(f"{name!r} is not a data set that hiar converts. Choose from: {', '.join(NAMES)}.")
    if not Path(src).is_dir():
        raise HiarError(f"{src}: is not a folder. Unpack the authors' archive, and give the folder.")
    convert = _converter(name)
    for option in options.keys() - inspect.signature(convert).parameters.keys():
        raise HiarError(f"{name} has no option {option!r}. Leave it out.")
    return write_dataset(dst, convert(Path(src), **options))


def _converter(name: str) -> Callable[..., Iterator["Recording"]]:
    if (settings := Path(__file__).with_name(f"{name}.yaml")).exists():
        return partial(_read_as_shipped, settings)
    return importlib.import_module(f"hiar.datasets.{name}").convert


def _read_as_shipped(settings: Path, src: Path) -> Iterator["Recording"]:
    from hiar.studies.folder import open_dataset

    data = open_dataset(settings, root=src)
    return map(data.load, data.names)
