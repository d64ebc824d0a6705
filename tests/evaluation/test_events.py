from dataclasses import replace

import pytest

from hiar.evaluation.events import event_metrics
from hiar.inference.segments import Rules, runs
from hiar.io.signal import Label
from tests.inference import toys

NAMES = {"0": "cook", "1": "clean", "2": "rest", "x": "unheard of"}


def measure(true, found, spec=toys.SPEC, **settings):
    """A character is a frame. In `true`, `.` is unlabelled and `x` a class that the model lacks."""
    import numpy as np

    spans = [(true[a], a / 2, b / 2) for a, b in runs(np.array(list(true)))]
    track = toys.track(len(true), [Label("composite", NAMES[c], a, b) for c, a, b in spans if c != "."])
    rules = Rules(spot=True, min_duration_s=0)
    return event_metrics(spec, "composite", [{"composite": toys.scores(found)}], [track], rules, **settings)


def test_values_worked_out_on_paper():
    assert measure("0000xx1111xx2222", "000???2221?1????") == pytest.approx(
        {
            "event_precision": 1 / 4,
            "event_recall": 1 / 3,
            "event_f1": 2 / 7,
            "anomaly_f1": 2 * 7 / (12 + 8),
            "empty_f1": 2 * 3 / (4 + 8),
            "substitutions": 1 / 3,
            "activity_true_detector": (3 / 4 + 1 / 4 + 0) / 3,
            "event_top2": 2 / 3,
            "overall_f1": (6 / 7 + 2 / 6 + 0 + 1 / 2) / 4,
        }
    )


def test_a_class_that_training_lacked_can_count_as_missed():
    metrics = measure("0000xxxx1111", "0000????1111", unseen_is_empty=False)
    assert (metrics["event_recall"], metrics["event_precision"]) == (pytest.approx(2 / 3), 1)
    assert measure("0000xxxx1111", "0000????1111")["event_recall"] == 1


def test_unlabelled_time_counts_only_if_it_is_said_to_be_empty():
    true, found = "00......11", "0000022?11"
    assert measure(true, found)["event_f1"] == 1
    assert "empty_f1" not in measure(true, found)
    assert measure(true, found, unlabelled_is_empty=True)["event_f1"] == pytest.approx(2 / 5)
    assert measure("....", "0011") == {}


def test_the_background_class_is_empty():
    metrics = measure("00222211", "0022??11", replace(toys.SPEC, background="rest"))
    assert metrics["event_f1"] == metrics["empty_f1"] == 1


def test_an_event_in_two_halves_is_found_once():
    assert measure("00000000", "0000?000")["event_precision"] == 0.5
