"""Features of short cells of signal. Time is the last axis."""

import numpy as np

from hiar.baselines.frames import Array

_TINY = 1e-12
_BANDS = 6  # octaves of the spectrum
_QUANTILES = (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1)


def _centred(x: Array, rounding: float) -> Array:
    """`x` less its mean. A difference of up to `rounding` times the series' mean size counts as none.

    A filled gap and a still sensor lie at the mean. Rounding would otherwise decide which side they are on.
    """
    centred = x - x.mean(-1, keepdims=True)
    if rounding:
        centred *= np.abs(centred) > rounding * np.abs(x).mean(-1, keepdims=True)
    return centred


def statistical(x: Array, rounding: float = 0.0) -> Array:
    """`(..., 5)`: mean, standard deviation, RMS, mean derivative, mean-crossing rate (Zhang and Sawchuk)."""
    mean, std = x.mean(-1), x.std(-1)
    slope = (x[..., -1] - x[..., 0]) / (x.shape[-1] - 1)
    return np.stack([mean, std, np.hypot(mean, std), slope, _crossings(_centred(x, rounding))], -1)


def _crossings(centred: Array) -> Array:
    return np.diff(centred > 0).mean(-1, dtype=centred.dtype) + 0 * centred[..., 0]  # NaN stays NaN


def translation(acc: Array, gravity: Array, rate_hz: float) -> Array:
    """Zhang and Sawchuk's physical features of `(..., 3, time)`, given gravity as `(..., 3)`.

    Gives `(..., 9)`: the mean and variance of the intensity (AI, VI), the signal magnitude area (SMA),
    the two largest eigenvalues (EVA), the correlation of vertical and horizontal motion (CAGH), the mean
    horizontal and vertical velocities (AVH, AVG), and the energy (AAE).
    """
    motion = acc - gravity[..., None]
    intensity = np.linalg.norm(motion, axis=-2)
    centred = motion - motion.mean(-1, keepdims=True)
    covariance = centred @ centred.swapaxes(-1, -2) / acc.shape[-1]
    energy = np.trace(covariance, axis1=-2, axis2=-1) / 3
    known = np.where(np.isfinite(covariance), covariance, 0)
    eigenvalues = np.linalg.eigvalsh(known) + 0 * energy[..., None]
    vertical = _along(motion, gravity)
    horizontal = motion - _unit(gravity)[..., None] * vertical[..., None, :]
    features = [
        intensity.mean(-1),
        intensity.var(-1),
        np.abs(motion).sum(-2).mean(-1),
        eigenvalues[..., 2],
        eigenvalues[..., 1],
        correlation(vertical, np.linalg.norm(horizontal, axis=-2)),
        np.linalg.norm(horizontal.cumsum(-1).mean(-1), axis=-1) / rate_hz,
        vertical.cumsum(-1).mean(-1) / rate_hz,
        energy,
    ]
    return np.stack(features, -1)


def rotation(gyro: Array, gravity: Array) -> Array:
    """`(..., 3, time)` to `(..., 2)`: the mean rotation about gravity (ARATG), and the energy (ARE)."""
    return np.stack([_along(gyro, gravity).mean(-1), gyro.var(-1).mean(-1)], -1)


def _unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector, axis=-1, keepdims=True) + _TINY)


def _along(x: Array, direction: Array) -> Array:
    return (x * _unit(direction)[..., None]).sum(-2)


def correlation(a: Array, b: Array, rounding: float = 0.0) -> Array:
    """Pearson's coefficient; 0 where either series is constant."""
    a, b = _centred(a, rounding), _centred(b, rounding)
    return (a * b).mean(-1) / (np.sqrt((a * a).mean(-1)) * np.sqrt((b * b).mean(-1)) + 1e-9)


def quantile_ranks(length: int) -> Array:
    """Where the quantiles of the broad features lie in a sorted cell."""
    return np.rint(np.array(_QUANTILES) * (length - 1)).astype(np.int64)


def octave_bands(frequency: Array) -> Array:
    """`(frequency, band)`: 1 for the octave that each frequency lies in, counted down from the highest."""
    octave = np.floor(np.log2(0.5 / frequency)).clip(max=_BANDS - 1)
    return (octave[:, None] == np.arange(_BANDS)).astype(frequency.dtype)


def broad(x: Array, rounding: float = 0.0) -> Array:
    """`(..., 28)` statistical, temporal and spectral features. Frequencies are in cycles a sample."""
    length = x.shape[-1]
    mean, centred = x.mean(-1), _centred(x, rounding)
    std = np.sqrt((centred * centred).mean(-1))
    # Without the floor, the rounding errors of a constant series would be magnified into a shape.
    z = centred / (std + 1e-5 * np.abs(mean) + _TINY)[..., None]
    square = z * z
    quantiles = np.sort(x)[..., quantile_ranks(length)]
    ramp = np.linspace(-1, 1, length, dtype=x.dtype)

    spectrum = np.fft.rfft(z)[..., 1:]
    power = spectrum.real**2 + spectrum.imag**2
    share = power / (power.sum(-1, keepdims=True) + 1e-6)
    frequency = np.fft.rfftfreq(length)[1:].astype(x.dtype)
    centroid = share @ frequency
    distance = (frequency - centroid[..., None]) ** 2
    variance = (share * distance).sum(-1)
    bands = share @ octave_bands(frequency)
    features = [
        mean,
        std,
        quantiles[..., 4] - quantiles[..., 2],  # interquartile range
        (square * z).mean(-1),  # skewness
        (square * square).mean(-1),  # kurtosis
        centred @ ramp / (ramp @ ramp),  # slope
        np.abs(np.diff(x)).mean(-1),
        _crossings(centred),
        (z[..., 1:] * z[..., :-1]).sum(-1) / length,  # autocorrelation
        centroid,
        np.sqrt(variance),  # spectral width
        (share * distance * distance).sum(-1) / (variance * variance + 1e-6),  # spectral kurtosis
        -(share * np.log(share + 1e-9)).sum(-1),  # spectral entropy
        frequency[share.argmax(-1)] + 0 * mean,  # the strongest frequency, or NaN where the mean is
        share.max(-1),
    ]
    return np.concatenate([np.stack(features, -1), quantiles, bands * std[..., None]], -1)
