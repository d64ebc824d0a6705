"""The file to which finished rows are appended."""

import csv
import io
import json
import os
import re
from collections.abc import Callable
from pathlib import Path

from hiar.errors import HiarError
from hiar.inference.segments import Segment
from hiar.io.tables.writing import escape
from hiar.streaming.stream import Row

_CSV_HEADER = ",".join(("recording", *Segment._fields)).encode()
_JSON_START = b'{"recording"'
_LONGEST_ROW = 10_000  # characters; the `csv` module refuses a field that is far longer
_JSON_NAME = re.compile(r'\{"recording": ?("(?:[^"\\]|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})*")')


class RowsFile:
    """Appends rows as CSV if the name ends in `.csv`, and otherwise as JSON lines.

    Rows that cannot be written, as on a full disk, are kept and tried again with the next ones.
    `name in file` tells whether a recording has rows in it, from this run or an earlier one.
    """

    def __init__(self, path: str | Path, report: Callable[[str], None]) -> None:
        self._path, self._report = Path(path), report
        self._is_csv = self._path.suffix.lower() == ".csv"
        self._unwritten, self._failing = bytearray(), False
        self._recordings: set[str] = set()  # as the file spells them
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._prepare()
            self._file = self._path.open("ab", buffering=0)
        except OSError as error:
            raise HiarError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from error
        self.append([])

    def __contains__(self, recording: object) -> bool:
        return isinstance(recording, str) and self._spelled(recording) in self._recordings

    def _spelled(self, recording: str) -> str:
        return escape(recording) if self._is_csv else recording

    def _read_recordings(self) -> None:
        """Note whose rows the file holds. Each line is read alone, as a crash may have cut one short."""
        with self._path.open(encoding="utf-8-sig", errors="replace") as file:
            if self._is_csv:
                next(file)
            for line in file:
                if self._is_csv:
                    self._recordings.update(next(csv.reader([line[:_LONGEST_ROW]]), [])[:1])
                elif found := _JSON_NAME.match(line):
                    self._recordings.add(json.loads(found[1], strict=False))

    def _prepare(self) -> None:
        """Make sure that what the file holds is rows of the same form, and ends its last line."""
        if not (self._path.is_file() and self._path.stat().st_size):
            self._unwritten += _CSV_HEADER + b"\n" if self._is_csv else b""
            return
        with self._path.open("rb") as file:
            first = file.readline(len(_CSV_HEADER) + 8).removeprefix(b"\xef\xbb\xbf").rstrip()
            if not (first == _CSV_HEADER if self._is_csv else first.startswith(_JSON_START)):
                raise HiarError(f"{self._path}: holds something other than timeline rows. Name a new file.")
            file.seek(-1, os.SEEK_END)
            self._unwritten += b"" if file.read() == b"\n" else b"\n"
        self._read_recordings()

    def append(self, rows: list[Row]) -> None:
        self._recordings.update(self._spelled(row["recording"]) for row in rows)
        text = io.StringIO()
        if self._is_csv:
            cells = ([escape(x) if isinstance(x, str) else x for x in row.values()] for row in rows)
            csv.writer(text, lineterminator="\n").writerows(cells)
        else:
            text.writelines(json.dumps(row) + "\n" for row in rows)
        self._unwritten += text.getvalue().encode()
        try:
            while self._unwritten:
                del self._unwritten[: self._file.write(bytes(self._unwritten))]
        except OSError as error:
            if not self._failing:
                self._report(f"{self._path}: cannot be written ({error.strerror}). The rows wait in memory.")
        self._failing = bool(self._unwritten)

    def close(self) -> None:
        self.append([])
        self._file.close()
        if self._unwritten:
            lost = self._unwritten.count(b"\n")
            raise HiarError(f"{self._path}: the last {lost} rows could not be written. Free some space.")
