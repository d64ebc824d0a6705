"""What a study looks like, and the `dataset.yaml` that would read it."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import yaml

from hiar.errors import HiarError, collecting_warnings
from hiar.inspection.study import Seen
from hiar.io.file_contents import Roles, SampleBlock
from hiar.io.settings import Options
from hiar.io.text import read_text
from hiar.recordings.listing import own_file
from hiar.studies.folder import DataSet, open_dataset, settings_file
from hiar.studies.guess import guess_paths

_CODES_SHOWN = 4
_FAST_CHANNELS = 4  # So many plain channels are EMG or the like, whose stamps are not a second apart.
_LINE_CHARS = 110


@dataclass(frozen=True)
class Suggestion:
    """`summary` says what the study looks like, and `text` is to be saved as `path`."""

    summary: str
    path: Path
    text: str


class _Dumper(yaml.SafeDumper):
    """Every value of a `dataset.yaml` is read as text, so 50 and true need no quotes."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]


def suggest(
    path: Path,
    given: dict[str, Any],
    dataset: DataSet | None,
    recordings: Sequence[Seen],
    messages: Sequence[str],
) -> Suggestion | None:
    """None for one recording, and for a study whose layout is stated already.

    Args:
        given: The settings from the command line. They are part of the suggestion, as are those on file.
        dataset: What the path was read as, if that was a data set.
        messages: The errors and the warnings of reading it.
    """
    if path.suffix.lower() in (".yaml", ".yml") or path.name.lower() == "recordings.csv":
        return None
    config = settings_file(path)
    on_file = (yaml.load(read_text(config), yaml.BaseLoader) if config else None) or {}
    if "paths" in on_file or (dataset and dataset.is_part) or own_file(path, "recordings.csv"):
        return None
    stated = _merged(on_file, given)
    options = Options.parse(given, "settings")
    options = Options.load(config) | options if config else options
    found: dict[str, Any] = {}
    guess = guess_paths(path, options) if path.is_dir() and not options.paths else None
    patterns = list(guess.patterns if guess else options.paths)
    if guess:
        found["paths"] = patterns[0] if len(patterns) == 1 else patterns
    as_suggested = dataset if dataset and dataset.options.paths == tuple(patterns) else None
    strips = (
        as_suggested.first_strips() if as_suggested else _first_strips(path, given | found) if guess else []
    )
    roles = next((strip.roles for strip in strips if strip.roles != Roles()), Roles())
    if not found and not (dataset and (roles.subject or roles.sessions or options.paths)):
        return None
    found |= _from_columns(roles, stated)
    asks_for_level = not roles.labels and any("state no level" in message for message in messages)
    if "level" not in stated and (asks_for_level or any("{label}" in pattern for pattern in patterns)):
        found["level"] = "atomic"
    sensors = _one_source_of_labels(strips) | (_accelerometers(recordings, messages) if as_suggested else {})
    found |= {"sensors": sensors} if sensors else {}
    channels = max((facts.channels for recording in recordings[:1] for facts in recording.sensors), default=0)
    if channels >= _FAST_CHANNELS and any("They are taken as s," in message for message in messages):
        found["time_unit"] = "ms"
    if config and _merged(found, stated) == on_file:
        return None
    text = yaml.dump(
        _merged(found, stated),
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        width=_LINE_CHARS,
        default_flow_style=False,
    )
    text += "".join(
        f"# {line}\n" for line in _open_questions(roles, _merged(found, stated), recordings, messages)
    )
    folder = path if path.is_dir() else path.parent
    is_sure = as_suggested is not None
    summary = f"It {'looks like' if is_sure else 'may be'} {_described(patterns, roles)}."
    return Suggestion(summary, config or folder / "dataset.yaml", text)


def _first_strips(path: Path, settings: dict[str, Any]) -> list[SampleBlock]:
    try:
        with collecting_warnings():
            return open_dataset(path, **settings).first_strips()
    except HiarError:
        return []


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    both = [key for key in later if isinstance(later[key], dict) and isinstance(earlier.get(key), dict)]
    return earlier | later | {key: _merged(earlier[key], later[key]) for key in both}


