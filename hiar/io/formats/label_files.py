"""Files that hold labels and no samples. `hiar.io.labels` reads them."""

from hiar.io.formats.registry import Contents, Format, Json, Request, Text, by_suffix
from hiar.io.labels import label_studio
from hiar.io.labels.files import is_label_file, read_labels
from hiar.io.sources import Source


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


def _read_tasks(json: Json, request: Request) -> Contents:
    if not request.options.labels:
        return Contents()
    marks = label_studio.read_tasks(json.document, request.source, request.settings, request.options)
    return Contents(marks=marks)


FORMATS = [
    by_suffix(_read_file, ".eaf"),
    Format(Text, _holds_labels, _read_text),
    Format(Json, lambda json: label_studio.are_tasks(json.document), _read_tasks),
]
