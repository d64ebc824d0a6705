"""The recordings in a table that holds several."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hiar.io import limits
from hiar.io.file_contents import Whose
from hiar.io.sources import Source
from hiar.io.tables.categories import SHORTEST_RUN_ROWS, Categories, Codes, changes, filled_down


@dataclass(frozen=True)
class RecordingKey:
    """One recording of a table. `file_contents.SampleBlock` describes the attributes."""

    whose: Whose = ()
    repeat: int = 0


def find_recordings(
    columns: Mapping[str, Categories], source: Source, join_repeats: bool
) -> tuple[list[RecordingKey], Codes | None]:
    """The table's recordings, and the index of each row's if there are several.

    Args:
        columns: By role, such as `subject` or `trial`. A change in any of them begins a recording.
        join_repeats: Whether all rows with the same values are one recording, wherever they stand.
    """
    codes = {role: filled_down(column.codes) for role, column in columns.items() if len(column.names) > 1}
    for role, own in codes.items():
        named = np.count_nonzero(columns[role].codes)
        # A spreadsheet may well give each name in its first row only.
        if 2 * (len(changes(own)) + 1) < named < len(own) - SHORTEST_RUN_ROWS:
            source.warn(
                f"{len(own) - named} rows name no {role}, so they get the one above. If not, fill it in."
            )
    if not codes:
        return [RecordingKey()], None
    if all(len(columns[role].names) == 2 for role in codes):
        return [RecordingKey(tuple((role, columns[role].names[1]) for role in codes))], None
    rows = len(next(iter(codes.values())))
    starts = np.unique(np.concatenate([[0], *map(changes, codes.values())]))
    keys = np.column_stack([own[starts] for own in codes.values()])
    order = np.arange(len(starts))
    if join_repeats or rows < SHORTEST_RUN_ROWS * len(starts):
        _, firsts, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        keys, order = keys[np.sort(firsts)], np.argsort(np.argsort(firsts))[inverse.ravel()]
    if len(keys) > limits.RECORDINGS or len(keys) > max(rows / 2, 1):
        raise source.error(
            f"its columns {', '.join(codes)} make {len(keys)} recordings of {rows} rows (the limit is "
            f"{limits.RECORDINGS}). Name the right ones in `subject_column` and `session_column`, or set "
            "those to none."
        )
    names = {role: columns[role].names for role in codes}
    found, seen = [], Counter[Whose]()
    for key in keys.tolist():
        whose = tuple((role, names[role][code]) for role, code in zip(codes, key, strict=True))
        found.append(RecordingKey(whose, seen[whose]))
        seen[whose] += 1
    if len(found) == 1:
        return found, None
    return found, np.repeat(order.astype(np.uint32), np.diff(starts, append=rows))
