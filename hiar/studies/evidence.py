"""What a look into a few files shows of how a study's files belong together."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hiar.errors import Code, HiarError
from hiar.io.file_contents import SampleBlock
from hiar.io.patterns import DATE
from hiar.io.settings import Options
from hiar.io.sources import Reporter, Source, expand
from hiar.recordings.contents import Input, read_files

Pair = tuple[str, str]
_MOST_BYTES = 30 << 20
_LIKE_LENGTHS = 0.05  # How much the files of one recording may differ in length.
_SAME_CHANGE_S = 1.0


class Evidence:
    """Opens files of the study at `root`, each once and without a warning."""

    def __init__(self, root: Path, options: Options) -> None:
        self._root, self._options = root, replace(options, labels=True)
        self._blocks: dict[str, list[SampleBlock]] = {}

    def blocks(self, relative: str) -> list[SampleBlock]:
        """A file's samples. Nothing if it is large or cannot be read, which is reported when it is loaded."""
        if relative not in self._blocks:
            self._blocks[relative], path = [], self._root / relative
            with suppress(HiarError, OSError):
                if path.stat().st_size < _MOST_BYTES:
                    self._blocks[relative] = self._read(expand(path, Reporter(repeats=0))[:1])
        return self._blocks[relative]

    def _read(self, sources: list[Source]) -> list[SampleBlock]:
        try:
            contents = read_files(list(map(Input, sources)), self._options)
        except HiarError as error:
            if error.code != Code.NO_RATE:
                raise
            # Columns and labels show at any rate.
            contents = read_files(
                list(map(Input, sources)), self._options | Options.parse({"rate_hz": 50}, "")
            )
        return [block for file in contents.files for block in file.blocks]

    def differ_in_columns(self, pair: Pair) -> bool:
        one, other = (
            [(x.tag, *x.channels) for own in self.blocks(path) for x in own.sensors] for path in pair
        )
        return bool(one and other) and one != other

    def recorded_together(self, pairs: Sequence[Pair]) -> bool | None:
        """Whether the two files of each pair cover the same time. None if they do not show it."""
        first, second = pairs[0]
        stamps = [re.sub(r"\D", "", "".join(re.findall(DATE, path))) for path in pairs[0]]
        if all(stamps) and stamps[0][:-4] != stamps[1][:-4]:
            return False
        if not all(map(self.blocks, (path for pair in pairs for path in pair))):
            return None
        one, other = self.blocks(first)[0], self.blocks(second)[0]
        if one.whose != other.whose and dict(one.whose).keys() == dict(other.whose).keys():
            return False
        if one.labels and other.labels and not _same_labels(one, other):
            return False
        if (overlap := _overlap(one, other)) is False:
            return False
        # Stamps that were made up, or wiped, overlap in files that cannot have been recorded together.
        are_real = not _overlap(one, self.blocks(pairs[-1][0])[0]) if len(pairs) > 1 else _span(one)[0] % 3600
        if overlap and are_real:
            return True
        lengths = [[float(x.time_s[-1] - x.time_s[0]) for x in (self.blocks(y)[0] for y in z)] for z in pairs]
        alike = [abs(a - b) <= _LIKE_LENGTHS * max(a, b) for a, b in lengths]
        if len(pairs) > 1 and not any(alike):
            return False
        is_telling = len({round(a, 1) for a, _ in lengths}) > 2
        are_equal = all(alike) and all(abs(a - b) < _SAME_CHANGE_S / 2 for a, b in lengths)
        return True if is_telling and are_equal else None


def _same_labels(one: SampleBlock, other: SampleBlock) -> bool:
    """The sensors of one recording saw the same activities, for as long."""
    return len(one.labels) == len(other.labels) and all(
        a.name == b.name and not abs(a.end[0] - a.start[0] - b.end[0] + b.start[0]) > _SAME_CHANGE_S
        for a, b in zip(one.labels, other.labels, strict=True)
    )


def _span(block: SampleBlock) -> tuple[float, float]:
    return block.origin.seconds + block.time_s[0], block.origin.seconds + block.time_s[-1]


def _overlap(one: SampleBlock, other: SampleBlock) -> bool | None:
    if not one.origin.absolute or one.origin.kind != other.origin.kind:
        return None
    return bool(_span(one)[0] < _span(other)[1] and _span(other)[0] < _span(one)[1])
