"""A study's recordings, read once and kept in the form that models train on."""

import hashlib
import json
import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hiar.compat.recordings_v1 import as_read_by
from hiar.data.cache import CacheEntry, digest, file_states, read_json
from hiar.data.spec import SensorSpec, Spec
from hiar.data.track import Track, frame_signals, layout_of, stretches
from hiar.errors import collecting_warnings, warn
from hiar.files import replacing, write_text
from hiar.io.former import OPPOSITE_AXES
from hiar.io.signal import SI_UNITS, Label, Signal
from hiar.recordings.recording import Recording, Summary
from hiar.studies.collection import RecordingsInMemory, collect
from hiar.studies.dataset import DataSet
from hiar.studies.progress import tracked

IN_MEMORY = Path("<data in memory>")  # what messages call data that has no path
_TRACK_GAP_S = 300.0  # longer than any context, so cutting a track there changes no output
_BLOCK_FRAMES = 2048
_HELD_BYTES = 256 << 20  # recordings that fit in this are read once, and not once for each pass
_VALUE_BYTES = np.dtype(np.float32).itemsize

# A recording's name, and the first frame and the number of frames of one of its tracks.
_Extent = tuple[str, int, int]
_Rows = NDArray[np.float32] | tuple[Path, int]


class _Index(msgspec.Struct):
    """What a first pass over the recordings finds. `warnings` are the reader's, which every run shows."""

    summaries: list[Summary]
    sensors: dict[str, list[SensorSpec]]
    warnings: list[str]


class Corpus:
    """What a study holds, and its tracks.

    A data set that is given by its path is kept in the cache, and read again when one of its files changes.
    Deleting the cache between runs loses nothing. Anything else stays in memory, and no file is written.

    Attributes:
        root: The path that was given, or `IN_MEMORY`.
        summaries: One for each recording, in the order of the data set.
        sensors: Recording name to its sensors, with `rate_hz` as recorded.
    """

    def __init__(self, source: Any, progress: bool = True) -> None:
        """`source` is whatever `hiar.read` gives or takes, or a list of those. `progress` shows a bar."""
        self.root = Path(source).expanduser() if isinstance(source, str | os.PathLike) else IN_MEMORY
        self.progress = progress
        self._absolute = IN_MEMORY if self.root == IN_MEMORY else self.root.resolve()
        dataset = collect(source if self.root == IN_MEMORY else self.root, progress)
        self._dataset: DataSet | RecordingsInMemory | None = dataset
        self._held: dict[str, Recording] = {}
        self._tracks: dict[str, list[Track]] = {}
        self._cache: CacheEntry | None = None
        index = self._survey() if isinstance(dataset, RecordingsInMemory) else self._open_cache(dataset)
        for message in index.warnings:
            warn(message)
        self.summaries, self.sensors = index.summaries, index.sensors

    def __getstate__(self) -> dict[str, Any]:
        """What a worker process gets. It finds a cached data set's samples on disk."""
        state = {**vars(self), "root": self._absolute, "progress": False, "_held": {}, "_tracks": {}}
        return state | {"_dataset": None} if self._cache else state

    @property
    def location(self) -> str:
        """The absolute path, as configs and checkpoints record it. It is empty for data in memory."""
        return "" if self.root == IN_MEMORY else str(self._absolute)

    @cached_property
    def fingerprint(self) -> str:
        """A digest that changes when the data does. `_open_cache` sets it for a data set of files."""
        hasher = hashlib.sha256(repr((self.summaries, self.sensors)).encode(errors="replace"))
        for summary in self.summaries:
            for signal in self.load(summary.name).signals.values():
                hasher.update(np.ascontiguousarray(signal.time_s).data)
                hasher.update(np.ascontiguousarray(signal.values).data)
        return digest(hasher.digest())

    def place(self, name: str) -> Path:
        """Where a message sends the user: to that file of a data set folder, or else to the data itself."""
        return self.root / name if (self.root / "recordings.csv").is_file() else self.root

    def load(self, name: str) -> Recording:
        """A recording as the reader gives it. Its warnings were shown when the corpus was opened."""
        with collecting_warnings():
            return self._held.get(name) or self._read(name)

    def tracks(self, spec: Spec) -> list[Track]:
        """Every recording on the grid of `spec`, cut at long gaps."""
        envelopes = [sensor.envelope for sensor in spec.sensors]
        grid = digest((layout_of(spec), envelopes, spec.hop_s, spec.reader_version))
        if grid not in self._tracks:
            pieces = self._cached_rows(spec, self._cache, grid) if self._cache else self._memory_rows(spec)
            self._tracks[grid] = self._labelled_tracks(spec, pieces)
            self._held.clear()
        return list(self._tracks[grid])

    def _read(self, name: str) -> Recording:
        if self._dataset is None:
            self._dataset = collect(self._absolute, self.progress)
        return self._dataset.load(name)

    def _with_progress(self, names: Sequence[str], description: str) -> Iterable[str]:
        return tracked(names, description) if self.progress else names

    def _open_cache(self, dataset: DataSet) -> _Index:
        # The same files may be reached by several spellings of the path.
        prefix = f"{self.root}{os.sep}"
        states = [(name.removeprefix(prefix), *rest) for name, *rest in file_states(dataset.files())]
        self.fingerprint = digest([(name, size, written) for name, size, written, _ in states])
        self._cache = CacheEntry(self._absolute, digest(states))
        path = self._cache.folder / "index.json"
        with self._cache.writing():
            try:
                return msgspec.json.decode(path.read_bytes(), type=_Index)
            except (OSError, msgspec.DecodeError):
                index = self._survey()
            self._cache.drop_outdated()
            with replacing(path) as temporary:
                temporary.write_bytes(msgspec.json.encode(index, enc_hook=lambda number: number.item()))
        return index

    def _survey(self) -> _Index:
        assert self._dataset is not None
        summaries, sensors, held_bytes = [], {}, 0
        with collecting_warnings() as messages:
            for name in self._with_progress(self._dataset.names, "Reading"):
                recording = self._read(name)
                signals = [signal for signal in recording.signals.values() if len(signal.time_s)]
                sensors[name] = [_describe(signal) for signal in signals]
                columns = dict(recording.columns)
                summaries.append(
                    Summary(name, recording.subject, recording.duration_s, recording.labels, columns)
                )
                held_bytes += sum(signal.values.nbytes + signal.time_s.nbytes for signal in signals)
                if held_bytes < _HELD_BYTES:
                    self._held[name] = recording
        return _Index(summaries, sensors, list(dict.fromkeys(messages)))

    def _resampled(self, spec: Spec) -> Iterator[tuple[_Extent, Iterator[NDArray[np.float32]]]]:
        """Each track's extent, and its rows in blocks."""
        channels = {sensor.name: sensor.channels for sensor in spec.sensors}
        for name in self._with_progress([summary.name for summary in self.summaries], "Resampling"):
            recording = as_read_by(self.load(name), spec.reader_version, spec.sensors)
            # One that a filter leaves out may differ in its channels; the DataModule checks the rest.
            fitting = {n: s for n, s in recording.signals.items() if s.values.shape[1] == channels.get(n)}
            recording = replace(recording, signals=fitting)
            for first, stop in stretches(recording, spec, _TRACK_GAP_S):
                yield (name, first, stop - first), _blocks(recording, spec, first, stop)

    def _memory_rows(self, spec: Spec) -> list[tuple[_Extent, _Rows]]:
        return [(extent, np.concatenate(list(blocks))) for extent, blocks in self._resampled(spec)]

    def _cached_rows(self, spec: Spec, cache: CacheEntry, grid: str) -> list[tuple[_Extent, _Rows]]:
        rows, listing = cache.folder / f"{grid}.f32", cache.folder / f"{grid}.json"
        row_bytes = _VALUE_BYTES * sum(channels * samples for _, channels, samples in layout_of(spec))
        with cache.writing():
            extents = read_json(listing)
            size = rows.stat().st_size if rows.is_file() else None
            if extents is None or size != row_bytes * sum(frames for _, _, frames in extents):
                extents = []
                with replacing(rows) as temporary, temporary.open("wb") as file:
                    for extent, blocks in self._resampled(spec):
                        file.writelines(block.tobytes() for block in blocks)
                        extents.append(extent)
                write_text(listing, json.dumps(extents))
        pieces: list[tuple[_Extent, _Rows]] = []
        row = 0
        for name, first, frames in extents:
            pieces.append(((name, first, frames), (rows, row)))
            row += frames
        return pieces

    def _labelled_tracks(self, spec: Spec, pieces: Sequence[tuple[_Extent, _Rows]]) -> list[Track]:
        summaries, layout, hop_s = {s.name: s for s in self.summaries}, layout_of(spec), spec.hop_s
        tracks = []
        for name, group in groupby(pieces, key=lambda piece: piece[0][0]):
            own, summary = list(group), summaries[name]
            spans = [(first * hop_s, (first + frames) * hop_s) for (_, first, frames), _ in own]
            for ((_, first, frames), rows), labels in zip(own, _within(summary.labels, spans), strict=True):
                tracks.append(Track(name, summary.subject, first, frames, hop_s, tuple(labels), layout, rows))
        return tracks


