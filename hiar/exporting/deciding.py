"""What the timeline has in each frame, in torch: smoothing, spotting and the minimum duration.

These modules decide as `hiar.inference.segments.Segmenter` does, which stays in NumPy so that predicting from
an ONNX file needs no torch. As there, a lane holds one state at a time, state 0 is Empty, and state `s` of
lane `n` is class `n + s - 1`.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hiar.data.spec import Spec
from hiar.exporting.counting import count_each, places_of
from hiar.inference.decoding import LEAST_ACTIVE_NATS, STRONGEST_NATS, Decoding, logit, overlaps
from hiar.inference.segments import TIE_NATS, Rules
from hiar.nn.margins import recurrent, with_margins

NO_CLASS = -1
_IMPOSSIBLE_NATS = -1e6  # stands in for minus infinity
_STEPS_PER_NAT = 1 << 20  # windows are summed in integers, so that a long recording loses no precision
_PIECE_FRAMES = 32  # the forward pass of Viterbi smoothing works on pieces of this length, side by side
_LONG_WINDOW_FRAMES = 32  # a live window this long is kept in 8 bits, since its rounding errors average out


def one_hot(numbers: Tensor, choices: Tensor) -> Tensor:
    """`(..., choice)`: 1 for the choice that equals each number, and otherwise 0."""
    return (numbers.unsqueeze(-1) == choices).float()


class Lanes(nn.Module):
    """One level's translation from probabilities to evidence for states, and from states to classes.

    Attributes:
        barred: `(state,)`, to be added to the evidence: 0, or a large penalty if a state cannot be chosen.
        shortest_frames: `(lane, state)`. A run with fewer frames is dropped.
    """

    __constants__ = ["overlap", "spot"]  # noqa: RUF012
    classes: Tensor
    states: Tensor
    threshold_logits: Tensor
    is_background: Tensor
    barred: Tensor
    shortest_frames: Tensor

    def __init__(self, spec: Spec, level: str, rules: Rules) -> None:
        super().__init__()
        decoding, names = Decoding.of(spec, level), spec.classes[level]
        self.overlap, self.spot = overlaps(spec, level), bool(rules.spot)
        self.lane_count, self.state_count = (len(names), 2) if self.overlap else (1, 1 + len(names))
        self.strongest, self.least_active, self.no_class = STRONGEST_NATS, LEAST_ACTIVE_NATS, NO_CLASS
        is_background = np.array([name == spec.background for name in names])
        barred = np.zeros(self.state_count, bool)
        if not self.overlap:
            barred = np.r_[not self.spot, is_background & self.spot]
        shortest_s = decoding.min_duration_s if rules.spot else 0.0
        shortest_s = shortest_s if rules.min_duration_s is None else rules.min_duration_s
        shortest = np.ceil((np.broadcast_to(shortest_s, len(names)) - 1e-9) / spec.hop_s)
        buffers = {
            "classes": np.arange(len(names)),
            "states": np.arange(self.state_count),
            "threshold_logits": logit(np.array(decoding.thresholds)) - TIE_NATS,
            "is_background": is_background,
            "barred": barred * _IMPOSSIBLE_NATS,
            "shortest_frames": np.pad(shortest.reshape(self.lane_count, -1), [(0, 0), (1, 0)]),
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32))

    def forward(self, p: Tensor) -> Tensor:
        """`(frame, class)` probabilities to `(frame, lane, state)` evidence, within ±`STRONGEST_NATS`."""
        limit = self.strongest
        clipped = p.clamp(1e-6, 1 - 1e-6)
        odds = torch.log(clipped / (1 - clipped))
        is_top = one_hot(p.argmax(1).float(), self.classes)
        # A background class is never spotted, so it stays as far below its threshold as a class can.
        margin = (odds - self.threshold_logits).clamp(-limit, limit)
        margin = torch.where(self.is_background > 0, -limit, margin)
        if self.overlap:
            if self.spot:
                odds = margin
            else:
                odds = odds.clamp(-limit, limit)
                odds = torch.where((p > 0.5) | (is_top > 0), odds.clamp(min=self.least_active), odds)
            return torch.stack([torch.zeros_like(odds), odds], 2)
        else:
            log = torch.log(p.clamp(min=1e-30))
            classes = (log - log.amax(1, keepdim=True)).clamp(min=-limit)
            if self.spot:
                # Empty wins where the top class misses its threshold. A background class counts as Empty.
                background = torch.where(self.is_background > 0, classes, -limit).amax(1, keepdim=True)
                shortfall = -(margin * is_top * (1 - self.is_background)).sum(1, keepdim=True)
                empty = torch.maximum(shortfall, background)
            else:
                empty = torch.zeros_like(classes[:, :1])
            return torch.cat([empty, classes], 1).unsqueeze(1)

    def decided(self, states: Tensor, run_frames: Tensor, p: Tensor) -> Tensor:
        """Each frame's class, from its `(frame, lane)` states and the lengths of the runs that they are in.

        Where several classes are on at once, it is the most probable of them.
        """
        shortest = (one_hot(states, self.states) * self.shortest_frames).sum(2)
        states = states * (run_frames >= shortest).float()
        if self.overlap:
            likeliest = (states * (1 + p)).argmax(1).float()
            return torch.where(states.amax(1) > 0, likeliest, float(self.no_class))
        else:
            return states[:, 0] - 1


class Decider(nn.Module):
    """Decides one level's frames in a whole recording. It is scripted."""

    __constants__ = ["is_viterbi", "has_blocks"]  # noqa: RUF012

    def __init__(self, spec: Spec, level: str, rules: Rules) -> None:
        super().__init__()
        self.lanes, smoothing = Lanes(spec, level, rules), rules.smoothing(spec, level)
        self.behind, self.ahead = smoothing.behind_frames, smoothing.ahead_frames
        self.cost, self.block = float(smoothing.switch_cost), smoothing.block_frames
        self.is_viterbi, self.has_blocks = self.cost > 0, self.block > 0
        self.steps_per_nat, self.piece_frames = float(_STEPS_PER_NAT), _PIECE_FRAMES

    def forward(self, p: Tensor, starts: Tensor, stops: Tensor) -> Tensor:
        """`(frame, class)` probabilities to `(frame,)` classes, for the stretches between the long gaps."""
        pieces: list[Tensor] = []
        done = 0
        for stretch in range(starts.shape[0]):
            start, stop = int(starts[stretch]), int(stops[stretch])
            pieces.append(torch.full([start - done], self.lanes.no_class, dtype=torch.int64))
            pieces.append(self._stretch(p[start:stop]))
            done = stop
        pieces.append(torch.full([p.shape[0] - done], self.lanes.no_class, dtype=torch.int64))
        return torch.cat(pieces)

    def _stretch(self, p: Tensor) -> Tensor:
        evidence = self.lanes(p)
        if self.is_viterbi:
            totals = self._viterbi_totals(evidence + self.lanes.barred)
            if self.has_blocks:  # noqa: SIM108 (TorchScript leaves out only a branch of a statement)
                states = self._traced_back(totals)
            else:
                states = totals.argmax(2)
        else:
            states = (self._window_sums(evidence) + self.lanes.barred).argmax(2)
        return self.lanes.decided(states.float(), _run_frames(states).float(), p).long()

    def _window_sums(self, evidence: Tensor) -> Tensor:
        steps = F.pad(evidence * self.steps_per_nat, [0, 0, 0, 0, self.behind + 1, self.ahead])
        sums, window = steps.long().cumsum(0), self.behind + self.ahead + 1
        return (sums[window:] - sums[:-window]).float() / self.steps_per_nat

    def _viterbi_totals(self, evidence: Tensor) -> Tensor:
        """For each frame and state, how far the best path that ends there lies below the best of all.

        Short pieces run side by side, and again from where the previous piece ended until nothing changes.
        """
        frames, lanes, states = evidence.shape[0], self.lanes.lane_count, self.lanes.state_count
        count = (frames + self.piece_frames - 1) // self.piece_frames
        padded = torch.cat([evidence, torch.zeros(count * self.piece_frames - frames, lanes, states)])
        pieces = padded.reshape(count, self.piece_frames, lanes, states).permute(1, 3, 2, 0).contiguous()
        totals, beginnings, has_changed = pieces, torch.zeros(states, lanes, count), True
        while has_changed:
            each: list[Tensor] = []
            total = beginnings
            for frame in range(self.piece_frames):
                total = pieces[frame] + total.clamp(min=-self.cost)
                total = total - total.amax(0, keepdim=True)
                each.append(total)
            totals = torch.stack(each)
            ends = torch.cat([torch.zeros(states, lanes, 1), total[:, :, :-1]], 2)
            has_changed = bool((ends - beginnings).abs().sum() > 0)
            beginnings = ends
        return totals.permute(3, 0, 2, 1).reshape(-1, lanes, states)[:frames]

    def _traced_back(self, totals: Tensor) -> Tensor:
        """Each block's part of the best path that ends where the next block does, or at the last frame."""
        frames, lanes = totals.shape[0], self.lanes.lane_count
        leaders, firsts = totals.argmax(2), torch.arange(0, frames, self.block)
        # Where the best path that is in a state after each frame was in that frame.
        came_from = torch.where(totals >= -self.cost, self.lanes.states.long(), leaders.unsqueeze(2))
        state = leaders.index_select(0, (firsts + (2 * self.block - 1)).clamp(max=frames - 1)).unsqueeze(2)
        length = min(2 * self.block, frames)
        path: list[Tensor] = []
        for back in range(length):
            at = (firsts + (length - 1 - back)).clamp(max=frames - 1)
            state = came_from.index_select(0, at).gather(2, state)
            path.append(state)
        forwards = torch.cat(path, 2).flip([2])[:, :, : self.block]
        return forwards.transpose(1, 2).reshape(-1, lanes)[:frames]


