"""The labels of a study's label files, by recording."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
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
        self._marks: dict[str, list[RawLabel]] = defaultdict(list)
        self._error: HiarError | None = None
        by_file: dict[Source, list[RawLabel]] = defaultdict(list)
        if not layout.options.labels or not (layout.label_files or more or layout.options.label_offsets_s):
            return
        self._finder = RecordingFinder({**layout.other_paths, **paths}, subjects)
        mains = (x for name in MAIN_FILES for x in layout.label_files if layout.relative(x).lower() == name)
        self._main = next(mains, None)
        for name in () if layout.is_part else layout.options.label_offsets_s.keys() - paths.keys():
            hint = self._finder.lookup.hint(name)
            report(
                str(layout.root), f"has no recording {name!r}, so its `label_offsets_s` does nothing.{hint}"
            )
        try:
            for mark in (*more, *(mark for path in layout.label_files for mark in self._read(path))):
                by_file[mark.source].append(mark)
            for source, marks in by_file.items():
                self._assign(source, marks)
        except HiarError as error:
            error.code, self._error = Code.BAD_LABEL_FILE, error

    def of(self, name: str) -> list[RawLabel]:
        if self._error:
            raise self._error.with_traceback(None)
        return self._marks.get(name, [])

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
                marks = read_label_file(source, options)
            else:
                marks = read_source(source, options.of(*names), options, False, None, False).marks
        except HiarError as error:
            if path == self._main and source.suffix == ".csv":
                raise
            self._report.left_out(error)
            return []
        names_rows = source.suffix in (*TEXT, ".xlsx") and any(mark.recording for mark in marks)
        if self._main and is_at_top and names_rows and len(self._finder.of_file(path.name)) != 1:
            source.warn(
                f"may be a copy of {self._main.name}, so it is left out. To add its labels, move it into a "
                "folder called labels."
            )
            return []
        return [replace(x, shift_s=own.offset_s) for x in marks] if own.offset_s else marks

    def _assign(self, source: Source, marks: list[RawLabel]) -> None:
        """Give each label to the recording that its row names, or else that its file's path does."""
        is_strict = source.path == self._main and self._layout.options.listed
        near = (
            self._finder.of_file(self._layout.relative(source.path)) or self._names[: self._finder.count == 1]
        )
        texts = {mark.recording for mark in marks}
        meant = {text: self._finder.named(text, not is_strict) if text else near for text in texts}
        for text, names in meant.items():
            if not names and len(texts) == len(near) == 1 and source.path != self._main:
                meant[text] = (
                    near  # A labelling tool has its own name for the recording, such as its video's.
                )
            elif text:
                # A row for `r1` is not for `r1_retest`, if that has rows of its own.
                names = [x for x in names if x == text or x not in texts]
                meant[text] = [x for x in names if x in near] or names if len(names) > 1 else names
        for mark in marks:
            names = meant[mark.recording]
            if len(names) == 1:
                self._marks[names[0]].append(mark)
            elif names and mark.clock in ("local", "utc"):
                for name in names:
                    self._marks[name].append(SharedLabel(**vars(mark)))
            elif not self._layout.is_part:
                self._complain(mark, names, is_strict)

    def _complain(self, mark: RawLabel, names: list[str], is_strict: bool) -> None:
        hint = self._finder.lookup.hint(mark.recording)
        if not mark.recording and is_strict:
            raise HiarError(f"{mark}: names no recording. Fill in the column 'recording'.")
        if is_strict:
            if not Lookup(candidates(self._layout.folder)).get(mark.recording):
                remedy = hint or " Add it there, or remove the label."
                raise HiarError(f"{mark}: recordings.csv has no recording {mark.recording!r}.{remedy}")
        elif mark.recording:
            found = f"fits {len(names)} recordings" if names else "is no recording"
            remedy = hint or f" The recordings have names such as {(names or self._names)[0]!r}."
            mark.source.warn(f"{mark.recording!r} {found} of the study, so its labels are left out.{remedy}")
        else:
            mark.source.warn(
                "does not say which recording its labels are of, so they are left out. Name the file after "
                f"the recording, such as {(names or self._names)[0]!r}, or give it a column 'recording'."
            )
