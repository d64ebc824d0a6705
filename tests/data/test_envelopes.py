import numpy as np
import pandas as pd
import pytest

from hiar.training.datamodule import DataModule

RATE_HZ, SECONDS = 1000, 8


def training_data(values):
    """One channel of no known kind, at rest for half of the time and gripping for the rest."""
    time_s = np.arange(len(values)) / RATE_HZ
    activity = np.where(time_s < SECONDS / 2, "rest", "grip")
    table = pd.DataFrame({"time_s": time_s, "muscle": values, "subject": "p01", "activity": activity})
    data = DataModule.of(table, validation=0, hop_s=0.5)
    data.setup("fit")
    (sensor,), (track,) = data.spec.sensors, data.train
    return sensor, track.signals(0, track.frames)[sensor.name][0]


def test_fast_noise_keeps_its_size_at_the_models_rate():
    size = np.repeat([1.0, 10.0], RATE_HZ * SECONDS // 2)
    sensor, samples = training_data(size * np.random.default_rng(0).normal(size=len(size)))
    assert sensor.envelope
    rest, grip = (np.nanmedian(half) for half in np.split(samples, 2))
    assert 0.7 < rest < 1  # interpolation takes a fifth of white noise; a filter, three quarters
    assert grip / rest == pytest.approx(10, rel=0.1)


def test_a_slow_signal_stays_as_it_is():
    sensor, samples = training_data(np.sin(2 * np.pi * np.arange(RATE_HZ * SECONDS) / RATE_HZ))
    assert not sensor.envelope
    assert [np.nanmin(samples), np.nanmax(samples)] == pytest.approx([-1, 1], abs=0.05)
