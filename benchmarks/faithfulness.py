"""How much a composite's probability falls without its top evidence, and without random evidence."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import hiar
from benchmarks.tables import markdown, store
from hiar.data.track import frame_signals
from hiar.explanation.evidence import weigh, without
from hiar.inference.scores import score_recording
from hiar.inference.segments import Rules
from hiar.model import Model
from hiar.recordings.recording import Recording
from hiar.timelines.timeline import matched, timeline

REMOVED = 2  # atomic actions
SHORTEST_S = 3.0


def falls(model: Model, recordings: list[Recording], draws: int = 4, most: int = 40) -> dict[str, np.ndarray]:
    """For each way of removing evidence, the fall in probability of up to `most` segments a recording."""
    rng, out = np.random.default_rng(0), defaultdict(list)
    for recording in recordings:
        for way, fall in _falls(model, recording, draws, most, rng):
            out[way].append(fall)
    return {way: np.array(each) for way, each in out.items()}


@torch.no_grad()
def _falls(
    model: Model, recording: Recording, draws: int, most: int, rng: np.random.Generator
) -> Iterator[tuple[str, float]]:
    spec, runner = model.spec, model.runner
    found = timeline(spec, recording, score_recording(runner, recording), Rules()).segments
    segments = [x for x in found if x.level == "composite" and x.end_s - x.start_s >= SHORTEST_S]
    units, weighed = weigh(runner, recording, 0, int(recording.duration_s / spec.hop_s) + 1, segments)
    for i in rng.permutation(len(segments))[:most]:
        (start, stop), evidence = segments[i].frames(spec.hop_s), weighed[i]
        k = spec.classes["composite"].index(segments[i].label)
        low = max(start // spec.align_frames * spec.align_frames - spec.context_frames, 0)
        signals, span = (
            frame_signals(recording, spec, low, stop + spec.context_frames),
            slice(start - low, stop - low),
        )
        top = np.argsort(-evidence.effects)[:REMOVED]

        # The page weighs actions one at a time. Here several go together, and the harder of two baselines
        # draws them in proportion to their scores in the segment.
        network = runner.network
        whole = network.composite_inputs(
            *network.encoder({n: torch.tensor(x[None]) for n, x in signals.items()})
        )
        mass = units[start:stop].sum(0, np.float64) + 1e-9
        drawn = [
            rng.choice(len(mass), REMOVED, replace=False, p=p)
            for p in [None] * draws + [mass / mass.sum()] * draws
        ]
        left = []
        for removed in (top, *drawn):
            logits = network.composite_logits(without(removed.tolist(), whole))
            left.append(float(logits.softmax(2)[0, span, k].mean()))
        yield "actions, top", evidence.probability - left[0]
        yield "actions, random", evidence.probability - float(np.mean(left[1 : draws + 1]))
        yield "actions, random among those present", evidence.probability - float(np.mean(left[draws + 1 :]))

        # The samples of the third of the segment with most evidence, against that pattern moved in time.
        weight = units[start:stop] @ evidence.effects
        pattern = np.argsort(np.argsort(-weight)) < max(len(weight) // 3, 1)
        masks = np.zeros((draws + 1, stop + spec.context_frames - low), bool)
        masks[:, span] = [np.roll(pattern, shift) for shift in (0, *rng.integers(1, len(pattern), draws))]
        sizes = {s.name: spec.frame_samples(s) for s in spec.sensors}
        masked = {n: np.where(masks.repeat(sizes[n], 1)[:, None], np.nan, x) for n, x in signals.items()}
        after = runner(masked)["composite"][:, span, k].mean(1)
        yield "samples, top", evidence.probability - float(after[0])
        yield "samples, random", evidence.probability - float(after[1:].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("data", type=Path, help="a data set folder or a recording")
    parser.add_argument("--segments", type=int, default=100, help="at most this many of each recording")
    args = parser.parse_args()
    model = hiar.load(args.checkpoint)
    found = falls(model, list(matched(args.data, model.spec)), most=args.segments)
    rows = [
        {"Removed": way, "Mean fall": f"{each.mean():.2f}", "Segments": len(each)}
        for way, each in found.items()
    ]
    store("faithfulness", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
