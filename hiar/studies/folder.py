"""`hiar.read`: tells a recording from a study, and finds how the study is laid out."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import filterfalse, islice
from numbers import Number
from pathlib import Path
from typing import Any, Literal

from hiar.errors import Code, HiarError, warn
from hiar.io.file_contents import RawLabel
from hiar.io.settings import Options
from hiar.io.sources import Reporter, Source, is_wanted
from hiar.recordings.contents import RecordingFiles, read_files
from hiar.recordings.listing import own_file, read_listing
from hiar.recordings.recording import UNKNOWN_SUBJECT, Recording
from hiar.studies.clip_folders import clip_folders
from hiar.studies.dataset import DataSet
from hiar.studies.file_dataset import FileDataSet
from hiar.studies.guess import Guess, guess_paths
from hiar.studies.label_files import find_label_files, labels_near, warn_of_labels_in_notes
from hiar.studies.layouts import Bundle, Layout, by_patterns, files_below, label_files_in
from hiar.studies.progress import tracked

_CONFIGS = ("dataset.yaml", "dataset.yml")
_HIGHEST_ROOT = 6  # How many folders above a file the `dataset.yaml` with its `paths` may be.
_MOST_FILES = 50_000  # A layout is guessed from so many.
_TEXT_SUFFIXES = (".log", ".data", ".asc", ".out")  # These count only where a folder has no other files.


class OnlyLabels(HiarError):
    """What was given holds labels, which `inspect` can show, but no samples."""

    labels: tuple[RawLabel, ...] = ()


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
    dataset, name = _open(source, given, Reporter())
    if name is None:
        return dataset
    recording = dataset.load(name)
    if unused := given.unused(dataset.seen):
        have = ", ".join(map(repr, recording.signals)) or "none"
        raise HiarError(f"{dataset}: has no sensor or file {unused[0]!r}. Its sensors are: {have}.")
    if not recording.signals and dataset.layout.is_lone:
        raise _no_samples(dataset.layout, RecordingFiles())
    is_nobodys = dataset.layout.is_lone and recording.subject == UNKNOWN_SUBJECT
    return replace(recording, subject="") if is_nobodys else recording


def as_dataset(source: Any, labels: bool | Literal["if sound"] = True, **settings: Any) -> DataSet:
    """Whatever `read` gives or takes, or a list of those, as one data set.

    With `labels="if sound"`, labels that have a mistake are left out with a warning, and reading goes on.
    """
    items = list(source) if isinstance(source, Iterator) else source
    if not isinstance(items, list | tuple) or (items and isinstance(items[0], list | tuple | Number)):
        items = [items]
    if not items:
        raise HiarError("The list of recordings is empty. Give at least one.")
    recordings: list[Recording] = []
    for item in items:
        try:
            found = read(item, labels=bool(labels), **settings)
        except HiarError as error:
            if labels != "if sound":
                raise
            found = read(item, labels=False, **settings)
            warn(f"{error} The true labels are left out.")
        if isinstance(found, FileDataSet) and found is not item:
            found.forgives_labels = labels == "if sound"
        if isinstance(found, DataSet) and len(items) == 1:
            return found
        recordings += (
            [found] if isinstance(found, Recording) else map(found.load, tracked(found.names, "Reading"))
        )
    return DataSet(recordings)


def open_dataset(path: str | os.PathLike[str], **settings: Any) -> FileDataSet:
    """A file or a folder as a data set, without reading all of it. One recording is a data set of one."""
    return _open(path, Options.parse(settings, "settings"), Reporter())[0]


def settings_file(path: Path) -> Path | None:
    """The `dataset.yaml` in a folder or beside a file, or that of the data set around it."""
    folders = [path if path.is_dir() else path.parent]
    folders += [up for up in folders[0].resolve().parents[:1] if own_file(up, "recordings.csv")]
    return next(filter(None, (own_file(folder, *_CONFIGS) for folder in folders)), None)


def _open(source: Any, given: Options, report: Reporter) -> tuple[FileDataSet, str | None]:
    """The data set that `source` is or lies in, and the name of the recording if it is only that."""
    if not isinstance(source, str | os.PathLike):
        return _loose(_in_memory(source, given), report)
    path, config = _existing(Path(source).expanduser()), None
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
    if path.is_dir() and options.labels:
        warn_of_labels_in_notes(path, report)
    if path.is_dir() and (layout := _layout_of(path, options, report)):
        return FileDataSet(layout, report), None
    name = path.resolve().name if path.is_dir() else Source(path).stem
    return _loose(Layout(path, [Bundle({"recording": name}, [(path, None)])], options), report)


def _existing(path: Path, remedy: str = " Give a file, a recording folder or a data set folder.") -> Path:
    if not path.exists():
        raise HiarError(f"{path}: does not exist.{remedy}")
    return path


def _in_memory(source: Any, options: Options) -> Layout:
    paths, data = [], {}
    for name, item in source.items() if isinstance(source, Mapping) else [("sensor", source)]:
        if isinstance(item, str | os.PathLike):
            paths.append((Path(item), None))
            options |= Options(names={str(name): str(item)})
        elif item is None or not str(name).strip():
            raise HiarError(f"{name!r}: there is nothing to read. Give a path, a DataFrame or an array.")
        else:
            data[str(name)] = item
    return Layout(None, [Bundle({"recording": "recording"}, paths, data, are_files=True)], options)


def _loose(layout: Layout, report: Reporter) -> tuple[FileDataSet, str | None]:
    """A file, a folder of files or data in memory, which is read to see how many recordings it holds."""
    (bundle,), root = layout.bundles, layout.root
    contents = read_files(bundle.inputs(report, layout.options), layout.options)
    if not any(file.blocks and not file.housekeeping for file in contents.files):
        raise _no_samples(layout, contents)
    is_lone = not contents.has_several_recordings
    if root and root.is_file():
        beside = label_files_in(
            root.parent, layout.options, {root.name}, Source(root).stem if is_lone else ""
        )
        layout = replace(layout, label_files=beside)
    dataset = FileDataSet(replace(layout, is_lone=is_lone), report, contents)
    return dataset, dataset.names[0] if is_lone else None


def _no_samples(layout: Layout, contents: RecordingFiles) -> HiarError:
    root, remedy = layout.root, "Give a sensor's file, a recording folder or a data set folder."
    if contents.empty:
        return contents.empty[0]
    if contents.labels:
        error = OnlyLabels(f"{root or 'The data'}: has labels but no samples. {remedy}")
        error.labels = tuple(contents.labels)
        return error
    for path in islice(root.rglob("[!.]*"), _MOST_FILES) if root else ():
        relative = path.relative_to(str(root)).as_posix()
        if path.is_file() and not path.suffix:
            remedy = f"Files such as {relative!r} need a suffix that says what they are: add .csv to text."
        elif relative.count("/") > 2 and is_wanted(relative):
            remedy = f"Files such as {relative!r} lie too deep for one recording: describe them in `paths`."
            break
    return HiarError(f"{root or 'The data'}: has no sensor files that hiar reads. {remedy}")


def _layout_of(root: Path, options: Options, report: Reporter) -> Layout | None:
    """None for a folder that holds the files of one recording, or tables of several."""
    if options.paths not in ((), ("none",)):
        return by_patterns(root, options, report)
    whole = replace(options, split=False, listed=True, paths=())
    if listing := own_file(root, "recordings.csv"):
        rows = read_listing(Source(listing, report=report), options.of(listing.name).encoding)
        taken = {path.name for path, _ in rows.values()}
        bundles = [Bundle(row, [(path, None)]) for path, row in rows.values()]
        return Layout(root, bundles, whole, label_files_in(root, options, taken))
    found = list(islice(files_below(root, root), _MOST_FILES))
    found = found or list(islice(files_below(root, root, _TEXT_SUFFIXES), _MOST_FILES))
    if not options.paths and (bundles := clip_folders(root, found)):
        return Layout(root, bundles, options)
    label_files = find_label_files(root, found, options)
    samples = list(filterfalse(set(label_files).__contains__, found))
    near = labels_near(root, label_files, samples)
    guess = None if options.paths else guess_paths(root, samples, near, options)
    if guess and guess.is_sure:
        return _as_guessed(root, guess, options, report)
    folders = sorted({path.partition("/")[0] for path in samples})
    if guess and not guess.failure:
        remedy, setting = f" If its names say more, set `paths` to {guess.quoted}.", {"paths": guess.pattern}
    else:
        remedy, setting = "", {}
    if len(folders) < 2 or any("/" not in path for path in samples):
        if setting:
            reason = f"is read as one recording, with each file as a sensor.{remedy} If not, set it to none."
            report(str(root), reason, setting=setting)
        return None
    reason = f"has no recordings.csv, so each of its folders is taken as a recording.{remedy}"
    report(str(root), reason, setting=setting)
    bundles = [Bundle({"recording": x, "subject": UNKNOWN_SUBJECT}, [(root / x, None)]) for x in folders]
    return Layout(root, bundles, whole, label_files_in(root, options, set(folders)), is_guessed=True)


def _as_guessed(root: Path, guess: Guess, options: Options, report: Reporter) -> Layout:
    if guess.failure and guess.failure.misleads and options.labels:
        reason = f"looks like a study, but hiar cannot tell what its paths mean. Read as {guess.quoted}, "
        raise HiarError(reason + guess.failure.reason, place=root, code=Code.LAYOUT)
    reason = (
        f"looks like a study, and is read as one. To confirm or correct that, set `paths` to {guess.quoted}."
    )
    if guess.unknown:
        reason += (
            f" Nothing shows what {guess.unknown!r} is. In place of {{group}}, write {{label}} if it is a "
            "class, or {subject} if it is a person."
        )
    report(str(root), reason, setting={"paths": guess.pattern})
    return replace(by_patterns(root, replace(options, paths=(guess.pattern,)), report), is_guessed=True)


def _as_member(path: Path, given: Options, report: Reporter) -> tuple[FileDataSet, str | None] | None:
    """A file or a folder as part of the data set around it, with that one's settings and labels."""
    path = Path(os.path.normpath(path.absolute()))
    if given.paths or (path.is_dir() and own_file(path, "recordings.csv")):
        return None
    if path.is_dir() and own_file(path.parent, "recordings.csv"):
        around, _ = _open(path.parent, given, report)
        return (around, path.name) if path.name in around.names else None
    folders = [path, *path.parents[:_HIGHEST_ROOT]]
    config = next(filter(None, (own_file(folder, *_CONFIGS) for folder in folders)), None)
    if config is None or config.parent == path:
        return None
    options = given
    with suppress(HiarError):  # A broken file in some folder above may have nothing to do with what is read.
        options = Options.load(config) | given
    if not options.paths or not (layout := by_patterns(config.parent, options, report, within=path)).bundles:
        return None
    dataset = FileDataSet(layout, report)
    return dataset, dataset.names[0] if len(dataset.names) == 1 else None
