"""The ways in which a study's files lie, each turned into a list of the files that are read together."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from hiar.errors import HiarError
from hiar.io import limits
from hiar.io.formats.numpy_files import is_read_with_another
from hiar.io.names import SHORT, kind_of, words_of
from hiar.io.patterns import LABEL_FIELDS, Pattern, Values
from hiar.io.settings import Options
from hiar.io.sources import Reporter, Source, expand, is_wanted, list_files
from hiar.recordings.contents import Input
from hiar.recordings.listing import LABEL_FOLDER
from hiar.studies.dataset import distinct
from hiar.studies.label_files import find_label_files, labels_near

SENSOR_FIELDS = ("device", "sensor")
_DEEPEST = 12
# Tables that describe a study, and hold no samples.
_ABOUT_THE_STUDY = re.compile(
    r"(recordings|subjects|participants|users|demographics|(activity|label|class)[-_ ]?(key|map|names)"
    r"|(\w+[-_ ])?(subjects?|participants?|users?)[-_ ]?(info|list))\.\w+",
    re.I,
)


@dataclass(frozen=True)
class Bundle:
    """Files that are read together: those of one recording, or tables that hold several.

    Attributes:
        row: The recording's name, and what else is known of it, as in a row of `recordings.csv`.
        paths: Files or folders, each with what its sensors are named after if that is not the file's stem.
        data: DataFrames and arrays, by name.
        labels: The labels that its path gives, by the pattern's field.
        are_files: Whether `paths` are known to be files, which spares looking.
    """

    row: dict[str, str]
    paths: Sequence[tuple[Path, str | None]] = ()
    data: Mapping[str, Any] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    are_files: bool = False

    def files(self) -> list[tuple[Path, str | None]]:
        if self.are_files:
            return list(self.paths)
        return [(file, stem) for path, stem in self.paths for file in list_files(path)]

    def inputs(self, report: Reporter, options: Options) -> list[Input]:
        found = [
            Input(source, None, None if source.member else stem)
            for file, stem in self.files()
            for source in expand(file, report)
        ]
        in_memory = ((Source(Path(name), report=report, in_memory=True), x) for name, x in self.data.items())
        return found + [Input(source, data) for source, data in in_memory]


@dataclass(frozen=True)
class Layout:
    """Which files make a data set, and how they are read.

    Attributes:
        root: The folder or the table, or None for data in memory.
        label_files: Those that are in no bundle, and must be matched to the recordings.
        is_guessed: Whether hiar chose the layout. A result that looks wrong is then an error.
        is_lone: Whether it is one recording that lies in no study.
        part_of: The folder of the study, if `root` is only a file or a folder in that.
        other_paths: The files of all that study's recordings, by name, so that their labels go to no other.
    """

    root: Path | None
    bundles: Sequence[Bundle]
    options: Options
    label_files: Sequence[Path] = ()
    is_guessed: bool = False
    is_lone: bool = False
    part_of: Path | None = None
    other_paths: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def is_part(self) -> bool:
        """Whether the label files and the settings may cover other recordings too."""
        return self.is_lone or self.part_of is not None

    @cached_property
    def folder(self) -> Path:
        """Where its label files and its `dataset.yaml` lie."""
        root = self.part_of or self.root or Path()
        return root if root.is_dir() else root.parent

    def relative(self, path: Path) -> str:
        return str(path).removeprefix(f"{self.folder}{os.sep}").replace(os.sep, "/")


def by_patterns(root: Path, options: Options, report: Reporter, within: Path | None = None) -> Layout:
    """The files under `root`, or under `within` inside it, by the recording that `paths` gives each."""
    suffixes = tuple(filter(None, (Path(re.sub(r".*[}*]", "name", x)).suffix.lower() for x in options.paths)))
    found = list(files_below(root, root, suffixes))
    label_files = find_label_files(root, found, options)
    fitted = bundles_of(root, found, options.paths, report, label_files)
    bundled = {relative for _, relatives in fitted for relative in relatives}
    loose = labels_near(root, (x for x in label_files if x not in bundled), bundled)
    if within:
        cut = (replace(x, paths=[own for own in x.paths if own[0].is_relative_to(within)]) for x, _ in fitted)
        others = {bundle.row["recording"]: relatives for bundle, relatives in fitted}
        return Layout(within, [x for x in cut if x.paths], options, loose, part_of=root, other_paths=others)
    if not fitted:
        have = f"such as {found[len(found) // 2]!r}" if found else "none that hiar reads"
        raise HiarError(
            f"{root}: no file fits `paths` ({', '.join(options.paths)}). Its files are {have}. Run `hiar "
            "inspect` on it with no `paths` for a pattern that fits."
        )
    kept = set(loose)
    if strays := [x for x in found if x not in bundled and root / x not in kept]:
        report(
            str(root), f"{strays[0]!r} does not fit `paths` ({len(strays)} in all). Such files are left out."
        )
    return Layout(root, [bundle for bundle, _ in fitted], options, loose)


def bundles_of(
    root: Path,
    relatives: Sequence[str],
    patterns: Sequence[str],
    report: Reporter,
    label_files: Iterable[str] = (),
) -> list[tuple[Bundle, list[str]]]:
    """The bundles that `patterns` make, each with its files. Label files alone make none."""
    labelling, left = set(label_files), list(relatives)
    fitted: dict[str, tuple[Values, str | None]] = {}
    for text in patterns:
        name = text.replace("\\", "/").rstrip("/").rpartition("/")[2]
        fixed = re.sub(r"\{[^{}]*\}|\*", "", name)
        ending = r"(?:\.(?:gz|bz2|xz))?" if "." in fixed else r"(?:\.[a-z][a-z0-9]*){0,2}"
        pattern = Pattern(text, f"{root}: `paths`", rf"(?:{ending}|(?P<_inside>/.+))")
        found = pattern.fit((x for x in left if x not in labelling), lambda said: report(str(root), said))
        found |= pattern.fit(filter(labelling.__contains__, left), lambda _: None)
        for relative, values in found.items():
            names_the_file = not values.pop("_inside") and fixed != name
            fitted[relative] = values, _sensor_stem(relative, values, fixed if names_the_file else None)
        left = [x for x in left if x not in found]
    groups: dict[frozenset[tuple[str, str]], tuple[Values, list[str]]] = {}
    for relative in filter(fitted.__contains__, relatives):
        values = fitted[relative][0]
        facts = {
            k: v for k, v in values.items() if k not in SENSOR_FIELDS and not re.fullmatch(r"ignore\d+", k)
        }
        groups.setdefault(frozenset(facts.items()), (facts, []))[1].append(relative)
    kept = [(facts, files) for facts, files in groups.values() if not labelling.issuperset(files)]
    names = distinct(name_of(facts.values()) or root.resolve().name for facts, _ in kept)
    return [
        (
            Bundle(
                {k: v for k, v in facts.items() if not k.isdigit()} | {"recording": name},
                [(root / relative, fitted[relative][1]) for relative in files],
                labels={k: v for k, v in facts.items() if k in LABEL_FIELDS},
                are_files=True,
            ),
            files,
        )
        for name, (facts, files) in zip(names, kept, strict=True)
    ]


def _sensor_stem(relative: str, values: Values, fixed: str | None) -> str | None:
    """What a file's sensors are named after. `fixed` is the text around any fields in its name."""
    named = [values[field] for field in SENSOR_FIELDS if field in values]
    if fixed is None:
        return "_".join((*named, Source(Path(relative)).stem)) if named else None
    # The fixed words of a name such as data_{subject}_accel.txt may say which sensor it holds.
    if kind_of(words_of(fixed := fixed.partition(".")[0])) in SHORT:
        named.append("_".join(re.findall(r"[^\W_]+", fixed)))
    return "_".join(named)


