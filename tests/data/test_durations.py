import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.partial_labels import labels_within
from hiar.data.durations import activity_lengths_s, labels_for_hop
from hiar.data.hop import default_hop_s
from hiar.io.signal import Label


def activities(random, mean_s, count=600):
    edges = np.r_[0, (mean_s * random.uniform(0.5, 1.5, count)).cumsum()].tolist()
    classes = random.integers(1, 4, count).cumsum() % 4
    return [Label("atomic", "abcd"[c], *edges[i : i + 2]) for i, c in enumerate(classes)], edges[-1]


def in_pieces(random, labels, duration_s, piece_s, count):
    starts = random.choice(int(duration_s / piece_s), count, replace=False) * piece_s
    return labels_within(labels, [(start, start + piece_s) for start in starts]), duration_s


@pytest.mark.parametrize("mean_s", [2, 10, 60])
def test_pieces_of_one_second_tell_how_long_the_activities_last(mean_s):
    random = np.random.default_rng(0)
    lengths_s = activity_lengths_s([in_pieces(random, *activities(random, mean_s), 1.0, 300)])
    assert len(lengths_s) == 4
    assert all(mean_s / 2 < x < 2 * mean_s for x in lengths_s.values())


def test_the_hop_follows_the_activities_and_not_the_pieces():
    random = np.random.default_rng(0)
    pieces = in_pieces(random, *activities(random, 120, 40), 0.5, 100)
    assert default_hop_s(pieces[0], 50) == 0.1
    assert default_hop_s(labels_for_hop([pieces]), 50) == 0.5


@given(st.integers(0, 1000), st.sampled_from([1, 2, 10]))
def test_activities_that_are_labelled_whole_are_left_alone(seed, every):
    labels, duration_s = activities(np.random.default_rng(seed), 3, 200)
    assert labels_for_hop([(labels[::every], duration_s)]) == labels[::every]


def test_labelled_clips_among_unlabelled_ones_are_no_pieces():
    clips = [([Label("atomic", "ab"[i % 2], 0, 2.5)] * (i < 10), 2.5) for i in range(100)]
    assert activity_lengths_s(clips) == {}
