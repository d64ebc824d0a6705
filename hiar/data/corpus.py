"""A study's recordings, read once and kept in the form that models train on."""

import hashlib
import json
import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import tzinfo
from itertools import groupby
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hiar.compat.recordings_v1 import as_read_by
from hiar.data.cache import CacheEntry, FileStates, digest, read_json
from hiar.data.spec import SensorSpec, Spec
from hiar.data.track import Track, frame_signals, layout_of, stretches
from hiar.errors import collecting_warnings, warn
from hiar.files import replacing, write_text
from hiar.io.earlier_readings import OPPOSITE_AXES
from hiar.io.settings import Options
from hiar.io.signal import SI_UNITS, Label, Signal
from hiar.io.sources import tracking_files
from hiar.recordings.overlap import Overlap, OverlapFinder
from hiar.recordings.recording import Recording, Summary
from hiar.studies.dataset import DataSet
from hiar.studies.file_dataset import FileDataSet
from hiar.studies.folder import as_dataset, open_dataset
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
    fingerprint: str
    overlaps: list[Overlap]


class Corpus:
    """What a study holds, and its tracks.

    A data set that is given by its path is kept in the cache, and read again when one of its files changes.
    Deleting the cache between runs loses nothing. Anything else stays in memory, and no file is written.

    Attributes:
        root: The path that was given, or `IN_MEMORY`.
        summaries: One for each recording, in the order of the data set.
        sensors: Recording name to its sensors, with `rate_hz` as recorded.
        fingerprint: A digest of the recordings' names, subjects, columns, samples and labels. It stays the
            same when the files are copied, moved or touched.
        overlaps: The signals that have samples in common.
        label_offsets_s: The setting of that name, which the labels have been moved by.
    """

    def __init__(self, source: Any, progress: bool = True) -> None:
        """`source` is whatever `hiar.read` gives or takes, or a list of those. `progress` shows a bar."""
        self.root = Path(source).expanduser() if isinstance(source, str | os.PathLike) else IN_MEMORY
        self.progress = progress
        self._absolute = IN_MEMORY if self.root == IN_MEMORY else self.root.resolve()
        with tracking_files() as consulted:
            dataset = as_dataset(source) if self.root == IN_MEMORY else _open(self.root)
        self._dataset: DataSet | None = dataset
        self._held: dict[str, Recording] = {}
        self._tracks: dict[str, list[Track]] = {}
        self._cache: CacheEntry | None = None
        self.label_offsets_s = dataset.options.label_offsets_s if isinstance(dataset, FileDataSet) else {}
        if isinstance(dataset, FileDataSet) and self.root != IN_MEMORY:
            index = self._open_cache(dataset, consulted)
        else:
            index = self._survey()
        for message in index.warnings:
            warn(message)
        self.summaries, self.sensors = index.summaries, index.sensors
        self.fingerprint, self.overlaps = index.fingerprint, index.overlaps

    def __getstate__(self) -> dict[str, Any]:
        """What a worker process gets. It finds a cached data set's samples on disk."""
        state = {**vars(self), "root": self._absolute, "progress": False, "_held": {}, "_tracks": {}}
        return state | {"_dataset": None} if self._cache else state

    @property
    def location(self) -> str:
        """The absolute path, as configs and checkpoints record it. It is empty for data in memory."""
        return "" if self.root == IN_MEMORY else str(self._absolute)

    @property
    def paths(self) -> dict[str, list[str]]:
        """Recording name to its files or folders, as paths from the study's folder. Empty in memory."""
        return self._opened.paths if isinstance(self._opened, FileDataSet) else {}

    @property
    def _opened(self) -> DataSet:
        if self._dataset is None:
            self._dataset = _open(self._absolute)
        return self._dataset

    def leak_warning(self, training: Iterable[str], test: Iterable[str]) -> str | None:
        """What to tell the user if test recordings have samples that other recordings bring to training."""
        trained, tested, leaks = set(training), set(test), {}
        for overlap in self.overlaps:
            sources = [name for name in overlap.recordings if name in trained]
            for name in tested.intersection(overlap.recordings):
                if source := next((other for other in sources if other != name), None):
                    leaks[name] = source
        if not leaks:
            return None
        name = min(leaks)
        return (
            f"{self.root}: the test recording {name!r} has samples that are also in the training recording "
            f"{leaks[name]!r} ({len(leaks)} of {len(tested)} test recordings have such samples). That "
            "inflates the scores. Remove the copies, or keep them on one side of the split."
        )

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
        return self._opened.load(name)

    def _with_progress(self, names: Sequence[str], description: str) -> Iterable[str]:
        return tracked(names, description) if self.progress else names

    def _open_cache(self, dataset: FileDataSet, consulted: set[Path]) -> _Index:
        """The index of the files as they are. `consulted` has those that opening the data set looked at."""
        files = FileStates(self.root, [*consulted, *dataset.files()])
        with files.reading():
            self._cache = files.entry()
            with suppress(OSError, msgspec.DecodeError):  # An absent or damaged index is written again.
                return _from_json((self._cache.folder / "index.json").read_bytes())
            with tracking_files() as read:
                index = self._survey()
            files.record(read, consulted | dataset.label_files)
            self._cache = files.entry()
            self._cache.drop_outdated()
            with replacing(self._cache.folder / "index.json") as temporary:
                temporary.write_bytes(_as_json(index))
        return index

    def _survey(self) -> _Index:
        summaries, sensors, held_bytes = [], {}, 0
        hasher, finder = hashlib.sha256(), OverlapFinder()
        with collecting_warnings() as messages:
            for name in self._with_progress(self._opened.names, "Reading"):
                recording = self._read(name)
                signals = [signal for signal in recording.signals.values() if len(signal.time_s)]
                sensors[name] = [_describe(signal) for signal in signals]
                summaries.append(Summary.of(replace(recording, columns=dict(recording.columns))))
                finder.add(recording)
                hasher.update(
                    _as_json([summaries[-1], [(x.name, x.kind, x.device, x.gravity) for x in signals]])
                )
                for array in (x for signal in signals for x in (signal.time_s, signal.values)):
                    hasher.update(np.ascontiguousarray(array).data)
                    held_bytes += array.nbytes
                if held_bytes < _HELD_BYTES:
                    self._held[name] = recording
        warnings = list(dict.fromkeys(messages))
        return _Index(summaries, sensors, warnings, hasher.hexdigest()[:16], finder.overlaps())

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


def _open(path: Path) -> DataSet:
    """A table is cached even if it holds one recording. The folder of one recording is not."""
    return open_dataset(path) if path.is_file() else as_dataset(path)


def _as_json(value: object) -> bytes:
    return msgspec.json.encode(value, enc_hook=lambda x: str(x) if isinstance(x, tzinfo) else x.item())


def _from_json(text: bytes) -> _Index:
    def zone(_: type, name: str) -> tzinfo | None:
        return Options.parse({"timezone": name}, "The cache").of().timezone

    return msgspec.json.decode(text, type=_Index, dec_hook=zone)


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
