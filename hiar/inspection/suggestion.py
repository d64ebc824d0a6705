"""What a study looks like, and the `dataset.yaml` that would read it."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import yaml

from hiar.errors import Code, Diagnostic
from hiar.inspection.study import Seen
from hiar.io.file_contents import Roles, SampleBlock
from hiar.io.text import read_text
from hiar.studies.file_dataset import FileDataSet
from hiar.studies.folder import settings_file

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
    dataset: FileDataSet,
    recordings: Sequence[Seen],
    diagnostics: Sequence[Diagnostic],
    is_as_read: bool,
) -> Suggestion | None:
    """The settings that read `dataset` as it was read. None if they are on file already, or fail a check.

    Args:
        given: The settings from the command line. They are part of the suggestion, as are those on file.
        recordings, diagnostics: What reading all of `dataset` gave.
        is_as_read: Whether the path is read like this without the suggestion too.
    """
    config = settings_file(path)
    on_file = (yaml.load(read_text(config), yaml.BaseLoader) if config else None) or {}
    codes, patterns = {x.code for x in diagnostics}, [x for x in dataset.options.paths if x != "none"]
    is_stated = path.suffix.lower() in (".yaml", ".yml") or "paths" in on_file or dataset.options.listed
    if is_stated or dataset.layout.is_part or Code.LAYOUT in codes:
        return None
    stated, blocks = _merged(on_file, given), dataset.first_blocks()
    roles = next((block.roles for block in blocks if block.roles != Roles()), Roles())
    if roles.sessions == ("clip",):
        roles = Roles()  # An archive of clips has no columns to name.
    if not (patterns or roles.subject or roles.sessions):
        return None
    found: dict[str, Any] = {"paths": patterns[0] if len(patterns) == 1 else patterns} if patterns else {}
    found |= _from_columns(roles, stated)
    channels = max((facts.channels for recording in recordings[:1] for facts in recording.sensors), default=0)
    if channels >= _FAST_CHANNELS and any(x.setting == {"time_unit": "s"} for x in diagnostics):
        found["time_unit"] = "ms"
    for own in diagnostics:
        if own.code == Code.KIND_GUESSED or (own.code == Code.NO_LEVEL and not roles.labels):
            found = _merged(found, own.setting)
    if sensors := _one_source_of_labels(blocks):
        found = _merged(found, {"sensors": sensors})
    if (settings := _merged(found, stated)) == on_file:
        return None
    text = yaml.dump(settings, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=_LINE_CHARS)
    text += "".join(
        f"# {line}\n" for line in _open_questions(roles, settings, recordings, Code.NO_RATE in codes)
    )
    summary = f"It {'looks like' if is_as_read else 'may be'} {_described(patterns, roles)}."
    return Suggestion(summary, config or dataset.layout.folder / "dataset.yaml", text)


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


def _one_source_of_labels(blocks: Sequence[SampleBlock]) -> dict[str, Any]:
    """Where the files of several devices repeat a recording's labels, those of the first are enough."""
    labelled = [block for block in blocks if block.labels and not block.source.part]
    settings = {}
    for block in labelled[1:]:
        first, own = (re.split(r"([\W_]+)", x.source.filename) for x in (labelled[0], block))
        if first != own and len(first) == len(own) and block.roles.labels == labelled[0].roles.labels:
            # The words that the two names share are those of the recording.
            glob = ["*" if a == b and a.isalnum() else b for a, b in zip(first[:-1], own, strict=False)]
            settings["".join((*glob, own[-1]))] = {"label_column": "none"}
    return settings


def _open_questions(
    roles: Roles, stated: dict[str, Any], recordings: Sequence[Seen], lacks_rate: bool
) -> list[str]:
    """What the files cannot tell, as comments to fill in."""
    lines = []
    if lacks_rate:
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
    if not names and not roles.doubtful and "paths" in stated:
        lines += ["Nothing is taken to give labels. If a part of the paths does, write {label} in its place."]
    if not roles.subject and "{subject" not in str(stated.get("paths")):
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
