"""`hiar.read`: tells a recording from a study, and how the study is held."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hiar.errors import HiarError
from hiar.io.file_contents import RawLabel
from hiar.io.settings import Options
from hiar.io.sources import Reporter, Source
from hiar.recordings.assemble import assemble
from hiar.recordings.contents import RecordingFiles, read_files
from hiar.recordings.gather import gather
from hiar.recordings.listing import candidates, own_file
from hiar.recordings.recording import Recording
from hiar.studies import layouts
from hiar.studies.dataset import DataSet
from hiar.studies.guess import guess_paths
from hiar.studies.layouts import Bundle
from hiar.studies.patterns import LABEL_FILES

__all__ = ["DataSet", "OnlyLabels", "open_dataset", "read", "settings_file"]

_CONFIGS = ("dataset.yaml", "dataset.yml")
_HIGHEST_ROOT = 6  # How many folders above a file the `dataset.yaml` with its `paths` may be.


class OnlyLabels(HiarError):
    """What was given holds labels, which `inspect` can show, but no samples."""

    marks: tuple[RawLabel, ...] = ()


def read(source: Any, *, labels: bool = True, **settings: Any) -> Recording | DataSet:
    """Read sensor data, in SI and on one clock.

    Args:
        source: A file, a folder, a DataFrame, an array of `(sample, channel)`, a dict of files, DataFrames or
            arrays by sensor name, or a YAML file of settings that says where the data is.
        labels: False reads the samples alone.
        **settings: What the files do not say, as in `dataset.yaml`: `unit="g"` or `rate_hz=50` for all,
            `sensors={"wrist_gyro": {"unit": "deg/s"}}` for one, `names={"wrist_acc": "Accelerometer.csv"}`
            to say which file is which sensor. docs/data.md lists them all.

    Returns:
        A `DataSet` for a data set folder, for files that `paths` describes, and for a table of several
        subjects or sessions. A `Recording` for anything else.
    """
    if isinstance(source, Recording | DataSet) and not settings:
        return source
    given = replace(Options.parse(settings, "settings"), labels=labels)
    opened = _open(source, given, Reporter())
    return opened if isinstance(opened, Recording | DataSet) else opened.as_recording_or_dataset()


def open_dataset(source: Any, **settings: Any) -> DataSet:
    """`read`, for a caller that needs a data set. A table of one recording is a data set of one."""
    if isinstance(source, DataSet) and not settings:
        return source
    opened = _open(source, Options.parse(settings, "settings"), Reporter())
    if isinstance(opened, DataSet):
        return opened
    if isinstance(opened, Recording) or (opened.is_folder and not opened.contents.has_several_recordings):
        raise HiarError(
            f"{source}: has no recordings.csv. Give a data set folder, which has one with recording,subject; "
            "or run `hiar inspect` on it, which prints a dataset.yaml."
        )
    return opened.as_dataset()


def settings_file(path: Path) -> Path | None:
    """The `dataset.yaml` in a folder or beside a file, or that of the data set around it."""
    folders = [path if path.is_dir() else path.parent]
    folders += [up for up in folders[0].resolve().parents[:1] if own_file(up, "recordings.csv")]
    return next(filter(None, (own_file(folder, *_CONFIGS) for folder in folders)), None)


class _Loose:
    """A file, a folder of files, or data in memory, read to see how many recordings it holds."""

    def __init__(
        self,
        root: Path | None,
        bundle: Bundle,
        options: Options,
        given: Options,
        own: list[Path],
        report: Reporter,
    ) -> None:
        self._root, self._bundle, self._options, self._given = root, bundle, options, given
        self._own, self._report = own, report
        self.is_folder = root is not None and root.is_dir()
        self.contents = read_files(bundle.inputs(report), options)

    def as_dataset(self) -> DataSet:
        self._check_samples(self.contents)
        return DataSet(
            self._root, [self._bundle], self._options, self._report, self._own, contents=self.contents
        )

    def as_recording_or_dataset(self) -> Recording | DataSet:
        if self.contents.has_several_recordings:
            return self.as_dataset()
        where = str(self._root or "The data")
        found = gather(self.contents, self._options)
        if unused := self._given.unused(found.seen):
            have = ", ".join(repr(x.name) for x in found.sensors) or "none"
            raise HiarError(f"{where}: has no sensor or file {unused[0]!r}. Its sensors are: {have}.")
        self._check_samples(self.contents if found.sensors else replace(self.contents, files=[]))
        row = self.contents.said | self._bundle.row
        reread = partial(_as_release_1, self._bundle, self._options)
        return assemble(row, found, (), self._options, _no_survey, where, self._report, reread)

    def _check_samples(self, contents: RecordingFiles) -> None:
        if any(file.strips and not file.housekeeping for file in contents.files):
            return
        if contents.empty:
            raise contents.empty[0]
        where, remedy = (
            self._root or "The data",
            "Give a sensor's file, a recording folder or a data set folder.",
        )
        if not contents.marks:
            raise HiarError(f"{where}: has no sensor files that hiar reads. {remedy}")
        error = OnlyLabels(f"{where}: has labels but no samples. {remedy}")
        error.marks = tuple(contents.marks)
        raise error


def _no_survey(_: object) -> None:
    return None


def _as_release_1(bundle: Bundle, options: Options) -> Recording:
    options = replace(options, reader_version=1, labels=False, split=False)
    return DataSet(None, [bundle], options, Reporter(repeats=0)).load(bundle.row["recording"])


def _open(source: Any, given: Options, report: Reporter) -> Recording | DataSet | _Loose:
    if not isinstance(source, str | os.PathLike):
        return _in_memory(source, given, report)
    path = _existing(Path(source).expanduser())
    config = None
    if path.is_file() and path.suffix.lower() in (".yaml", ".yml"):
        config, stated = path, Options.load(path)
        root = Path(given.root).expanduser() if given.root else path.parent / Path(stated.root).expanduser()
        path = _existing(root, f" Correct `root` in {config}.")
    elif path.name.lower() == "recordings.csv":
        path = path.parent
    elif member := _as_member(path, given, report):
        return member
    config = config or settings_file(path)
    options = (Options.load(config) if config else Options()) | given
    own = [config] if config else []
    if path.is_dir() and (dataset := _folder_as_dataset(path, options, own, report)):
        return dataset
    name = path.resolve().name if path.is_dir() else Source(path).stem
    return _Loose(path, Bundle({"recording": name}, [(path, None)]), options, given, own, report)


def _existing(path: Path, remedy: str = " Give a file, a recording folder or a data set folder.") -> Path:
    if not path.exists():
        raise HiarError(f"{path}: does not exist.{remedy}")
    return path


def _in_memory(source: Any, given: Options, report: Reporter) -> _Loose:
    paths, data, options = [], {}, given
    for name, item in source.items() if isinstance(source, Mapping) else [("sensor", source)]:
        if isinstance(item, str | os.PathLike):
            paths.append((Path(item), None))
            options |= Options(names={str(name): str(item)})
        elif item is None or not str(name).strip():
            raise HiarError(f"{name!r}: there is nothing to read. Give a path, a DataFrame or an array.")
        else:
            data[str(name)] = item
    bundle = Bundle({"recording": "recording"}, paths, data, are_files=True)
    return _Loose(None, bundle, options, given, [], report)


def _folder_as_dataset(root: Path, options: Options, own: list[Path], report: Reporter) -> DataSet | None:
    """None for a folder that holds the files of one recording, or tables of several."""
    listing, label_file = own_file(root, "recordings.csv"), own_file(root, *LABEL_FILES)
    whole = replace(options, split=False, listed=True, paths=())
    if options.paths and options.paths != ("none",):
        return DataSet(
            root, layouts.by_patterns(root, options.paths, report), options, report, own, label_file
        )
    if listing:
        return DataSet(
            root, layouts.listed(listing, options, report), whole, report, [*own, listing], label_file
        )
    if not options.paths and (guess := guess_paths(root, options)):
        setting = f"`paths` to {guess.as_setting}"
        if guess.confidence == "sure":
            report(
                str(root),
                f"looks like a study, and is read as one. To confirm or correct that, set {setting}.",
            )
            options = replace(options, paths=guess.patterns)
            return DataSet(
                root, layouts.by_patterns(root, options.paths, report), options, report, own, label_file
            )
        if guess.confidence == "likely":
            report(str(root), f"may be a study. If so, set {setting}, and if not, to none.")
    loose = [path for path in candidates(root).values() if path.is_file() and path != label_file]
    if loose or len(bundles := layouts.subfolders(root)) < 2:
        return None
    report(str(root), "has no recordings.csv, so each of its folders is taken as a recording.")
    return DataSet(root, bundles, whole, report, own, label_file)


def _as_member(path: Path, given: Options, report: Reporter) -> Recording | DataSet | None:
    """A file or a folder read as part of the data set around it, with that one's settings and labels."""
    path = Path(os.path.normpath(path.absolute()))
    if given.paths or (path.is_dir() and own_file(path, "recordings.csv")):
        return None
    if path.is_dir() and own_file(path.parent, "recordings.csv"):
        around = _open(path.parent, given, report)
        return _load_alone(around, path.name, given) if isinstance(around, DataSet) else None
    folders = [path, *path.parents[:_HIGHEST_ROOT]]
    config = next(filter(None, (own_file(folder, *_CONFIGS) for folder in folders)), None)
    if config is None or config.parent == path or not (options := _loaded_quietly(config) | given).paths:
        return None
    if not (bundles := layouts.by_patterns(config.parent, options.paths, report, within=path)):
        return None
    label_file = own_file(config.parent, *LABEL_FILES)
    dataset = DataSet(path, bundles, options, report, [config], label_file, is_part=True)
    return _load_alone(dataset, dataset.names[0], given) if len(dataset.names) == 1 else dataset


def _loaded_quietly(config: Path) -> Options:
    """A broken file in some folder above may have nothing to do with what is read."""
    try:
        return Options.load(config)
    except HiarError:
        return Options()


def _load_alone(dataset: DataSet, name: str, given: Options) -> Recording | None:
    if name not in dataset.names:
        return None
    recording = dataset.load(name)
    if unused := given.unused(dataset.seen):
        raise HiarError(
            f"{name}: has no sensor or file {unused[0]!r}. Its sensors are: {', '.join(recording.signals)}."
        )
    return recording
