"""Timelines as files for labelling tools, so that people correct the model's labels where they label."""

import re
from collections.abc import Sequence
from pathlib import Path

from hiar.data.spec import Spec
from hiar.errors import HiarError
from hiar.io.signal import Label
from hiar.recordings.recording import Recording
from hiar.timelines.timeline import Timeline
from hiar.timelines.tool_files import TOOLS, write_labels

_NOT_IN_FILE_NAMES = re.compile(r'[\x00-\x1f<>:"/\\|?*]|^\.')


def label_paths(recordings: Sequence[str], out: Path, tool: str) -> dict[str, Path]:
    """Where each recording's file goes: `out` if that has a suffix, or else into the folder `out`.

    A file that exists may hold someone's corrections, so it is refused.
    """
    suffix = TOOLS[tool].suffix
    paths = {name: out / f"{_NOT_IN_FILE_NAMES.sub('_', name)}{suffix}" for name in recordings}
    if out.suffix and not out.is_dir():
        if len(recordings) > 1:
            raise HiarError(
                f"{out}: can hold one recording, and there are {len(recordings)}. Name a folder instead, "
                f"such as {out.with_suffix('')}."
            )
        paths = dict.fromkeys(recordings, out)
    owners: dict[str, str] = {}
    for name, path in paths.items():
        if path.exists():
            raise HiarError(f"{path}: exists, and may hold corrections. Delete it, or choose another place.")
        if (other := owners.setdefault(path.name.casefold(), name)) != name:
            raise HiarError(f"{path}: would be the file of both {other!r} and {name!r}. Rename one of them.")
    return paths


def write_timeline(timeline: Timeline, recording: Recording, spec: Spec, path: Path, tool: str) -> None:
    """Label Studio also gets the recording's signals to draw, and all the model's classes to choose from."""
    labels = [Label(x.level, x.label, x.start_s, x.end_s) for x in timeline.segments]
    write_labels(labels, path, tool, timeline.recording, recording.signals, spec.classes)
