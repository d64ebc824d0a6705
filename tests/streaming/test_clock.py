"""Faults of the sender's clock."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hiar.model import Model
from hiar.streaming.stream import Stream
from tests.inference import toys
from tests.streaming.test_live import live_model
from tests.streaming.test_stream import blocks, predict, samples

BOTH = ("wrist_acc", "wrist_gyro")
SOURCE = toys.recording(60)


def streamed(pushes, model=None, delay_s=None):
    """The rows, and the warnings."""
    stream, said = Stream(model or Model(toys.Toy()), delay_s, recording="walk"), []
    stream.on_warning = said.append
    return [row for push in pushes for row in stream.push(*push)] + stream.close(), said


def restamped(pushes, start_s, stop_s, shift_s, sensors=BOTH):
    """The pushes, with the stamps from `start_s` to `stop_s` shifted."""
    for name, times, values in pushes:
        shifted = times + shift_s * ((start_s <= times) & (times < stop_s) & (name in sensors))
        yield name, shifted, values


def without(source, start_s, stop_s, sensors=BOTH):
    for name in sensors:
        signal = source.signals[name]
        kept = (signal.time_s < start_s) | (signal.time_s >= stop_s)
        source = toys.changed(source, name, time_s=signal.time_s[kept], values=signal.values[kept])
    return source


def agreement(rows, wanted, seconds=60):
    """The share of the time in which the rows have the wanted composite label."""
    times = np.arange(0.25, seconds, 0.5)

    def labels(some):
        composite = [x for x in some if x["level"] == "composite"]
        return [[x["label"] for x in composite if x["start_s"] <= t < x["end_s"]] for t in times]

    return np.mean([a == b for a, b in zip(labels(rows), labels(wanted.to_dict("records")), strict=True)])


@given(
    at_s=st.integers(5, 55),
    shift_s=st.sampled_from([3600, 40.3, 1e9, -3600, -4.307, -1.7e9]),
    sensors=st.sampled_from([BOTH, BOTH[:1], BOTH[1:]]),
    one_by_one=st.booleans(),
)
def test_one_wrongly_stamped_second_costs_only_itself(at_s, shift_s, sensors, one_by_one):
    pushes = samples(SOURCE) if one_by_one else blocks(SOURCE, 1)
    rows, said = streamed(restamped(pushes, at_s, at_s + 1, shift_s, sensors))
    toys.assert_same_rows(rows, predict(without(SOURCE, at_s, at_s + 1, sensors)))
    assert len(said) == len(sensors) and all("left out" in text for text in said)


@given(
    at_s=st.floats(5, 50),
    step_s=st.sampled_from([2.5, 4, 17.77, 3600, 1.7e9]),
    seconds=st.sampled_from([None, 0.2, 1, 7, 100]),
    delay_s=st.sampled_from([None, 8]),
)
def test_a_clock_that_steps_back_loses_nothing(at_s, step_s, seconds, delay_s):
    pushes = blocks(SOURCE, seconds) if seconds else samples(SOURCE)
    if seconds == 100:
        delay_s = 100  # so that the first sensor's one push is not decided without the second's
    rows, said = streamed(restamped(pushes, at_s, np.inf, -step_s), delay_s=delay_s)
    assert max(row["end_s"] for row in rows) == pytest.approx(60, abs=0.1)
    assert agreement(rows, predict(SOURCE)) > 0.98
    assert ["stepped back" in text for text in said] == [True, True]


@pytest.mark.parametrize(
    ("stop_s", "shift_s"), [(9, 3600), (9, 5), (9, -3600), (9, -3), (np.inf, -3600), (np.inf, -3)]
)
def test_a_live_model_comes_through_too(stop_s, shift_s):
    source = toys.recording(20)
    rows, _ = streamed(restamped(blocks(source, 1), 8, stop_s, shift_s), live_model())
    toys.assert_same_rows(rows, live_model().predict(without(source, 8, 9) if stop_s == 9 else source))


@pytest.mark.parametrize("sensors", [BOTH, BOTH[:1], BOTH[1:]])
def test_a_wrongly_stamped_first_push_costs_only_itself(sensors):
    rows, said = streamed(restamped(blocks(SOURCE, 1), 0, 1, 3600, sensors))
    assert max(row["end_s"] for row in rows) == pytest.approx(59 if sensors == BOTH else 60, abs=0.1)
    assert all("left out" in text for text in said) and said


def test_a_clock_that_is_ahead_for_a_while_loses_nothing():
    rows, said = streamed(restamped(blocks(toys.recording(90), 1), 20, 30, 3600))
    labelled_s = sum(row["end_s"] - row["start_s"] for row in rows if row["level"] == "composite")
    assert labelled_s == pytest.approx(90, abs=1.5) and any("stepped back" in text for text in said)


def test_a_sensor_that_was_silent_during_a_step_lines_up_again():
    source = without(SOURCE, 15, 35, BOTH[1:])
    rows, _ = streamed(restamped(blocks(source, 1), 20, np.inf, -3600))
    toys.assert_same_rows(rows, predict(source))


@pytest.mark.parametrize("seconds", [None, 1, 30])
def test_samples_that_are_sent_again_long_after_are_no_step(seconds):
    pushes = list(blocks(SOURCE, seconds)) if seconds else samples(SOURCE)
    rows, said = streamed(pushes[: 3 * len(pushes) // 4] + pushes)
    toys.assert_same_rows(rows, predict(SOURCE))
    assert not any("stepped back" in text for text in said)


def test_samples_that_are_seconds_out_of_order_are_no_fault_at_a_long_delay():
    rows, said = streamed(samples(SOURCE, np.random.default_rng(0), jitter_s=6), delay_s=30)
    assert agreement(rows, predict(SOURCE)) == 1 and said == []


def test_first_pushes_that_were_overtaken_are_no_step():
    pushes = list(blocks(SOURCE, 1))
    rows, said = streamed(pushes[6:8] + pushes[:6] + pushes[8:])
    assert agreement(rows, predict(SOURCE)) == 1 and said == []


def test_a_sensor_that_keeps_falling_silent_is_reported_once():
    _, said = streamed(blocks(SOURCE, 3), delay_s=1)
    assert sum("silent" in text for text in said) == 1


def test_notes_go_when_their_cause_does():
    stream, seen = Stream(Model(toys.Toy()), 2), []
    stream.on_warning = lambda note: None
    for push in restamped(blocks(without(SOURCE, 10, 20, BOTH[1:]), 1), 5, 6, 3600, BOTH[:1]):
        stream.push(*push)
        words = [word for word in ("left out", "silent") if word in " ".join(stream.notes)]
        seen += [words] * (words not in seen[-1:])
    assert seen == [[], ["left out"], ["left out", "silent"], ["left out"], []]
