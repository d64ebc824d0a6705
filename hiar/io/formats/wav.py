"""WAV files. Sound is far too fast for the models, so they get its energy in frequency bands."""

import itertools
import struct
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.clocks.stamps import Origin
from hiar.io.file_contents import FileSensor, SampleBlock
from hiar.io.formats.registry import Contents, Request, by_suffix
from hiar.io.signal import Audio
from hiar.io.sources import Source

FRAME_RATE_HZ = 50
WINDOW_S = 0.04
EDGES_HZ = np.geomspace(50, 8000, 13)
SLOWEST_SOUND_HZ = 2000  # Some loggers keep slower sensors in WAV files.
_FLOOR = 1e-10


def _read(source: Source, request: Request) -> Contents:
    return Contents(sound_blocks(*_load(source), source))


def sound_blocks(rate_hz: int, samples: NDArray[Any], source: Source) -> list[SampleBlock]:
    """`samples` are `(sample,)` or `(sample, channel)`: whole numbers, or fractions of full scale."""
    if not len(samples) or not samples.size:
        raise source.no_samples()
    if not 0 < rate_hz <= limits.AUDIO_RATE_HZ:
        raise source.error(
            f"has a rate of {rate_hz} Hz; the limit is {limits.AUDIO_RATE_HZ} Hz. Resample it."
        )
    samples = samples.reshape(len(samples), -1)
    if rate_hz < SLOWEST_SOUND_HZ:
        channels = tuple(str(i + 1) for i in range(samples.shape[1]))
        sensor = FileSensor("", _scaled(samples), channels, "other", "full scale")
        return [SampleBlock(source, np.arange(len(samples)) / rate_hz, float(rate_hz), Origin(), [sensor])]
    energies, clipped = _band_energies(samples, rate_hz)
    audio = Audio(float(rate_hz), len(samples), tuple(_scaled(samples[0]).tolist()), clipped)
    channels = tuple(f"{low:.0f}-{high:.0f} Hz" for low, high in itertools.pairwise(EDGES_HZ))
    sensor = FileSensor("", energies, channels, "other", "dB", audio=audio)
    return [
        SampleBlock(
            source, np.arange(len(energies)) / FRAME_RATE_HZ, float(FRAME_RATE_HZ), Origin(), [sensor]
        )
    ]


def _load(source: Source) -> tuple[int, NDArray[Any]]:
    from scipy.io import wavfile

    with source.on_disk() as path, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if not path.stat().st_size:
            raise source.no_samples()
        try:
            try:
                loaded = wavfile.read(path, mmap=not source.packed)
            except ValueError:  # Neither 24 bits nor a cut-off file can be mapped.
                loaded = wavfile.read(path)
        except (
            ValueError,
            TypeError,
            ArithmeticError,
            UnboundLocalError,
            MemoryError,
            struct.error,
        ) as error:
            raise source.error(
                f"is not a WAV file that hiar reads ({error!r:.100}). Save it as PCM WAV."
            ) from error
    if any("EOF" in str(item.message) for item in caught):
        source.warn("is cut off. What it has is read.")
    return loaded


def _scaled(samples: NDArray[Any]) -> NDArray[np.float32]:
    """With full scale at 1."""
    if samples.dtype.kind == "f":
        return np.nan_to_num(np.clip(samples, -1e6, 1e6)).astype(np.float32)
    half = 2.0 ** (8 * samples.dtype.itemsize - 1)
    return (samples.astype(np.float32) - (half if samples.dtype.kind == "u" else 0)) / half


def _band_energies(samples: NDArray[Any], rate_hz: int) -> tuple[NDArray[np.float32], float]:
    """Mean square in each band, in dB of full scale, as `(frame, band)`; and the share of clipped samples."""
    width = round(WINDOW_S * rate_hz)
    window = np.hanning(width)
    band = np.searchsorted(EDGES_HZ, np.fft.rfftfreq(width, 1 / rate_hz) + 1e-6) - 1
    weights = (band[:, None] == np.arange(len(EDGES_HZ) - 1)) * 2 / (width * (window**2).sum())
    centres = np.arange(-(-len(samples) * FRAME_RATE_HZ // rate_hz)) * rate_hz // FRAME_RATE_HZ
    out, clipped, seen = np.empty((len(centres), weights.shape[1]), np.float32), 0, 0
    for first in range(0, len(centres), 500):
        starts = centres[first : first + 500] - width // 2
        low, high = starts[0], starts[-1] + width
        block = _scaled(samples[max(low, 0) : high])
        clipped, seen = clipped + int(np.count_nonzero(np.abs(block) > 0.99)), seen + block.size
        mono = np.pad(block.mean(1), (max(-low, 0), max(high - len(samples), 0)))
        frames = np.lib.stride_tricks.sliding_window_view(mono, width)[starts - low]
        out[first : first + 500] = 10 * np.log10(np.abs(np.fft.rfft(frames * window)) ** 2 @ weights + _FLOOR)
    return out, float(clipped / seen)


FORMATS = [by_suffix(_read, ".wav")]
