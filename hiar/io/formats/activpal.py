"""The raw CSV exports of an activPAL: a spreadsheet's date, perhaps the sample's index, and three axes.

Nothing in them names the device, so it is known by their shape and by the gravity that the counts show.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hiar.io.clocks.stamps import Device
from hiar.io.formats.registry import Contents, Format, Request
from hiar.io.tables.table import Batch, Table


@dataclass(frozen=True)
class _Model:
    name: str
    largest_count: int
    zero: float
    counts_per_g: float


_MODELS = (_Model("activPAL3", 255, 127, 63), _Model("activPAL4", 1023, 513.5, 127.375))
_DAYS = (36_526, 70_000)  # since 1900: the years 2000 to 2091
_WITH_INDEX = ["time", "index", "x", "y", "z"]
_HEADERS = (["", "", "", ""], ["time", "x", "y", "z"], _WITH_INDEX)
_TIME, _INDEX = 0, 1
_SAMPLE_BYTES = 20


def _names(table: Table) -> list[str]:
    """Without the empty column that a delimiter at the end of each row makes."""
    names = [name.lower() for name in table.names]
    return names[:-1] if table.types[-1] == "empty" else names


def _has_its_shape(table: Table) -> bool:
    days = table.numbers(_TIME) if _names(table) in _HEADERS else []
    if len(days) < 2 or not _DAYS[0] < days[0] < days[-1] < min(days[0] + 1, _DAYS[1]):
        return False
    # A clock in seconds or milliseconds may have such values too, but not steps as small as these.
    samples = np.diff(table.numbers(_INDEX)) if _names(table) == _WITH_INDEX else np.ones(1)
    return bool(np.diff(days).min() <= max(samples.min(initial=1e6), 1) / 86_400 and len(samples))


def _model(table: Table) -> _Model | None:
    """None for a table of another device, and for an export in g."""
    if not _has_its_shape(table):
        return None
    names = _names(table)
    columns = [table.numbers(i) for i in range(len(names) - 3, len(names))]
    if not (rows := min(map(len, columns))):
        return None
    counts = np.array([column[:rows] for column in columns])
    for model in _MODELS:
        gravity = np.median(np.linalg.norm(counts - model.zero, axis=0)) / model.counts_per_g
        if np.isin(counts, np.arange(model.largest_count + 1)).all() and 0.5 < gravity < 1.5:
            return model
    return None


def _read(table: Table, request: Request) -> Contents:
    settings, model = request.settings, _model(table)
    if settings.kind == "other" or settings.columns:
        return request.samples(table)
    has_index = _names(table) == _WITH_INDEX
    names = ["time", *["-"] * has_index, "acc x", "acc y", "acc z", "-"]
    table = replace(table, names=names[: len(table.names)])
    device = Device(units={"accelerometer": f"1/{model.counts_per_g:g} g"} if model else {}, time_unit="days")
    contents = request.samples(_uncompressed(table) if has_index else table, device)
    if model is None:
        return contents
    for sensor in (sensor for block in contents.blocks for sensor in block.sensors):
        sensor.zero = model.zero
    if not settings.unit:
        table.source.warn(
            f"looks like an {model.name}'s raw export, so its counts are taken as {model.counts_per_g:g} to "
            f"a g, with zero at {model.zero:g}. Set `unit` and `zero_level` to confirm or correct that."
        )
    return contents


def _uncompressed(table: Table) -> Table:
    """A compressed export omits the samples that equal the one before. Its index shows how many."""

    def batches(numeric: Sequence[int], text: Sequence[int], skip: int) -> Iterator[Batch]:
        held: Batch = {}
        samples = 0
        for batch in table.batches([*numeric, _INDEX], text, skip):
            # How long a batch's last row lasts shows only in the next batch.
            rows = {i: np.concatenate([held.get(i, []), column]) for i, column in batch.items()}
            held = {i: column[-1:] for i, column in rows.items()}
            repeats = np.nan_to_num(np.diff(rows.pop(_INDEX)), nan=1, posinf=1).clip(1)
            table.source.check_expansion((samples := samples + int(repeats.sum())) * _SAMPLE_BYTES)
            if len(repeats):
                filled = {i: np.repeat(column[:-1], repeats.astype(int)) for i, column in rows.items()}
                if _TIME in rows:
                    positions = np.r_[0, np.cumsum(repeats.astype(int))]
                    filled[_TIME] = np.interp(np.arange(positions[-1]), positions, rows[_TIME])
                yield filled
        if held:
            yield held

    return replace(table, batches=batches)


FORMATS = [
    Format(Table, lambda table: _model(table) is not None, _read, since=2),
    Format(Table, lambda table: _names(table) == _WITH_INDEX and _has_its_shape(table), _read, since=3),
]
