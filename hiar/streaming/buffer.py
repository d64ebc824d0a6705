"""One sensor's recent samples in a stream, in order and on the model's grid."""

import math
from array import array
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hiar.data.resample import gap_s, look_ahead_s, reach_s, resample
from hiar.data.spec import SensorSpec
from hiar.data.track import Signals
from hiar.errors import HiarError
from hiar.io import limits
from hiar.io.clocks.stamps import period
from hiar.io.signal import Signal

_RATE_SAMPLES = 200  # the rate is settled by this many
_REMEMBERED_S = 3600  # one dropped sample a second is remembered for this long, to recognise repeats
_LATEST_S = 1e11  # the year 5138; stamps beyond it are in another unit
_RESAMPLED_AT_ONCE = 1 << 20  # samples at the sender's rate, which bounds the memory of resampling


class Held(NamedTuple):
    """The changing part of a `Signal`, which is cheaper to make anew at each step."""

    time_s: NDArray[np.float64]
    values: NDArray[np.float32]
    rate_hz: float


class Buffer:
    """Samples are appended as they come, which is cheap, and sorted in by `merge`.

    Args:
        scale: Turns its values into SI.
        late_s: The samples of this last stretch may not all have come, so they say little of the rate.

    Attributes:
        held: The merged samples, on the sender's clock.
        times: The stamps of the samples that are not merged yet.
        first_s, latest_s: The sensor's lowest and highest stamps so far.
        due_s: The stream looks at its sensors again when a sample is as late as this.
        silent: Whether the stream has stopped waiting for this sensor.
        earliest_new_s: The earliest sample that was no repeat, since the stream last reset this.
        crowded: Whether the few stamps so far give a rate over the limit, which is then not believed.
    """

    def __init__(self, sensor: SensorSpec, scale: float, late_s: float = 0.0) -> None:
        self._late_s = late_s
        self.sensor, self._channels, self._scale = sensor, sensor.channels, scale
        self.clear()

    def clear(self) -> None:
        """Start again, with no samples."""
        sensor = self.sensor
        self.times, self._values = array("d"), array("d")
        self._dropped_times, self._dropped_sums = array("d"), array("d")
        empty = np.zeros((0, sensor.channels), np.float32)
        self.held = Held(np.zeros(0), empty, sensor.source_rate_hz or sensor.rate_hz)
        self._note_rate()
        self.latest_s = self.due_s = self._floor_s = -math.inf
        self.first_s = self.earliest_new_s = math.inf
        self.silent = self.crowded = self._rate_settled = False
        self._grid, self._grid_first = empty.T, 0
        self._stale_s = math.inf  # the grid does not know of samples from here on

    def _note_rate(self) -> None:
        rates = (self.held.rate_hz, self.sensor.rate_hz, self.sensor.envelope)
        self._reach_s, self._look_ahead_s = reach_s(*rates), look_ahead_s(*rates)

    @property
    def signal(self) -> Signal:
        time_s, values, rate_hz = self.held
        return Signal(self.sensor.name, time_s, values, self.sensor.channel_names, rate_hz)

    def append_one(self, time_s: float, values: Any) -> bool:
        """Append a sample whose values are a list of numbers. For any others, do nothing and return False.

        One sample in plain Python costs a tenth of what it costs through NumPy.
        """
        if type(values) is not list or len(values) != self._channels or time_s < self.first_s:
            return False
        try:
            self._values.fromlist(values)
        except (OverflowError, TypeError):
            return False
        self.times.append(time_s)
        if time_s > self.latest_s:
            self.latest_s = time_s
        return True

    def append(self, times: NDArray[np.float64], values: NDArray[np.float64]) -> None:
        """Append samples that `checked` has passed, with the earliest first and the latest last."""
        self.times.frombytes(times.tobytes())
        self._values.frombytes(values.tobytes())
        self.first_s, self.latest_s = min(self.first_s, times.item(0)), max(self.latest_s, times.item(-1))

    def checked(
        self, time_s: ArrayLike, values: ArrayLike
    ) -> tuple[NDArray[np.float64], NDArray[np.float64], bool]:
        """A push as `(sample,)` stamps and `(sample, channel)` values, and whether the stamps rise.

        Bad samples raise `HiarError`.
        """
        name, channels = self.sensor.name, self._channels
        try:
            times, table = np.asarray(time_s, np.float64), np.asarray(values, np.float64)
        except (OverflowError, TypeError, ValueError) as error:
            raise HiarError(
                f"{name}: give numbers: a stamp and {channels} values for each sample."
            ) from error
        if times.shape == (0,) and not table.size:
            return times, table, True
        shapes = ((times.size, channels), (*times.shape, channels), times.shape if channels == 1 else None)
        if times.ndim > 1 or table.shape not in shapes:
            raise HiarError(
                f"{name}: the values have shape {table.shape} and the stamps {times.shape}. "
                f"Give {channels} values for each stamp."
            )
        times = times.reshape(-1)
        in_order = rises(times)
        ordered = times if in_order else np.sort(times)  # which puts NaN last
        if not (ordered[0] > -_LATEST_S and ordered[-1] < _LATEST_S):
            raise HiarError(f"{name}: a stamp is missing or too large. Give time_s in seconds.")
        if len(times) >= _RATE_SAMPLES and 0 < (step_s := period(ordered)) < 1 / limits.RATE_HZ:
            raise self._too_fast(step_s)
        return times, table.reshape(-1, channels), in_order

    def _too_fast(self, step_s: float) -> HiarError:
        return HiarError(
            f"{self.sensor.name}: the stamps give {1 / step_s:.4g} Hz, over the limit of "
            f"{limits.RATE_HZ} Hz. Give time_s in seconds."
        )

    def merge(self) -> None:
        """Sort in what was appended. Of samples with one stamp, the first to arrive is kept."""
        if not self.times:
            return
        known = len(self.held.time_s)
        times, values = self._all_samples()
        self.times, self._values = array("d"), array("d")
        fresh = times[known:]
        if not rises(times[max(known - 1, 0) :]):
            times, kept = np.unique(times, return_index=True)
            values, fresh = values[kept], times[kept >= known]
        rate_hz, was_settled = self.held.rate_hz, self._rate_settled
        if not was_settled and len(times) > 2:
            step_s, enough = period(times), len(times) >= _RATE_SAMPLES
            self.crowded = step_s < 1 / limits.RATE_HZ
            if self.crowded and enough:
                raise self._too_fast(step_s)
            if not self.crowded:
                complete = times[times <= times[-1] - self._late_s]
                rate_hz = 1 / (period(complete) if 2 < len(complete) < len(times) else step_s)
                self._rate_settled, self._stale_s = len(complete) >= _RATE_SAMPLES, -math.inf
        if len(fresh):
            fresh_s = fresh.item(0)
            self.earliest_new_s, self._stale_s = (
                min(self.earliest_new_s, fresh_s),
                min(self._stale_s, fresh_s),
            )
        self.held = Held(times, values, rate_hz)
        if not was_settled:
            self._note_rate()
        self.forget(self._floor_s)

    def _all_samples(self) -> tuple[NDArray[np.float64], NDArray[np.float32]]:
        """The merged samples and then the appended ones, in SI."""
        new = self._in_si(np.frombuffer(self._values).reshape(-1, self._channels))
        times = np.concatenate([self.held.time_s, np.frombuffer(self.times)])
        return times, np.concatenate([self.held.values, new])

    def _in_si(self, values: NDArray[np.float64]) -> NDArray[np.float32]:
        with np.errstate(over="ignore"):
            return (values if self._scale == 1 else values * self._scale).astype(np.float32)

    def overlap(
        self, times: NDArray[np.float64], values: NDArray[np.float64]
    ) -> Literal["repeated", "clash", "none"]:
        """Whether the sensor has sent these samples before, or others for their time, or none for it."""
        held_times, held_values = self._all_samples()
        known = np.concatenate([self._dropped_times, held_times])
        known_sums = np.concatenate([self._dropped_sums, _sums(held_values)])
        _, old, new = np.intersect1d(known, times, return_indices=True)
        if len(old) and np.mean(known_sums[old] == _sums(self._in_si(values))[new]) > 0.5:
            return "repeated"
        times = times[(times >= self.first_s) & (times <= self.latest_s)]
        if not len(times):
            return "none"
        low_s, high_s = times.min(), times.max()
        held, dropped = (
            np.count_nonzero((x >= low_s) & (x <= high_s))
            for x in (held_times, np.array(self._dropped_times))
        )
        expected = (high_s - low_s) * self.held.rate_hz
        # Samples that were overtaken one by one lie among the others, and together they make up the rate.
        return "clash" if dropped or (held > expected / 2 and held + len(times) > 1.5 * expected) else "none"

    def between(self, start_s: float, end_s: float) -> Signal:
        """The samples held for a stretch of the sender's clock. Looking at them changes no result."""
        times, values = self._all_samples()
        within = np.flatnonzero((times >= start_s) & (times <= end_s))
        times, first = np.unique(times[within], return_index=True)
        return Signal(
            self.sensor.name, times, values[within[first]], self.sensor.channel_names, self.held.rate_hz
        )

    def forget(self, before_s: float) -> None:
        """Drop the samples that no value from `before_s` on depends on."""
        self._floor_s = before_s
        times, values, rate_hz = self.held
        if len(times) and times.item(0) < before_s - self._reach_s:
            self.held = self.since(before_s)
            each_second = slice(0, len(times) - len(self.held.time_s), max(int(rate_hz), 1))
            self._dropped_times.frombytes(times[each_second].tobytes())
            self._dropped_sums.frombytes(_sums(values[each_second]).tobytes())
            del self._dropped_times[:-_REMEMBERED_S], self._dropped_sums[:-_REMEMBERED_S]

    def first_from(self, time_s: float) -> float:
        """The stamp of the first merged sample at or after `time_s`."""
        times = self.held.time_s
        index = times.searchsorted(time_s)
        return float(times.item(index)) if index < len(times) else math.inf

    def final_s(self) -> float:
        """Up to this time, samples that come in order cannot change the model's input."""
        self.merge()
        times, values, rate_hz = self.held
        last_s = self.latest_s
        if len(times) and not math.isfinite(sum(values[-1].tolist())):
            # A few missing values are filled in, once the next good one has come.
            latest_s = np.where(np.isfinite(values), times[:, None], -np.inf).max(0)
            last_s = float(latest_s[latest_s >= last_s - gap_s(rate_hz)].min(initial=last_s))
        return last_s - self._look_ahead_s

    def since(self, time_s: float) -> Held:
        """The merged samples that the values from `time_s` on depend on."""
        times, values, rate_hz = self.held
        first = times.searchsorted(time_s - self._reach_s)
        return Held(times[first:], values[first:], rate_hz)

    def read(self, origin_s: float, first: int, stop: int) -> NDArray[np.float32]:
        """Samples `first` to `stop` of the model's grid. Only those that may have changed are computed."""
        rate_hz = self.sensor.rate_hz
        unchanged = (self._stale_s - origin_s - self._reach_s) * rate_hz
        count = int(max(min(unchanged, stop) - first, 0)) if first >= self._grid_first else 0
        grid = self._grid[:, first - self._grid_first : first - self._grid_first + count]
        done = first + grid.shape[1]
        if done < stop:
            signal = Held(self.held.time_s - origin_s, self.held.values, self.held.rate_hz)
            size = max(int(_RESAMPLED_AT_ONCE * min(rate_hz / signal.rate_hz, 1)), 1)
            pieces = [
                resample(signal, rate_hz, start, min(size, stop - start), self.sensor.envelope)
                for start in range(done, stop, size)
            ]
            grid = pieces[0] if done == first and len(pieces) == 1 else np.concatenate([grid, *pieces], 1)
        self._grid, self._grid_first, self._stale_s = grid, first, math.inf
        return grid


