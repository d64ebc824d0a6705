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
    labels: Sequence[RawLabel],
    options: Options,
    survey: Survey,
    where: str,
    report: Reporter,
) -> Recording:
    """The recording that `row` names.

    Args:
        labels: Its labels from outside its own files.
        survey: Gives what the rest of the data set shows of a sensor's unit.
        where: The place that warnings about a sensor name.
    """
    name = row["recording"]
    for error in found.empty:
        report.left_out(error)
    origin, blocks = align([*found.sensors, *found.housekeeping] if found.sensors else [], options)
    signals = without_zero_rows(
        found.sensors, {x.name: to_signal(x, survey, where, options.reader_version) for x in found.sensors}
    )
    zones = (options.of(x.name, *x.aliases).timezone for x in found.sensors)
    zone = next(filter(None, zones), None) if options.sets("timezone") else None
    recording = Recording(name, signals, row.get("subject", ""), (), row, origin, zone)
    labels = [
        *labels,
        *_of_recording(found.labels, name),
        *(label for block in blocks for label in block.labels),
    ]
    if not labels or not blocks:
        return recording
    _check_one_source(blocks)
    label_zone = options.of(labels[0].source.filename).timezone if options.sets("timezone") else None
    labels = with_class_names(labels, options.label_names)
    return replace(
        recording, labels=place(labels, recording, label_zone, options.label_offsets_s.get(name, 0.0))
    )


def _check_one_source(blocks: Sequence[SampleBlock]) -> None:
    """Two devices that each noted the labels seldom agree on when they change."""
    labelled = [block for block in blocks if block.labels]
    for first, second in itertools.pairwise(labelled):
        ours, theirs = ([label.start[0] + label.shift_s for label in x.labels[1:]] for x in (first, second))
        alike = first.source != second.source and first.roles.labels == second.roles.labels
        if alike and (len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=0, atol=0.01)):
            second.source.warn(
                f"has labels, as {first.source.filename!r} has, at other times. Both are used. To use one "
                "file's, set `label_column` to none for the other."
            )


def _of_recording(labels: list[RawLabel], name: str) -> list[RawLabel]:
    """A label file in a recording's folder may cover other recordings too."""
    by_file: dict[Source, list[RawLabel]] = defaultdict(list)
    for label in labels:
        by_file[label.source].append(label)
    kept = []
    for source, own in by_file.items():
        names = {label.recording for label in own}
        chosen = min(names) if len(names) == 1 else Lookup(names).get(name)
        if chosen is None:
            source.warn(f"has labels of several recordings, but none of {name!r}. It is left out.")
        kept += [label for label in own if label.recording == chosen]
    return kept
