"""The repairs that `hiar.io.clocks.ordering` makes to time stamps, in torch. The module is scripted."""

import torch
from torch import Tensor, nn

from hiar.exporting.counting import as_vector, count_each, count_true, places_of
from hiar.exporting.device import LARGEST_STAMP_S, NEVER_S, RESTART_S, DeviceSensor
from hiar.io.clocks.ordering import BURST_STEP, LONGEST_BURST_S, PINNED_EVERY_S, SHORTEST_GAP_S

BURST_SHARE = 0.45  # samples come in bursts if more than this share of the steps are so short
FIRST_STEPS = 8  # live, that share is taken as if so many even steps had come first
_LEAPS_PER_BLOCK = 8  # sorting a misplaced block makes neighbours of no more distant rows than this
_STRAY_PERIODS = 7.5  # a stamp that goes back by less is a stray, even among restarts


class StampRepair(nn.Module):
    """Makes one sensor's stamps rise, and spaces out those that are shared or come in bursts."""

    def __init__(self, sensor: DeviceSensor) -> None:
        super().__init__()
        self.columns, self.period_s = 1 + sensor.model.channels, 1 / sensor.rate_hz
        self.largest_stamp_s, self.never_s = LARGEST_STAMP_S, NEVER_S
        self.restart_s, self.stray_s = RESTART_S, _STRAY_PERIODS * self.period_s
        self.leap_rows, self.leaps_per_block = max(round(RESTART_S * sensor.rate_hz / 2), 2), _LEAPS_PER_BLOCK
        self.burst_step_s, self.burst_percent = BURST_STEP * self.period_s, round(100 * BURST_SHARE)
        self.longest_burst_s, self.pinned_every_s = LONGEST_BURST_S, PINNED_EVERY_S
        self.shortest_gap_s, self.first_steps = SHORTEST_GAP_S, FIRST_STEPS

    def usable(self, rows: Tensor) -> Tensor:
        """The rows that have a usable stamp, as float64."""
        rows = rows.double().reshape(-1, self.columns)
        has_stamp = rows[:, 0].abs() < self.largest_stamp_s
        if count_true(has_stamp) < rows.shape[0]:
            rows = rows.index_select(0, places_of(has_stamp))
        return rows

    def with_restarts_joined(self, rows: Tensor) -> Tensor:
        """Where the clock starts again, move the later rows to the end of the earlier ones.

        It has started again if sorting would shuffle distant rows into each other. Blocks that are merely
        misplaced, or were sent twice, stay as they are.
        """
        time_s = rows.select(1, 0)
        back_s = time_s[:-1] - time_s[1:]
        jumps = count_true(back_s > self.restart_s)
        if jumps > 0:
            order = time_s.sort(0)[1]
            in_order = rows.index_select(0, order)
            copies = count_true((in_order[1:] - in_order[:-1]).abs().sum(1) == 0)
            leaps = count_true((order[1:] - order[:-1]).abs() > self.leap_rows) - 2 * copies
            shifts_s = ((back_s + self.period_s) * (back_s > self.stray_s).double()).cumsum(0)
            has_restarted = min(max(leaps - jumps * self.leaps_per_block, 0), 1)
            moved_s = time_s + torch.cat([as_vector(0), shifts_s]) * has_restarted
            rows = torch.cat([moved_s.unsqueeze(1), rows[:, 1:]], 1)
        return rows

    def forward(self, time_s: Tensor, values: Tensor, may_have_bursts: bool) -> tuple[Tensor, Tensor]:
        """The repaired stamps, and the `(channel, sample)` values in their order."""
        if count_true(time_s[1:] <= time_s[:-1]) > 0:
            time_s, order = time_s.sort(0)
            time_s, values = self._without_ties(time_s), values.index_select(1, order)
        if 100 * self.count_bunched(time_s) * int(may_have_bursts) > self.burst_percent * time_s.shape[0]:
            time_s = self._without_bursts(time_s)
        return time_s, values

    def count_bunched(self, time_s: Tensor) -> int:
        """How many stamps follow the one before as closely as in a burst."""
        return count_true(time_s[1:] - time_s[:-1] < self.burst_step_s)

    def has_come_in_bursts(self, bunched: int, rows: int) -> bool:
        """The verdict on all the rows so far. A few seconds of them may be bunched by chance."""
        return 100 * bunched > self.burst_percent * (rows + self.first_steps)

    def _groups(self, time_s: Tensor, closer_s: float) -> tuple[Tensor, Tensor, Tensor]:
        """Runs of stamps that are no further apart than `closer_s`: each one's first row, stamp and size."""
        is_first = time_s - torch.cat([time_s[:1] - self.never_s, time_s])[:-1] > closer_s
        firsts = places_of(is_first)
        return (
            firsts,
            time_s.index_select(0, firsts),
            count_each(is_first.long().cumsum(0) - 1, firsts.shape[0]),
        )

    def _without_ties(self, time_s: Tensor) -> Tensor:
        """Spread the samples that share a stamp evenly up to the next one."""
        firsts, stamps_s, sizes = self._groups(time_s, 0.0)
        room_s = (torch.cat([stamps_s[1:], stamps_s[-1:] + self.never_s]) - stamps_s) / sizes.double()
        spacing_s = room_s.masked_fill(room_s > 1.5 * self.period_s, self.period_s)
        return _evenly_from(firsts, stamps_s, spacing_s, time_s.shape[0])

    def _without_bursts(self, time_s: Tensor) -> Tensor:
        """Space samples evenly between pinned bursts: those beside a gap, and one every few seconds."""
        firsts, stamps_s, sizes = self._groups(time_s, self.period_s / 2)
        to_next_s = torch.cat([stamps_s[1:], stamps_s[-1:] + self.never_s]) - stamps_s
        middle = max(firsts.shape[0] - 2, 0) // 2
        usual_s = to_next_s.sort(0)[0][middle : middle + 1]
        longest_s = sizes.double() * self.period_s + (1.5 * usual_s).clamp(min=self.shortest_gap_s)
        is_last = (to_next_s > longest_s) | (to_next_s > self.largest_stamp_s)
        periods = ((stamps_s - stamps_s[:1]) / self.pinned_every_s).long()
        begins_period = periods > torch.cat([periods[:1] - 1, periods[:-1]])
        pinned = places_of(is_last | torch.cat([is_last[-1:], is_last[:-1]]) | begins_period)
        rows, pins_s = firsts.index_select(0, pinned), stamps_s.index_select(0, pinned)
        spacing_s = (pins_s[1:] - pins_s[:-1]) / (rows[1:] - rows[:-1]).double()
        spacing_s = torch.cat([spacing_s, pins_s[:1]]).masked_fill(
            is_last.index_select(0, pinned), self.period_s
        )
        sleeps = (usual_s > self.longest_burst_s) & (usual_s < self.largest_stamp_s)
        are_single = (2 * (sizes > 1).long() - 1).sum(0, keepdim=True) <= 0  # as with mere jitter
        return torch.where(
            sleeps | are_single, time_s, _evenly_from(rows, pins_s, spacing_s, time_s.shape[0])
        )


def _evenly_from(rows: Tensor, stamps_s: Tensor, spacing_s: Tensor, count: int) -> Tensor:
    """`count` stamps. Each of `rows`, of which the first is 0, starts an even series at its own stamp."""
    series = count_each(rows, count).cumsum(0) - 1
    place = torch.arange(count) - rows.index_select(0, series)
    return stamps_s.index_select(0, series) + place.double() * spacing_s.index_select(0, series)
