"""A table's rows on their way to blocks of samples: put on a clock, parted by recording, and labelled."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.clocks import stamps
from hiar.io.clocks.dates import Dates
from hiar.io.clocks.ordering import repair, spread_bursts
from hiar.io.clocks.stamps import Device, Origin, Times
from hiar.io.file_contents import FileSensor, RawLabel, SampleBlock
from hiar.io.settings import Settings
from hiar.io.sources import Source
from hiar.io.tables.categories import Codes, changes

_PROBE_ROWS = 5000
_SHORTEST_BREAK_S = 1.0  # A label goes on through a shorter gap.
# The keys, among the columns of codes, of each row's recording and of its sensor.
RECORDING, SENSOR = -1, -2


class Rows:
    """Stamps, values and codes of text, row for row. `codes` are `(row, 1)`, by column."""

    def __init__(
        self, source: Source, settings: Settings, sensors: list[FileSensor], codes: dict[int, NDArray[Any]]
    ) -> None:
        self.source, self.settings, self.sensors, self.codes = source, settings, sensors, codes
        self.times: Times = np.zeros(0)
        self.origin = Origin()
        self.rate_hz: float | None = None

    @property
    def _arrays(self) -> list[NDArray[Any]]:
        return [*(sensor.values for sensor in self.sensors), *self.codes.values()]

    def _set(self, times: Times, arrays: list[NDArray[Any]]) -> None:
        self.times = times
        for sensor, array in zip(self.sensors, arrays, strict=False):
            sensor.values = array
        self.codes = dict(zip(self.codes, arrays[len(self.sensors) :], strict=True))

    def count_samples(self, device: Device) -> None:
        self.rate_hz = self.settings.rate_hz or device.rate_hz or 1.0
        self.times = np.arange(len(self.sensors[0].values), dtype=np.float64)
        self.times /= self.rate_hz
        self.origin = device.origin.in_zone(self.settings.timezone)
        if self.rate_hz > limits.RATE_HZ:
            raise self.source.error(f"states a rate over the limit of {limits.RATE_HZ} Hz. Set `rate_hz`.")

    def set_clock(self, dates: Dates | None, unit: str | None, device: Device, motion: bool) -> None:
        source, settings = self.source, self.settings
        if not dates:
            self._forget_blank_rows()
        if not (count := np.count_nonzero(timed := np.isfinite(self.times))):
            raise source.error("its time column is empty. Set `time_column` to none, and give `rate_hz`.")
        if dates:
            self.origin = stamps.from_dates(self.times, dates, source)
        if count < len(timed):
            if lost := np.count_nonzero(np.isfinite(self.sensors[0].values[~timed]).any(1)):
                source.warn(f"{lost} samples have no time stamp. They are left out.")
            times, *arrays = stamps.keep_rows([self.times, *self._arrays], timed)
            self._set(times, arrays)
        if not dates:
            self.origin = stamps.from_numbers(self.times, unit, device, motion, source, settings)
        self.origin = stamps.localise(self.times, self.origin, source, settings)

    def _forget_blank_rows(self) -> None:
        """A logger may fill unused rows with zeros, stamp and all. One such row at the top is a sample."""
        if np.count_nonzero(self.times[1:]) >= len(self.times) - 1:
            return
        rows = np.flatnonzero(self.times == 0)
        for sensor in self.sensors:
            rows = rows[~sensor.values[rows].any(1)]
        # Each recording or sensor of a table may well start with a stamp of 0 and values of 0.
        if np.count_nonzero(np.diff(rows) == 1) > len(rows) / 2 and SENSOR not in self.codes:
            self.source.warn(
                f"{len(rows)} rows have nothing but zeros, time stamp and all. They are left out."
            )
            self.times[rows] = np.nan
            for sensor in self.sensors:
                sensor.values[rows] = np.nan

    def some(self, sensors: list[FileSensor], rows: NDArray[np.bool_], labelled: bool) -> "Rows":
        codes = {i: codes[rows] for i, codes in self.codes.items() if labelled}
        part = Rows(self.source, self.settings, [replace(s, values=s.values[rows]) for s in sensors], codes)
        part.times, part.origin, part.rate_hz = self.times[rows], self.origin, self.rate_hz
        if self.rate_hz and len(part.times) > 1:
            part.rate_hz = None
        return part

    def by_recording(self) -> Iterator[tuple[int, "Rows"]]:
        """The rows of each recording, with its index."""
        if RECORDING not in self.codes:
            yield 0, self
            return
        indices = self.codes.pop(RECORDING)[:, 0]
        if (indices[1:] < indices[:-1]).any():
            order = np.argsort(indices, kind="stable")
            indices = indices[order]
            self._set(self.times[order], [array[order] for array in self._arrays])
        edges = [0, *changes(indices).tolist(), len(indices)]
        for start, stop in itertools.pairwise(edges):
            sensors = [replace(sensor, values=sensor.values[start:stop]) for sensor in self.sensors]
            part = Rows(
                self.source, self.settings, sensors, {i: c[start:stop] for i, c in self.codes.items()}
            )
            part.times, part.origin, part.rate_hz = self.times[start:stop], self.origin, self.rate_hz
            if self.rate_hz:
                part.times = np.arange(stop - start) / self.rate_hz
            yield int(indices[start]), part

    def by_rate(self) -> list["Rows"]:
        """The rows, with each slower sensor, whose cells are empty in most of them, on a clock of its own."""
        if len(self.sensors) == 1 or not any(
            np.count_nonzero(np.isnan(x.values[:_PROBE_ROWS])) for x in self.sensors
        ):
            return [self]
        sparse, dense = [], []
        for sensor in self.sensors:
            # Such empty cells are no missing samples: the sensor is slower than the table.
            some = _present(sensor.values[:_PROBE_ROWS])
            if np.count_nonzero(some[1:] > some[:-1]) > max(some.sum() / 4, 1):
                sparse.append(self.some([sensor], _present(sensor.values), False))
            else:
                dense.append(sensor)
        if not dense:
            sparse[0] = self.some(self.sensors[:1], _present(self.sensors[0].values), True)
        self.sensors = dense
        return [self, *sparse] if dense else sparse

    def sample_block(self, labels: dict[int, tuple[str, list[str]]], reader_version: int) -> SampleBlock:
        """`labels` gives the level of each label column, and its names by code."""
        source, settings, since = self.source, self.settings, 1
        if (rate_hz := self.rate_hz) is None:
            times, arrays, rate_hz = repair(self.times, self._arrays, self.origin.absolute, source, settings)
            self._set(times, arrays)
            if reader_version > 2 and (even_hz := spread_bursts(times, rate_hz, source, settings)):
                rate_hz, since = even_hz, 3
            if settings.rate_hz and self.origin.kind != "none" and not 0.9 < rate_hz / settings.rate_hz < 1.1:
                source.warn(
                    f"its time stamps give {rate_hz:.4g} Hz, not the {settings.rate_hz:g} Hz of `rate_hz`. "
                    "The stamps are used; to use the rate, set `time_column` to none."
                )
        block = SampleBlock(source, self.times, rate_hz, self.origin, self.sensors, since=since)
        for i, (level, names) in labels.items():
            if i in self.codes:
                block.labels += _runs(block, self.codes[i][:, 0], names, level)
        return block


def _present(values: NDArray[np.float32]) -> NDArray[np.bool_]:
    return np.asarray(~np.isnan(values).all(1))


def _runs(block: SampleBlock, codes: Codes, names: list[str], level: str) -> list[RawLabel]:
    """A label for each run of one value. A run ends at a gap."""
    times, period_s = block.time_s, 1 / block.rate_hz
    if stamps.steady_period(times) and (codes == codes[0]).all():
        whole = (float(times[0]),), (float(times[-1]) + period_s,)
        return [RawLabel(block.source, 0, "", level, names[codes[0]], *whole)] if codes[0] else []
    gaps = stamps.jumps(times, max(10 * period_s, _SHORTEST_BREAK_S), np.inf)
    starts = np.union1d(np.r_[0, changes(codes)], gaps)
    if len(starts) > limits.LABELS:
        raise block.source.error(f"its labels change more than the limit of {limits.LABELS} times. Split it.")
    stops = np.r_[starts[1:], len(times)]
    joined = (stops < len(times)) & ~np.isin(stops, gaps)
    ends = np.where(joined, times[np.minimum(stops, len(times) - 1)], times[stops - 1] + period_s)
    return [
        RawLabel(block.source, 0, "", level, names[codes[at]], (float(times[at]),), (float(end),))
        for at, end in zip(starts, ends, strict=True)
        if codes[at]
    ]
