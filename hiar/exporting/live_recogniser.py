"""The whole recogniser as a step: a device's latest rows and a state in, decisions and the next state out."""

import torch
from torch import Tensor, nn

from hiar.exporting.counting import as_vector, count_true, places_of
from hiar.exporting.deciding import LiveDecider, live_delay_frames
from hiar.exporting.device import RESTART_S, Device
from hiar.exporting.recogniser import OnFrames
from hiar.exporting.resampling import Resampler, is_sampled
from hiar.exporting.step_writers import WithStateVector
from hiar.inference.scores import BRIDGE_S
from hiar.inference.segments import Rules
from hiar.nn.margins import with_margins

START_S = "start_s"  # the output that says when each frame starts
_BLOCK_FRAMES = 64  # at most this many frames are resampled together, beside those of a gap
_COUNTERS, _SENSOR_COUNTERS = 4, 3  # at the start of the state


class FrameDecider(nn.Module):
    """A live model and its deciders on one frame, with their state in `hiar.nn.margins`.

    It takes the frame as `(1, width)`, and `(1,)` of 1 if the timeline labels the frame or else 0. It gives
    one vector about the frame `lag_frames` earlier: that same flag, and for each level the probabilities and
    then the decided class.

    Attributes:
        bounds: Where each level's part of that vector begins, and where the last one ends.
        longest_bridged: A gap of up to this many frames is labelled.
        settling_frames: After a gap this long, further empty frames change nothing and can be skipped.
    """

    def __init__(self, network: nn.Module, device: Device, rules: Rules) -> None:
        super().__init__()
        spec = device.spec
        self.on_frames = OnFrames(network, device)
        self.deciders = nn.ModuleList(LiveDecider(spec, level, rules) for level in spec.classes)
        self.class_counts = [len(names) for names in spec.classes.values()]
        self.bounds = [1]
        for count in self.class_counts:
            self.bounds.append(self.bounds[-1] + count + 1)
        self.ahead_frames, self.delay_frames = spec.ahead_frames, live_delay_frames(spec, rules)
        self.lag_frames = self.ahead_frames + self.delay_frames
        self.longest_bridged = round(BRIDGE_S / spec.hop_s)
        self.settling_frames = max(spec.context_frames, self.longest_bridged) + 2 * self.lag_frames + 1
        self.example = (torch.ones(1, self.on_frames.width), torch.ones(1))

    def forward(self, frame: Tensor, present: Tensor) -> tuple[Tensor]:
        scores = self.on_frames(frame).split(self.class_counts, 1)
        present = with_margins(present, self.ahead_frames, 0, dim=0)[:1]
        parts = [with_margins(present, self.delay_frames, 0, dim=0)[:1]]
        for decider, p in zip(self.deciders, scores, strict=True):
            parts += [x.reshape(-1) for x in decider(p, present)]
        return (torch.cat(parts),)


class OnOneVector(nn.Module):
    """A `FrameDecider` with one input and one output, each of which ends in its state."""

    def __init__(self, decider: FrameDecider) -> None:
        super().__init__()
        self.step = WithStateVector(decider, decider.example)
        self.sizes = [x.numel() for x in self.step.example]
        self.example = torch.cat([x.flatten() for x in self.step.example])

    def forward(self, inputs: Tensor) -> Tensor:
        frame, present, state = inputs.split(self.sizes)
        return torch.cat(self.step(frame.unsqueeze(0), present, state))


