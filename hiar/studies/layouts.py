"""The ways to hold a study, each as a list of the files that are read together."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hiar.errors import HiarError
from hiar.io.settings import Options
from hiar.io.sources import Reporter, Source, expand, list_files
from hiar.recordings.contents import Input
from hiar.recordings.listing import candidates, read_listing
from hiar.recordings.recording import UNKNOWN_SUBJECT
from hiar.studies.patterns import LABEL_FIELDS, Match, Pattern, files_below, first_match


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

    def inputs(self, report: Reporter) -> list[Input]:
        found = [
            Input(source, None, None if source.member else stem)
            for file, stem in self.files()
            for source in expand(file, report)
        ]
        in_memory = ((Source(Path(name), report=report, in_memory=True), x) for name, x in self.data.items())
        return found + [Input(source, data) for source, data in in_memory]


def listed(listing: Path, options: Options, report: Reporter) -> list[Bundle]:
    """The recordings in a `recordings.csv`."""
    rows = read_listing(Source(listing, report=report), options.of(listing.name).encoding)
    return [Bundle(row, [(path, None)]) for path, row in rows.values()]


def subfolders(root: Path) -> list[Bundle]:
    """Each folder as a recording."""
    folders = [path for path in candidates(root).values() if path.is_dir() and any(files_below(path, root))]
    return [Bundle({"recording": path.name, "subject": UNKNOWN_SUBJECT}, [(path, None)]) for path in folders]


def by_patterns(
    root: Path, texts: Sequence[str], report: Reporter, within: Path | None = None
) -> list[Bundle]:
    """The files under `root`, or under `within` inside it, by the recording that `paths` gives each."""
    patterns = [Pattern(text, str(root)) for text in texts]
    groups: dict[frozenset[tuple[str, str]], list[tuple[str, Match]]] = {}
    others = []
    for relative in files_below(within or root, root, tuple(x.suffix for x in patterns if x.suffix)):
        if match := first_match(patterns, relative):
            groups.setdefault(frozenset(match.facts), []).append((relative, match))
        else:
            others.append(relative)
    if not groups and within is None:
        have = f"such as {others[len(others) // 2]!r}" if others else "none that hiar reads"
        raise HiarError(
            f"{root}: no file fits `paths` ({', '.join(texts)}). Its files are {have}. Run `hiar inspect` on "
            "it with no `paths` for a pattern that fits."
        )
    if others and groups:
        report(
            str(root), f"{others[0]!r} does not fit `paths` ({len(others)} in all). Such files are left out."
        )
    facts = [dict(files[0][1].facts) for files in groups.values()]
    names = distinct(name_of(own.values()) or root.resolve().name for own in facts)
    return [
        Bundle(
            {k: v for k, v in own.items() if not k.isdigit()} | {"recording": name},
            [(root / relative, match.stem) for relative, match in files],
            labels={k: v for k, v in own.items() if k in LABEL_FIELDS},
            are_files=True,
        )
        for name, own, files in zip(names, facts, groups.values(), strict=True)
    ]


def name_of(values: Iterable[str]) -> str:
    """A recording's name from what is known of it. It is safe as the name of a file."""
    return re.sub(
        r'[\x00-\x1f/\\:*?"<>|]', "_", "_".join(filter(None, (x.strip("/") for x in values)))
    ).lstrip(".")


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with -2, -3 and so on after those that came before."""
    taken: dict[str, int] = {}
    for name in names:
        chosen = name
        while chosen in taken:
            taken[name] += 1
            chosen = f"{name}-{taken[name]}"
        taken[chosen] = 1
    return list(taken)