def _describe(signal: Signal) -> SensorSpec:
    return SensorSpec(
        name=signal.name,
        channels=signal.values.shape[1],
        rate_hz=float(signal.rate_hz),
        unit=SI_UNITS.get(signal.kind, signal.unit),
        kind=signal.kind,
        device=signal.device,
        channel_names=signal.channels,
        source_rate_hz=float(signal.rate_hz),
        source_unit=signal.unit,
        gravity=signal.gravity,
        source_opposite=signal.former is not None and signal.former.axes == OPPOSITE_AXES,
    )


def _blocks(recording: Recording, spec: Spec, first: int, stop: int) -> Iterator[NDArray[np.float32]]:
    """The rows of frames `first` to `stop`, as `Track` holds them, a block at a time."""
    for start in range(first, stop, _BLOCK_FRAMES):
        frames = min(_BLOCK_FRAMES, stop - start)
        signals = frame_signals(recording, spec, start, start + frames).values()
        yield np.hstack([x.reshape(len(x), frames, -1).swapaxes(0, 1).reshape(frames, -1) for x in signals])


def _within(labels: Iterable[Label], spans: Sequence[tuple[float, float]]) -> list[list[Label]]:
    """The labels that overlap each span of time. The spans are in order, and do not overlap."""
    starts, ends = zip(*spans, strict=True)
    found: list[list[Label]] = [[] for _ in spans]
    for label in labels:
        for index in range(bisect_right(ends, label.start_s), bisect_left(starts, label.end_s)):
            found[index].append(label)
    return found
