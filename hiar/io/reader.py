"""Any file, or data in memory, to samples or labels."""

from typing import Any
from unicodedata import normalize

from hiar.io.file_contents import RawLabel
from hiar.io.formats import Contents, Request
from hiar.io.formats.clips import Clips, read_clips
from hiar.io.labels.files import read_labels
from hiar.io.settings import Options, Settings
from hiar.io.sources import TEXT, Source
from hiar.io.tables.table import memory_table


def read_label_file(source: Source, options: Options) -> list[RawLabel]:
    """The labels of a whole data set: text, a workbook or JSON."""
    settings = options.of(source.filename, source.stem)
    if source.suffix in TEXT:
        return read_labels(source, settings, options)
    return read_source(source, settings, options, False, None, True).labels


def read_source(
    source: Source, settings: Settings, options: Options, motion: bool, data: Any, alone: bool
) -> Contents:
    """The samples or the labels in a file, or in the `data` in memory that `source` stands for.

    `motion` says that its name, or a setting, is that of a motion sensor, and `alone` that no other file
    is read with it.
    """
    request = Request(source, settings, options, motion, alone)
    if isinstance(data, Clips):
        return read_clips(data, request)
    contents = request.read(source if data is None else memory_table(data, source, settings))
    labels = [*contents.labels, *(label for block in contents.blocks for label in block.labels)]
    spellings: dict[str, str] = {}
    for name in (
        dict.fromkeys(label.name for label in labels) if len(labels) > 1 and not options.label_names else ()
    ):
        if (other := spellings.setdefault(normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            source.warn(f"has the classes {other!r} and {name!r}. If they are one, set `label_names`.")
    return contents
