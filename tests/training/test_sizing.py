import numpy as np
import pytest

from hiar.data.track import Track
from hiar.io.signal import Label
from hiar.training.sizing import default_composite_context_s, default_scales_s


def track_of(segment_s, hop_s=0.5, duration_s=600):
    starts = np.arange(0, duration_s, segment_s)
    labels = tuple(Label(start_s=x, end_s=x + segment_s, level="composite", name="cook") for x in starts)
    frames = round(duration_s / hop_s)
    return Track("morning", "p01", 0, frames, hop_s, labels, (), np.empty((frames, 0), np.float32))


@pytest.mark.parametrize(
    ("segment_s", "hop_s", "usual_s", "wide_s"),
    [
        (1, 0.5, 16, 16),  # never under 32 frames
        (8, 0.5, 16, 24),  # three segments
        (20, 0.5, 16, 32),
        (200, 0.5, 16, 16),  # no neighbour is within reach
        (20, 0.1, 6.4, 25.6),  # at most 64 frames, or 256
    ],
)
def test_the_composite_context_follows_the_labels(segment_s, hop_s, usual_s, wide_s):
    tracks = [track_of(segment_s, hop_s)]
    assert default_composite_context_s(tracks, "composite", may_be_wide=False) == pytest.approx(usual_s)
    assert default_composite_context_s(tracks, "composite", may_be_wide=True) == pytest.approx(wide_s)


def test_the_composite_context_is_no_longer_than_the_clips():
    assert default_composite_context_s([track_of(5, duration_s=5)], "composite", may_be_wide=True) == 5


def test_the_scales_follow_the_hop_within_what_movements_span():
    assert default_scales_s(0.25) == (0.125, 0.5, 2)
    assert default_scales_s(4) == default_scales_s(0.5) == (0.25, 1, 4)
    assert default_scales_s(0.02) == default_scales_s(0.125) == (0.125, 0.25, 1)
