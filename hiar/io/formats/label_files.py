"""Files that hold labels and no samples. `hiar.io.labels` reads them."""

from dataclasses import replace

from hiar.errors import Code, HiarError
from hiar.io.formats.registry import Contents, Format, Json, Request, Text, by_suffix
from hiar.io.labels import label_studio
from hiar.io.labels.files import is_label_file, read_labels
from hiar.io.names import kind_of, parse_column, words_of
from hiar.io.sources import TEXT, Source
from hiar.io.tables.table import Table
from hiar.io.vocabulary import LABEL_FILE, SPLIT

_MOST_CODE_COLUMNS = 6
_MOST_CODES_IN_HEAD = 3


def _read_file(source: Source, request: Request) -> Contents:
    if not request.options.labels:
        return Contents()
    return Contents(labels=read_labels(source, request.settings, request.options))


def _holds_labels(text: Text) -> bool:
    return text.source.name.lower() == "labels" or is_label_file(text.source, text.start)


def _read_text(text: Text, request: Request) -> Contents:
    source = text.source
    # The guesses in `hiar suggest`'s table are marked one by one, but a timeline's are not.
    if not request.alone and b"confidence" in text.head[:200] and "label" not in source.name.lower():
        raise source.no_samples("is a predicted timeline. To use it as labels, name it labels.csv.")
    return _read_file(source, request)


def _is_text(table: Table) -> bool:
    """Whether it is a file of text or a sheet, which the readers of label tables take."""
    return table.source.suffix in TEXT or table.source.content is not None or table.body is not None


def _is_named_as_labels(table: Table) -> bool:
    """Whether a table is named like labels, or as y_train is, and holds nothing but codes."""
    if not (LABEL_FILE.search(name := table.source.name) or name[:1] in "yY"):
        return False
    words = [x for x in words_of(name) if not SPLIT.fullmatch(x)]
    is_named = any(map(LABEL_FILE.match, words[:1] + words[-1:])) and "with" not in words
    if not (is_named or words == ["y"]) or table.source.in_memory:
        return False
    named = enumerate(map(parse_column, table.names))
    columns = [table.numbers(i) for i, x in named if not x.is_time and "id" not in x.words]
    if any(x % 1 for own in columns for x in own):
        return False
    are_steady = [len(set(own)) <= _MOST_CODES_IN_HEAD for own in columns]
    is_narrow = is_named and len(columns) <= _MOST_CODE_COLUMNS
    if kind_of(tuple(words)):  # acc_labels may as well hold a sensor's counts.
        return is_narrow and bool(LABEL_FILE.match(words[-1])) and not _is_text(table) and any(are_steady)
    return all(are_steady) or (is_narrow and not any(table.names))


def _read_codes(table: Table, request: Request) -> Contents:
    if request.settings.kind or request.settings.inputs or request.options.reader_version < 3:
        return Contents([replace(block, since=3) for block in request.samples(table).blocks])
    if not _is_text(table):
        raise table.source.no_samples(
            "is named like labels, but has no times. Save it in one file with its samples, as y beside X. "
            "If it holds samples, set `kind`."
        )
    try:
        return _read_file(table.source, request)
    except HiarError as error:
        raise table.source.no_samples(
            f"{error.reason} If it holds samples, set `kind`.", Code.BAD_LABEL_FILE
        ) from None


def _read_tasks(json: Json, request: Request) -> Contents:
    if not request.options.labels:
        return Contents()
    labels = label_studio.read_tasks(json.document, request.source, request.settings, request.options)
    return Contents(labels=labels)


FORMATS = [
    by_suffix(_read_file, ".eaf"),
    Format(Text, _holds_labels, _read_text),
    Format(Table, _is_named_as_labels, _read_codes),
    Format(Json, lambda json: label_studio.are_tasks(json.document), _read_tasks),
]
