from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hiar.data.track import frame_signals
from hiar.inference import scores
from tests.inference import toys


def test_chunks_join_to_what_one_call_gives(monkeypatch):
    monkeypatch.setattr(scores, "_CHUNK_S", 30.0)
    source, runner = toys.recording(101), toys.Toy()
    whole = toys.Toy()({k: v[None] for k, v in frame_signals(source, toys.SPEC, 0, 203).items()})
    by_track = scores.score_track(runner, toys.track(203, source=source))
    chunks = list(scores.score_recording(runner, source))
    assert len(chunks) > 3 and max(frames for _, frames in runner.calls) <= 60 + 2 * 12
    for level, wanted in whole.items():
        np.testing.assert_allclose(by_track[level], wanted[0], atol=1e-6)
        joined = np.concatenate([c.scores[level][c.present] for c in chunks])
        np.testing.assert_allclose(joined, wanted[0], atol=1e-6)


def test_clips_are_batched_and_keep_their_order():
    lengths = [10, 700, 11, 3, 10, 11]
    tracks = [toys.track(n, source=toys.recording(n / 2, seed=i)) for i, n in enumerate(lengths)]
    runner = toys.Toy()
    together = scores.score_tracks(runner, tracks)
    assert (4, 11) in runner.calls
    for got, track in zip(together, tracks, strict=True):
        for level, wanted in scores.score_track(runner, track).items():
            np.testing.assert_allclose(got[level], wanted, atol=1e-6)


def test_only_short_gaps_are_bridged():
    sampled = np.array([c == "x" for c in ".x..x...x."])
    assert "".join(".x"[int(c)] for c in scores.bridged(sampled, 2)) == ".xxxx...x."


@given(st.lists(st.integers(0, 300), max_size=6), st.integers(1, 100))
def test_the_batches_hold_each_frame_once_with_its_context(lengths, frames):
    tracks = [replace(toys.track(1), frames=n) for n in lengths]
    seen = [np.zeros(n, int) for n in lengths]
    context = toys.SPEC.context_frames
    for batch in scores.batched_cuts(toys.SPEC, tracks, frames):
        assert len(batch) == 1 or sum(cut.high - cut.low for _, cut in batch) <= frames
        for index, cut in batch:
            seen[index][cut.low : cut.high][cut.kept] += 1
            assert cut.low <= max(cut.start - context, 0)
            assert cut.high == min(cut.stop + context, lengths[index])
    assert all((x == 1).all() for x in seen)