def _run_frames(states: Tensor) -> Tensor:
    """For each of the `(frame, lane)` states, the length of the run of equal states that it is in."""
    begins = states != torch.cat([states[:1] - 1, states[:-1]])
    run = begins.t().reshape(-1).long().cumsum(0)
    return count_each(run, run.shape[0] + 1).index_select(0, run).reshape(-1, states.shape[0]).t()


def stretches(sampled: Tensor, longest_bridged: int) -> tuple[Tensor, Tensor]:
    """The starts and stops of the runs of sampled frames, where gaps of a few frames do not count."""
    far = torch.zeros(1, dtype=torch.int64) + (sampled.shape[0] + longest_bridged + 2)
    known = torch.cat([-far, places_of(sampled), far])  # so that there is a long gap at each end
    gaps = places_of(known[1:] - known[:-1] > longest_bridged + 1)
    return known.index_select(0, gaps[:-1] + 1), known.index_select(0, gaps[1:]) + 1


def live_delay_frames(spec: Spec, rules: Rules) -> int:
    """How long a live export holds a frame back, until it knows that its segment is long enough."""
    longest = max(float(Lanes(spec, level, rules).shortest_frames.max()) for level in spec.classes)
    return max(math.ceil(longest) - 1, 0)


class LiveDecider(nn.Module):
    """Decides one level's frames one at a time, with its state in `hiar.nn.margins`. It is traced."""

    def __init__(self, spec: Spec, level: str, rules: Rules) -> None:
        super().__init__()
        self.lanes, self.smoothing = Lanes(spec, level, rules), rules.smoothing(spec, level)
        self.delay = live_delay_frames(spec, rules)

    def forward(self, p: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """Take a frame's `(1, class)` probabilities, and `(1,)` of 1 if it is labelled or else 0.

        Returns the probabilities and the class of the frame `delay` frames earlier.
        """
        evidence, cost = self.lanes(p), self.smoothing.switch_cost
        if cost:

            def advanced(before: Tensor) -> Tensor:
                totals = evidence + self.lanes.barred + before.clamp(min=-cost)
                return (totals - totals.amax(2, keepdim=True)) * present

            totals = recurrent(advanced, torch.zeros_like(evidence))
        else:
            totals = self._window_sum(evidence, present) + self.lanes.barred
        states = totals.argmax(2).float() * present
        if not self.delay:
            return p, self.lanes.decided(states, torch.ones_like(states), p)
        p = with_margins(p * present, self.delay, 0, dim=0)[:1]
        window = with_margins(states, 2 * self.delay, 0, dim=0)
        states = window[self.delay : self.delay + 1]
        away = torch.arange(-self.delay, self.delay + 1).abs().float().unsqueeze(1)
        to_change = torch.where(window != states, away, self.delay + 1.0)
        run_frames = to_change[: self.delay].amin(0) + to_change[self.delay + 1 :].amin(0) - 1
        return p, self.lanes.decided(states, run_frames, p)

    def _window_sum(self, evidence: Tensor, present: Tensor) -> Tensor:
        """A running sum of the stretch's latest frames. They are kept as small integers, to spare memory."""
        length = self.smoothing.behind_frames + 1
        if length == 1:
            return evidence
        dtype = torch.int8 if length > _LONG_WINDOW_FRAMES else torch.int16
        steps_per_nat = torch.iinfo(dtype).max // STRONGEST_NATS
        steps = (evidence * steps_per_nat * present).round()
        leaving = with_margins(steps.to(dtype), length, 0, dim=0)[:1].float()
        age = recurrent(lambda before: (before + 1).clamp(max=length + 1) * present, torch.zeros(1))
        leaving = leaving * (age > length).float()
        return (
            recurrent(lambda total: (total + steps - leaving) * present, torch.zeros_like(steps))
            / steps_per_nat
        )