def _from_columns(roles: Roles, stated: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if roles.subject:
        found["subject_column"] = roles.subject
    if sessions := _sessions(roles):
        found["session_column"] = sessions[0] if len(sessions) == 1 else sessions
    if roles.labels and "label_column" not in stated:
        found["tiers"] = dict(roles.labels)
    return found


def _sessions(roles: Roles) -> list[str]:
    return [*roles.sessions, *filter(None, [roles.restarts_at])]


def _accelerometers(recordings: Sequence[Seen], messages: Sequence[str]) -> dict[str, Any]:
    """Those that only their gravity showed to be such."""
    return {
        facts.name: {"kind": facts.kind}
        for facts in (recordings[0].sensors if recordings else ())
        if any(f"{facts.name!r} shows gravity in" in message for message in messages)
    }


def _one_source_of_labels(strips: Sequence[SampleBlock]) -> dict[str, Any]:
    """Where the files of several devices repeat a recording's labels, those of the first are enough."""
    labelled = [strip for strip in strips if strip.marks and not strip.source.part]
    settings = {}
    for strip in labelled[1:]:
        first, own = (re.split(r"([\W_]+)", x.source.filename) for x in (labelled[0], strip))
        if first != own and len(first) == len(own) and strip.roles.labels == labelled[0].roles.labels:
            # The words that the two names share are those of the recording.
            glob = ["*" if a == b and a.isalnum() else b for a, b in zip(first[:-1], own, strict=False)]
            settings["".join((*glob, own[-1]))] = {"label_column": "none"}
    return settings


def _open_questions(
    roles: Roles, stated: dict[str, Any], recordings: Sequence[Seen], messages: Sequence[str]
) -> list[str]:
    """What the files cannot tell, as comments to fill in."""
    lines = []
    if any("states no rate" in message for message in messages):
        lines += ["The files have no clock. Give their rate, and take the # away:", "rate_hz: 50"]
    names = sorted({label.name for recording in recordings for label in recording.labels})
    codes = sorted((name for name in names if name.lstrip("-").isdigit() or len(name) == 1), key=len)
    if codes and "label_names" not in stated:
        some = ", ".join(f"{code}: NAME" for code in codes[:_CODES_SHOWN] if code.isalnum())
        lines += [
            "The labels are codes. To name them, and any that mean no activity:",
            f"label_names: {{{some}}}",
            "no_activity: [CODE]",
        ]
    if roles.doubtful and "label_column" not in stated:
        question = f"The column {roles.doubtful[0]!r} looks like labels. If it is,"
        entry = f"{json.dumps(roles.doubtful[0], ensure_ascii=False)}: atomic"
        if "tiers" in stated:
            lines += [f"{question} add {entry} under `tiers`."]
        else:
            lines += [f"{question} take the # away:", f"tiers: {{{entry}}}"]
    if not roles.subject and "{subject}" not in str(stated.get("paths")):
        remedy = "write {subject} in its place" if "paths" in stated else "name it in `subject_column`"
        where = "a part of the paths" if "paths" in stated else "a column"
        lines += [f"Nothing is taken to name the subject. If {where} does, {remedy}."]
    return lines


def _described(patterns: Sequence[str], roles: Roles) -> str:
    parts = [
        f"a study whose paths carry the facts, as {' or '.join(patterns)}"
        if patterns
        else "a study in one table"
    ]
    if roles.subject:
        parts.append(f"The column {roles.subject!r} names the subject")
    if sessions := _sessions(roles):
        parts.append(f"A change of {' or '.join(map(repr, sessions))} begins a recording")
    if roles.labels:
        parts.append(f"The labels are in the column {' and '.join(repr(name) for name, _ in roles.labels)}")
    return ". ".join(parts)
