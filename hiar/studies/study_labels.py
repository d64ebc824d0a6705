"""The labels of a study's label files, by recording."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from hiar.errors import Code, HiarError
from hiar.io.file_contents import RawLabel
from hiar.io.reader import read_label_file, read_source
from hiar.io.sources import TEXT, Reporter, Source
from hiar.recordings.labelling import SharedLabel
from hiar.recordings.listing import Lookup, candidates
from hiar.studies.label_files import MAIN_FILES, RecordingFinder, recordings_named_in
from hiar.studies.layouts import Layout


class StudyLabels:
    """Reads the label files once. A mistake in `labels.csv` is an error; any other file is then left out.

    Args:
        paths: Each recording's name, to its files or folders.
        more: Labels that were read with tables of several recordings.
    """

    def __init__(
        self,
        layout: Layout,
        paths: Mapping[str, Sequence[str]],
        subjects: Mapping[str, str],
        more: Sequence[RawLabel],
        report: Reporter,
    ) -> None:
        self._layout, self._report, self._names = layout, report, list(paths)
        self._labels: dict[str, list[RawLabel]] = defaultdict(list)
        self._error: HiarError | None = None
        by_file: dict[Source, list[RawLabel]] = defaultdict(list)
        if not layout.options.labels or not (layout.label_files or more or layout.options.label_offsets_s):
            return
        self._finder = RecordingFinder({**layout.other_paths, **paths}, subjects)
        mains = (x for name in MAIN_FILES for x in layout.label_files if layout.relative(x).lower() == name)
        self._main = next(mains, None)
        for name in () if layout.is_part else layout.options.label_offsets_s.keys() - paths.keys():
            report(str(layout.root), f"has no recording {name!r}. Correct its name in `label_offsets_s`.")
        try:
            for label in (*more, *(label for path in layout.label_files for label in self._read(path))):
                by_file[label.source].append(label)
            for source, labels in by_file.items():
                self._assign(source, labels)
        except HiarError as error:
            error.code, self._error = Code.BAD_LABEL_FILE, error

    def of(self, name: str) -> list[RawLabel]:
        if self._error:
            raise self._error.with_traceback(None)
        return self._labels.get(name, [])

    def _read(self, path: Path) -> list[RawLabel]:
        source, options = Source(path, report=self._report), self._layout.options
        names = (source.filename, source.stem, self._layout.relative(path))
        own, is_at_top = options.named(*names), path != self._main and path.parent == self._layout.folder
        # What lies beside a table may have nothing to do with it.
        is_beside = is_at_top and self._layout.root != self._layout.folder and self._finder.count > 1
        if own.ignore or (is_beside and not recordings_named_in(path.parent, [path], self._finder, options)):
            return []
        try:
            if path == self._main:
                labels = read_label_file(source, options)
            else:
                labels = read_source(source, options.of(*names), options, False, None, False).labels
        except HiarError as error:
            if path == self._main and source.suffix == ".csv":
                raise
            self._report.left_out(error)
            return []
        names_rows = source.suffix in (*TEXT, ".xlsx") and any(label.recording for label in labels)
        if self._main and is_at_top and names_rows and len(self._finder.of_file(path.name)) != 1:
            source.warn(
                f"may be a copy of {self._main.name}, so it is left out. To add its labels, move it into a "
                "folder called labels."
            )
            return []
        return [replace(x, shift_s=own.offset_s) for x in labels] if own.offset_s else labels

    def _assign(self, source: Source, labels: list[RawLabel]) -> None:
        """Give each label to the recording that its row names, or else that its file's path does."""
        is_strict = source.path == self._main and self._layout.options.listed
        near = self._finder.of_file(self._layout.relative(source.path))
        is_own_file = len(near) == 1 and (self._finder.count > 1 or self._layout.is_lone)
        by_text = defaultdict(list)
        for label in labels:
            by_text[label.recording].append(label)
        for text, own in by_text.items():
            # A row for `r1` is not for `r1_retest`, if that has rows of its own.
            names = [x for x in self._finder.named(text, not is_strict) if x == text or x not in by_text]
            if not text or (not names and is_own_file and len(by_text) == 1):
                names = near  # A labelling tool may have its own name for the recording, such as a video's.
            elif len(names) > 1:
                names = sorted({*names} & {*near}) or names
            if len(names) == 1:
                self._labels[names[0]] += own
            elif names and all(label.clock in ("local", "utc") for label in own):
                for name in names:
                    self._labels[name] += (SharedLabel(**vars(label)) for label in own)
            elif is_strict:
                self._refuse(own[0])
            elif not self._layout.is_part:
                self._warn(own[0], names)

    @cached_property
    def _on_disk(self) -> Lookup:
        return Lookup(candidates(self._layout.folder))

    def _refuse(self, label: RawLabel) -> None:
        """Labels of a folder that `recordings.csv` leaves out are no mistake."""
        if not label.recording:
            raise HiarError(f"{label}: names no recording. Fill in the column 'recording'.")
        if not self._on_disk.get(label.recording):
            remedy = self._finder.lookup.hint(label.recording) or " Add it there, or remove the label."
            raise HiarError(f"{label}: recordings.csv has no recording {label.recording!r}.{remedy}")

    def _warn(self, label: RawLabel, names: list[str]) -> None:
        example = (names or self._names)[0]
        if label.recording:
            found = f"fits {len(names)} recordings" if names else "is no recording"
            label.source.warn(
                f"{label.recording!r} {found} of the study, so its labels are left out. The recordings have "
                f"names such as {example!r}."
            )
        else:
            label.source.warn(
                "does not say which recording its labels are of, so they are left out. Name the file after "
                f"the recording, such as {example!r}, or give it a column 'recording'."
            )
