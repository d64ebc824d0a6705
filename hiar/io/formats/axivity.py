"""Axivity's .cwa files, through actfast."""

from hiar.io.formats.loggers import REMEDY, load_with_actfast, logger_contents
from hiar.io.formats.registry import Contents, Format, Request, by_suffix
from hiar.io.sources import Source

_MAGIC = b"MD"


def _read(source: Source, request: Request) -> Contents:
    if not (magic := source.first_bytes(len(_MAGIC))):
        raise source.no_samples()
    if magic != _MAGIC:
        raise source.error(f"is no Axivity .cwa file. {REMEDY}")
    with source.on_disk() as path:
        series = load_with_actfast(path, source, "an Axivity .cwa file")
    pages = len(series["low_frequency"].get("datetime", ()))
    return logger_contents(series["high_frequency"], request, pages)


def _is_renamed(source: Source) -> bool:
    return source.suffix == ".bin" and source.first_bytes(len(_MAGIC)) == _MAGIC


FORMATS = [by_suffix(_read, ".cwa"), Format(Source, _is_renamed, _read)]