def files_below(folder: Path, root: Path, suffixes: tuple[str, ...] = ()) -> Iterator[str]:
    """The files under `folder` that may hold samples or labels, in order, as paths from `root`.

    `suffixes` count as well as those of the known formats.
    """
    count, start = 0, folder.relative_to(root).as_posix()
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        inside = f"{start}{parent[len(str(folder)) :]}/".replace(os.sep, "/").removeprefix("./")
        wanted = [name for name in subfolders if not name.startswith((".", "__"))]
        subfolders[:] = sorted(wanted, key=_natural) if inside.count("/") < _DEEPEST else []
        for name in sorted(names, key=lambda name: (_natural(name), name)):
            is_extra = name.endswith(".npy") and is_read_with_another(Source(Path(parent, name)))
            if not is_extra and _is_data_file(f"/{inside}{name}", suffixes):
                yield f"{inside}{name}"
        if (count := count + len(names) + len(subfolders)) > limits.RECORDINGS:
            raise HiarError(
                f"{folder}: has more than the limit of {limits.RECORDINGS} files. Give a folder inside it."
            )


def label_files_in(folder: Path, options: Options, taken: set[str], stem: str = "") -> list[Path]:
    """The label files in a folder and in its folder of labels, but for those `taken`. All have `stem`."""
    found: list[str] = []
    has_stem = re.compile(rf"(?<![^\W_]){re.escape(stem)}(?![^\W_])" if stem else "").search
    can_list = options.labels and os.access(folder, os.R_OK)
    for name in sorted({*os.listdir(folder)} - taken) if can_list else ():  # noqa: PTH208 - it is quicker
        if LABEL_FOLDER.fullmatch(name):
            found += filter(has_stem, files_below(folder / name, folder))
        elif has_stem(name) and _is_data_file(f"/{name}") and (folder / name).is_file():
            found.append(name)
    return [folder / x for x in find_label_files(folder, found, options)]


def _is_data_file(relative: str, suffixes: tuple[str, ...] = ()) -> bool:
    return is_wanted(relative, suffixes) and not _ABOUT_THE_STUDY.fullmatch(relative.rpartition("/")[2])


def _natural(name: str) -> list[str | int]:
    """A key that sorts p2 before p10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]{1,18})", name))]


def name_of(values: Iterable[str]) -> str:
    """A recording's name from what is known of it. It is safe as the name of a file."""
    joined = "_".join(filter(None, (x.strip("/") for x in values)))
    return re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", joined).lstrip(".")