class LiveRecogniser(nn.Module):
    """Takes each sensor's new rows and then the state. It is scripted.

    It gives the start of each frame that could be decided, each level's probabilities and decisions for those
    frames, and the next state. `c/templates/model.c.j2` does the same for a microcontroller.

    The state is a float64 vector, with these parts:

    - 1 once a row has come; the first row's stamp; the next frame to compute; and how many empty frames must
      still be computed before more can be skipped.
    - For each sensor, how many of its rows are waiting.
    - For each sensor, how many of all its rows were bunched as in a burst, and how many there were.
    - The state of the `FrameDecider`.
    - The waiting rows.

    Args:
        decide_frame: The trace of `OnOneVector(decider)`, or what stands in for it.
        decider_state_size: The size of that module's state.
    """

    bounds: list[int]

    def __init__(
        self, decide_frame: nn.Module, decider: FrameDecider, decider_state_size: int, device: Device
    ) -> None:
        super().__init__()
        self.resampler, self.decide_frame = Resampler(device), decide_frame
        self.bounds, self.answer_size, self.lag_frames = (
            decider.bounds,
            decider.bounds[-1],
            decider.lag_frames,
        )
        self.longest_bridged, self.settling_frames = decider.longest_bridged, decider.settling_frames
        self.hop_s, self.overdue_s, self.restart_s = float(device.spec.hop_s), device.overdue_s, RESTART_S
        self.block_frames = _BLOCK_FRAMES + decider.longest_bridged
        self.counters, self.header_size = _COUNTERS, _COUNTERS + _SENSOR_COUNTERS * len(device.sensors)
        self.sensor_count = len(device.sensors)
        self.state_size = self.header_size + decider_state_size

    def forward(self, inputs: list[Tensor]) -> list[Tensor]:
        state = inputs[-1].double()
        waiting: list[Tensor] = []
        new: list[Tensor] = []
        restarts, place = 0, self.state_size
        for i, sensor in enumerate(self.resampler.sensors):
            size = int(state[self.counters + i].long()) * (1 + sensor.channels)
            older, newer = (
                state[place : place + size].reshape(-1, 1 + sensor.channels),
                sensor.stamps.usable(inputs[i]),
            )
            waiting.append(older)
            new.append(newer)
            went_back_s = older[-1:, :1] - newer[-1:, :1].t()  # empty unless both have a row
            restarts, place = restarts + count_true(went_back_s > self.restart_s), place + size
        goes_on = 1 - min(restarts, 1)
        state = state[: self.state_size] * goes_on

        rows: list[Tensor] = []
        stamps_s: list[Tensor] = []
        values: list[Tensor] = []
        tallies: list[Tensor] = []
        for i, sensor in enumerate(self.resampler.sensors):
            waited = waiting[i].shape[0] * goes_on
            joined = torch.cat([waiting[i][:waited], new[i]])
            tally = self.counters + self.sensor_count + 2 * i
            bunched = int(state[tally].long()) + sensor.stamps.count_bunched(joined[max(waited - 1, 0) :, 0])
            seen = int(state[tally + 1].long()) + new[i].shape[0]
            time_s, own = sensor.samples(joined, sensor.stamps.has_come_in_bursts(bunched, seen))
            tallies.append(torch.cat([as_vector(bunched), as_vector(seen)]))
            rows.append(joined)
            stamps_s.append(time_s)
            values.append(own)
        origin_s = torch.where(state[:1] > 0, state[1:2], self.resampler.earliest_s(stamps_s))
        times_s: list[Tensor] = []
        for i, _ in enumerate(self.resampler.sensors):
            times_s.append(stamps_s[i] - origin_s)

        frame, unsettled = int(state[2].long()), int(state[3].long())
        answers, frame, unsettled, decider_state = self._advance(
            times_s, values, frame, unsettled, state[self.header_size :].float()
        )

        counts: list[Tensor] = []
        kept: list[Tensor] = []
        for i, sensor in enumerate(self.resampler.sensors):
            needed_s = self._seconds(frame) + origin_s - (sensor.look_behind_s + 2 * sensor.gap_s)
            # Rows are kept with the stamps that they came with, which in a burst are too early.
            needed = places_of(rows[i][:, 0] >= needed_s - sensor.stamps.longest_burst_s)
            counts.append(as_vector(needed.shape[0]))
            kept.append(rows[i].index_select(0, needed).reshape(-1))
        has_started = torch.maximum(state[:1], torch.cat(counts).sum(0, keepdim=True).sign())
        counters = torch.cat([has_started, origin_s * has_started, as_vector(frame), as_vector(unsettled)])
        answers = answers.index_select(0, places_of(answers[:, 1] > 0))
        out = [answers[:, 0] * self.hop_s]
        for i in range(len(self.bounds) - 1):
            start, stop = 1 + self.bounds[i], self.bounds[i + 1]
            out.append(answers[:, start:stop].float())
            out.append(answers[:, stop].long())
        out.append(
            torch.cat(
                [counters, torch.cat(counts), torch.cat(tallies), decider_state.double(), torch.cat(kept)]
            )
        )
        return out

    def _seconds(self, frame: int) -> Tensor:
        return as_vector(frame) * self.hop_s

    def _frames_ready(self, times_s: list[Tensor], values: list[Tensor]) -> int:
        """How many frames have all the samples that they will get."""
        complete_s: list[Tensor] = []
        origin_s = torch.zeros(1, dtype=torch.float64)
        lasts_s = [origin_s]
        for i, sensor in enumerate(self.resampler.sensors):
            # A missing value is settled by the next sample, or once it is clear that a gap has begun.
            last_s = times_s[i][-1:]
            lacks_a_value = (values[i][:, -1:] * 0).sum(0).isnan().double()
            settled_s = last_s - lacks_a_value * sensor.gap_s - sensor.look_ahead_s
            complete_s.append(torch.cat([settled_s, origin_s]).amax(0, keepdim=True))
            lasts_s.append(last_s)
        overdue_s = torch.cat(lasts_s).amax(0, keepdim=True) - self.overdue_s
        ready_s = torch.maximum(torch.cat(complete_s).amin(0, keepdim=True), overdue_s)
        return int((ready_s / self.hop_s + 1e-5).long()[0])

    def _after_gap(self, times_s: list[Tensor], frame: int, ready: int) -> int:
        """The first frame from `frame` to `ready` that a row may reach."""
        nexts_s = [self._seconds(ready)]
        for i, sensor in enumerate(self.resampler.sensors):
            passed = count_true(times_s[i] < self._seconds(frame) - sensor.gap_s)
            nexts_s.append(times_s[i][passed : passed + 1])
        return max(frame, int((torch.cat(nexts_s).amin(0, keepdim=True) / self.hop_s - 1e-5).long()[0]))

    def _labelled(self, sampled: Tensor, empty_before: int) -> Tensor:
        """For each frame, 1 if it is sampled or in a short gap, and 0 if it is in a long one.

        The last frames are left out if they are in a gap that may yet turn out to be short.
        """
        count = sampled.shape[0]
        place = torch.arange(count).float()
        is_earlier = place <= place.unsqueeze(1)
        previous = (is_earlier & sampled).float() * (place + (empty_before + 1))
        following = (is_earlier.t() & sampled).float() * (count - place)
        previous, following = previous.amax(1) - (empty_before + 1), count - following.amax(1)
        labelled = following - previous - 1 <= self.longest_bridged
        return labelled.float()[: count - count_true(labelled & (following == count))]

    def _advance(
        self, times_s: list[Tensor], values: list[Tensor], frame: int, unsettled: int, state: Tensor
    ) -> tuple[Tensor, int, int, Tensor]:
        """Compute the frames that are ready. An answer is a frame's number and the decider's vector."""
        answers = [torch.zeros(0, 1 + self.answer_size, dtype=torch.float64)]
        ready = self._frames_ready(times_s, values)
        while frame < ready:
            if unsettled == 0:
                frame = min(self._after_gap(times_s, frame, ready), ready - 1)
            inputs = self.resampler(times_s, values, frame, min(ready - frame, self.block_frames))
            sampled = is_sampled(inputs)
            labelled = self._labelled(sampled, self.settling_frames - unsettled)
            for i in range(labelled.shape[0]):
                result = self.decide_frame(torch.cat([inputs[i], labelled[i : i + 1], state]))
                number = as_vector(frame + i - self.lag_frames)
                answers.append(torch.cat([number, result[: self.answer_size].double()]).unsqueeze(0))
                state = result[self.answer_size :]
                unsettled = max(unsettled - 1, int(sampled[i].long()) * self.settling_frames)
            frame += labelled.shape[0]
            if labelled.shape[0] == 0:
                ready = frame
        return torch.cat(answers), frame, unsettled, state
