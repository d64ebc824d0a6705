"""Folders like those of UCI HAR: a file for each channel with a clip in each row, beside y_train.txt."""

import re
from collections.abc import Sequence
from pathlib import Path

from hiar.io import limits
from hiar.io.formats.clips import Clips, read_rows
from hiar.io.names import parse_column
from hiar.io.settings import Options, code_key
from hiar.io.sources import Reporter, Source
from hiar.io.text import source_text
from hiar.io.vocabulary import SPLIT
from hiar.recordings.contents import Input
from hiar.studies.layouts import Bundle

_CLASSES = re.compile(rf"(.*/)?(?:y|labels?)_({SPLIT.pattern})\.\w+", re.I)


class _ClipFolder(Bundle):
    """One split. `paths` has the file of classes, and then each channel's file with the channel's name."""

    def inputs(self, report: Reporter, options: Options) -> list[Input]:
        classes = Source(self.paths[0][0], report=report)
        channels = {
            str(name): read_rows(Source(path, report=report), options) for path, name in self.paths[1:]
        }
        key = Source(classes.path.parent, report=report).beside("activity_labels.txt")
        names = {code_key(code): name for code, _, name in (x.partition(" ") for x in _lines(key))}
        people = classes.beside(f"subject_{self.row['split']}{classes.suffix}")
        labels, subjects = [names.get(code_key(code), code) for code in _lines(classes)], _lines(people)
        for source, lines in ((classes, labels), (people, subjects)):
            if source and (other := next((x for x in channels if len(channels[x]) != len(lines)), None)):
                raise source.error(
                    f"has {len(lines)} lines, but {other} has {len(channels[other])} clips. "
                    "Each clip needs a line."
                )
        return [Input(Source(classes.path.parent, report=report), Clips(channels, labels, subjects), "")]


def _lines(source: Source | None) -> list[str]:
    text = source_text(source, limits.TEXT_BYTES) if source else ""
    return [line.strip() for line in text.split("\n") if line.strip()]


def clip_folders(root: Path, relatives: Sequence[str]) -> list[Bundle]:
    """A bundle for each split, if the files lie like that."""
    bundles: list[Bundle] = []
    for found in filter(None, map(_CLASSES.fullmatch, relatives)):
        folder, split = found[1] or "", found[2]
        stems = {x: Source(Path(x)).stem for x in relatives if x.startswith(folder) and x != found[0]}
        named = {x: stem.removesuffix(f"_{split}") for x, stem in stems.items() if stem.endswith(f"_{split}")}
        channels = [
            (root / x, name) for x, name in named.items() if (own := parse_column(name)).axis and own.words
        ]
        if channels:
            row = {"recording": split, "split": split}
            bundles.append(_ClipFolder(row, [(root / found[0], None), *channels], are_files=True))
    return bundles
