"""Named sensors and labels to a recording."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hiar.io.file_contents import RawLabel, SampleBlock
from hiar.io.settings import Options
from hiar.io.sources import Reporter, Source
from hiar.recordings.align import align
from hiar.recordings.gather import Gathered
from hiar.recordings.labelling import place, with_class_names
from hiar.recordings.listing import Lookup
from hiar.recordings.recording import Recording
from hiar.recordings.scaling import Survey, to_signal
from hiar.recordings.silence import without_zero_rows


def assemble(
    row: Mapping[str, str],
    found: Gathered,
    marks: Sequence[RawLabel],
    options: Options,
    survey: Survey,
    where: str,
    report: Reporter,
) -> Recording:
    """The recording that `row` names.

    Args:
        marks: Its labels from outside its own files.
        survey: Gives what the rest of the data set shows of a sensor's unit.
        where: The place that warnings about a sensor name.
    """
    name = row["recording"]
    for error in found.empty:
        report.left_out(error)
    origin, strips = align([*found.sensors, *found.housekeeping] if found.sensors else [], options)
    signals = without_zero_rows(
        found.sensors, {x.name: to_signal(x, survey, where, options.reader_version) for x in found.sensors}
    )
    zones = (options.of(x.name, *x.aliases).timezone for x in found.sensors)
    zone = next(filter(None, zones), None) if options.sets("timezone") else None
    recording = Recording(name, signals, row.get("subject", ""), (), row, origin, zone)
    marks = [*marks, *_of_recording(found.marks, name), *(mark for strip in strips for mark in strip.marks)]
    if not marks or not strips:
        return recording
    _check_one_source(strips)
    label_zone = options.of(marks[0].source.filename).timezone if options.sets("timezone") else None
    marks = with_class_names(marks, options.label_names)
    return replace(
        recording, labels=place(marks, recording, label_zone, options.label_offsets_s.get(name, 0.0))
    )


def _check_one_source(strips: Sequence[SampleBlock]) -> None:
    """Two devices that each noted the labels seldom agree on when they change."""
    labelled = [strip for strip in strips if strip.marks]
    for first, second in itertools.pairwise(labelled):
        ours, theirs = ([mark.start[0] + mark.shift_s for mark in x.marks[1:]] for x in (first, second))
        alike = first.source != second.source and first.roles.labels == second.roles.labels
        if alike and (len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=0, atol=0.01)):
            second.source.warn(
                f"has labels, as {first.source.filename!r} has, at other times. Both are used. To use one "
                "file's, set `label_column` to none for the other."
            )


def _of_recording(marks: list[RawLabel], name: str) -> list[RawLabel]:
    """A label file in a recording's folder may cover other recordings too."""
    by_file: dict[Source, list[RawLabel]] = defaultdict(list)
    for mark in marks:
        by_file[mark.source].append(mark)
    kept = []
    for source, own in by_file.items():
        names = {mark.recording for mark in own}
        chosen = min(names) if len(names) == 1 else Lookup(names).get(name)
        if chosen is None:
            source.warn(f"has labels of several recordings, but none of {name!r}. It is left out.")
        kept += [mark for mark in own if mark.recording == chosen]
    return kept
