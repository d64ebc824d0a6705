"""Text and tables that explain themselves. They take whatever no other format recognises."""

from hiar.errors import Code
from hiar.io.clocks.stamps import Device
from hiar.io.formats.registry import Contents, Format, Request, Text, by_header, by_suffix
from hiar.io.labels.files import read_labels
from hiar.io.signal import SI_UNITS
from hiar.io.sources import TEXT, NoSamples, Source
from hiar.io.tables.known_layouts import learned_table, table_of_known_layout
from hiar.io.tables.table import Table, parquet_table
from hiar.io.tables.text_rows import BLOCK_BYTES
from hiar.io.text import narrow

# Files with these suffixes may well hold data, so they are mentioned and not passed over in silence.
_UNREAD = (
    *(".ods", ".xlsb", ".pkl", ".agd", ".fit", ".avro", ".boris", ".cbor", ".datx"),
    *(".flac", ".mp3", ".m4a"),
    *(".tar", ".tgz", ".7z", ".rar"),
)
_ZIP, _GZIP, _OLD_OFFICE = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"


def _refuse(source: Source, request: Request) -> Contents:
    raise source.no_samples(
        f"hiar does not read {source.suffix} files. Save it as CSV or Parquet, or sound as WAV."
    )


def read_text_file(source: Source, request: Request) -> Contents:
    chunks = narrow(source.chunks(BLOCK_BYTES))
    head = next(chunks)
    if head.startswith((_ZIP, _GZIP, _OLD_OFFICE)):
        raise source.error(
            "is an archive or a workbook, whatever its name. Give it its real suffix, or save it as CSV."
        )
    table = table_of_known_layout(source, head, chunks, request.settings, request.options)
    return request.read(table or Text(source, head, chunks, request.settings.encoding))


def _read_text(text: Text, request: Request) -> Contents:
    settings, options = request.settings, request.options
    try:
        return request.read(learned_table(text.source, text.head, text.rest, settings, options))
    except NoSamples as error:
        if error.code != Code.ONLY_LABELS or not options.labels:
            raise
        return Contents(labels=read_labels(text.source, settings, options))


FORMATS = [
    by_suffix(_refuse, *_UNREAD),
    by_suffix(
        lambda source, request: request.read(parquet_table(source, request.settings)), ".parquet", ".pq"
    ),
    by_header(Device(units=SI_UNITS), "^time,gfx,gfy,gfz"),  # Physics Toolbox
    Format(Source, lambda source: True, read_text_file, TEXT),
    Format(Text, lambda text: True, _read_text),
    Format(Table, lambda table: True, lambda table, request: request.samples(table)),
]
