"""Which of a study's recordings and labels are used."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import accumulate
from typing import Any

from hiar.data.corpus import Corpus
from hiar.errors import HiarError
from hiar.recordings.recording import Summary

_MOST_LISTED = 30


def as_names(value: Any) -> list[str]:
    """A setting that holds names, from a list of them, one name, or several with commas between."""
    if value is None:
        return []
    names = value if isinstance(value, list | tuple | set) else str(value).split(",")
    return [text for name in names if (text := str(name).strip())]


def as_conditions(where: Mapping[str, Any] | None) -> dict[str, str | list[str]]:
    """`where`, with its values as text. A comma in a single value is part of that value."""
    return {
        str(column): as_names(value) if isinstance(value, list | tuple | set) else str(value)
        for column, value in (where or {}).items()
    }


def select(
    corpus: Corpus,
    where: Mapping[str, str | list[str]],
    exclude_subjects: Collection[str],
    exclude_recordings: Collection[str],
    exclude_classes: Collection[str],
) -> list[Summary]:
    """The recordings that are kept, less the excluded classes' labels. An unknown name is refused."""
    everything = summaries = corpus.summaries
    source = corpus.place("recordings.csv")
    places = {s.name: (s.name, *corpus.paths.get(s.name, ())) for s in everything}
    for column, wanted in where.items():
        allowed = [wanted] if isinstance(wanted, str) else wanted
        found = {value for s in everything if (value := _cell(s, column)) is not None}
        for value in allowed:
            if value not in found:
                remedy = f"Its values are: {_listed(found)}." if found else "It has no such column."
                raise HiarError(f"{source}: no recording has {column} = {value!r}. {remedy}")
        summaries = [s for s in summaries if _cell(s, column) in allowed]
    _check_known(exclude_subjects, {s.subject for s in everything}, "subject", "exclude_subjects", source)
    classes = {label.name for s in everything for label in s.labels}
    _check_known(exclude_classes, classes, "class", "exclude_classes", source)
    for pattern in exclude_recordings:
        if not any(_matches(places[s.name], pattern) for s in everything):
            raise HiarError(
                f"{source}: has no recording or folder {pattern!r}. Choose data.exclude_recordings from: "
                f"{_listed({s.name for s in everything})}."
            )
    kept = [
        replace(s, labels=tuple(x for x in s.labels if x.name not in exclude_classes))
        if exclude_classes
        else s
        for s in summaries
        if s.subject not in exclude_subjects
        and not any(_matches(places[s.name], x) for x in exclude_recordings)
    ]
    if everything and not kept:
        raise HiarError(
            f"{source}: data.where and the data.exclude settings leave no recording. Loosen them."
        )
    return kept


def _cell(summary: Summary, column: str) -> str | None:
    return {**summary.columns, "recording": summary.name, "subject": summary.subject}.get(column)


def _matches(places: Sequence[str], pattern: str) -> bool:
    """Whether a name, a folder or a pattern with `*` covers a recording's name or one of its paths."""
    pattern = pattern.replace("\\", "/").removeprefix("./").rstrip("/")
    enclosing = (x for place in places for x in accumulate(place.split("/"), "{}/{}".format))
    return any(x == pattern or fnmatchcase(x, pattern) for x in enclosing)


def _check_known(names: Collection[str], known: set[str], noun: str, setting: str, source: object) -> None:
    if unknown := [name for name in names if name not in known]:
        raise HiarError(
            f"{source}: has no {noun} {unknown[0]!r}. Choose data.{setting} from: {_listed(known)}."
        )


def _listed(names: Collection[str]) -> str:
    return ", ".join(sorted(names)[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
