"""Files that hold labels and no samples. `hiar.io.labels` reads them."""

from dataclasses import replace

from hiar.errors import Code, HiarError
from hiar.io.formats.registry import Contents, Format, Json, Request, Text, by_suffix
from hiar.io.labels import label_studio
from hiar.io.labels.files import is_label_file, read_labels
from hiar.io.names import kind_of, parse_column, words_of
from hiar.io.sources import Source
from hiar.io.tables.table import Table
from hiar.io.vocabulary import LABEL_FILE, SPLIT

_MOST_CODE_COLUMNS = 6


def _read_file(source: Source, request: Request) -> Contents:
    if not request.options.labels:
        return Contents()
    return Contents(marks=read_labels(source, request.settings, request.options))


def _holds_labels(text: Text) -> bool:
    return text.source.name.lower() == "labels" or is_label_file(text.source, text.start)


def _read_text(text: Text, request: Request) -> Contents:
    source = text.source
    # The guesses in `hiar suggest`'s table are marked one by one, but a timeline's are not.
    if not request.alone and b"confidence" in text.head[:200] and "label" not in source.name.lower():
        raise source.no_samples("is a predicted timeline. To use it as labels, name it labels.csv.")
    return _read_file(source, request)


def _is_named_as_labels(table: Table) -> bool:
    """Whether a table is named like labels, or as y_train is, and holds nothing but codes."""
    if not (LABEL_FILE.search(name := table.source.name) or name[:1] in "yY"):
        return False
    words = [x for x in words_of(name) if not SPLIT.fullmatch(x)]
    is_named = any(map(LABEL_FILE.match, words[:1] + words[-1:])) and "with" not in words
    if not (is_named or words == ["y"]) or table.source.in_memory or kind_of(tuple(words)):
        return False
    columns = [table.numbers(i) for i, x in enumerate(map(parse_column, table.names)) if not x.is_time]
    is_small = is_named and len(columns) <= _MOST_CODE_COLUMNS and not any(table.names)
    return all(not any(x % 1 for x in own) and (is_small or len({*own}) <= 3) for own in columns)


def _read_codes(table: Table, request: Request) -> Contents:
    if request.settings.kind or request.settings.inputs or request.options.reader_version < 3:
        return Contents([replace(strip, since=3) for strip in request.samples(table).strips])
    try:
        return _read_file(table.source, request)
    except HiarError as error:
        raise table.source.no_samples(
            f"{error.reason} If it holds samples, set `kind`.", Code.BAD_LABEL_FILE
        ) from None


def _read_tasks(json: Json, request: Request) -> Contents:
    if not request.options.labels:
        return Contents()
    marks = label_studio.read_tasks(json.document, request.source, request.settings, request.options)
    return Contents(marks=marks)


FORMATS = [
    by_suffix(_read_file, ".eaf"),
    Format(Text, _holds_labels, _read_text),
    Format(Table, _is_named_as_labels, _read_codes),
    Format(Json, lambda json: label_studio.are_tasks(json.document), _read_tasks),
]