def read_briefly(buffers: Iterable[Buffer], origin_s: float, start_s: float, stop_s: float) -> Signals:
    """`Buffer.read` for a few frames, where the fixed cost of resampling is most of the work.

    Sensors that have the same stamps, as those of one device often do, pay it once.
    """
    alike: dict[tuple[Any, ...], list[tuple[SensorSpec, Held]]] = {}
    for buffer in buffers:
        sensor, held = buffer.sensor, buffer.since(origin_s + start_s)
        key = (held.time_s.tobytes(), held.rate_hz, sensor.rate_hz, sensor.envelope)
        alike.setdefault(key, []).append((sensor, held))
    out = {}
    for (_, source_rate_hz, rate_hz, envelope), members in alike.items():
        values = np.concatenate([held.values for _, held in members], 1)
        joined = Held(members[0][1].time_s - origin_s, values, source_rate_hz)
        first = round(start_s * rate_hz)
        grid = resample(joined, rate_hz, first, round(stop_s * rate_hz) - first, envelope)
        for sensor, _ in members:
            out[sensor.name], grid = grid[: sensor.channels], grid[sensor.channels :]
    return out


def _sums(values: NDArray[np.float32]) -> NDArray[np.float64]:
    """`(sample,)` the sum of each sample's finite values, by which a repeat of it is recognised."""
    sums: NDArray[np.float64] = values.sum(1, np.float64, where=np.isfinite(values))
    return sums


def rises(times: NDArray[np.float64]) -> bool:
    """Whether each stamp is later than the one before. On a few values, counting is faster than `all`."""
    return np.count_nonzero(times[1:] > times[:-1]) == len(times) - 1
