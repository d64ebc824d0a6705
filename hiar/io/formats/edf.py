"""EDF, EDF+ and BDF files, through edfio. Annotations that have a duration are labels."""

import warnings
from datetime import UTC
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.clocks.stamps import Origin
from hiar.io.file_contents import Clock, RawLabel
from hiar.io.formats.channels import Channel, read_channels
from hiar.io.formats.registry import Contents, Request, container, is_selected
from hiar.io.levels import level_of
from hiar.io.sources import Source
from hiar.io.tables.table import check_size, check_width
from hiar.io.text import clean

_BDF_MAGIC = b"\xffBIOSEMI"
_FINE_STEP = 0.01


def _read(source: Source, request: Request) -> Contents:
    import edfio

    read = edfio.read_bdf if source.first_bytes(len(_BDF_MAGIC)) == _BDF_MAGIC else edfio.read_edf
    with source.on_disk() as path, source.parsing("an EDF file"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            file = read(path, header_encoding="latin-1")
            channels = _channels(file, request)
        for message in dict.fromkeys(str(item.message) for item in caught):
            source.warn(f"is cut off or damaged ({message:.120}). What it has is read.")
        origin, labels = _start(file), _labels(file, request)
    contents = Contents(read_channels(channels, origin, request).blocks, labels)
    if not contents.blocks and not contents.labels:
        raise source.no_samples()
    return contents


def _channels(file: Any, request: Request) -> list[Channel]:
    source = request.source
    signals = [signal for signal in file.signals if is_selected(request.settings, signal.label)]
    if file.signals and not signals:
        raise source.error(f"has nothing that `select` names. Choose from: {', '.join(file.labels[:30])}.")
    check_width(len(signals), source)
    check_size(sum(signal.samples_per_data_record for signal in signals) * file.num_data_records, source)
    if signals and not file.is_continuous:
        raise source.error("has pauses between its records (EDF+D). Convert it to continuous files, EDF+C.")
    channels = [Channel(x.label, x.physical_dimension, x.sampling_frequency, _values(x)) for x in signals]
    return [channel for channel in channels if len(channel.values)]


def _values(signal: Any) -> NDArray[np.float32]:
    """Codes, such as those of labels, are made whole again: the format's scaling leaves them a little off."""
    values: NDArray[np.float32] = signal.data.astype(np.float32)
    step = abs(np.diff(signal.physical_range)[0]) / max(np.diff(signal.digital_range)[0], 1)
    if (
        not signal.physical_dimension
        and step < _FINE_STEP
        and (np.abs(values - values.round()) <= step).all()
    ):
        return values.round()
    return values


def _start(file: Any) -> Origin:
    try:
        start = file.startdatetime
    except ValueError:  # An anonymised file has no date.
        return Origin()
    return Origin(start.replace(tzinfo=UTC).timestamp(), "local")


def _labels(file: Any, request: Request) -> list[RawLabel]:
    source, origin = request.source, _start(file).in_zone(request.settings.timezone)
    lasting = [x for x in file.annotations if x.duration and clean(x.text)]
    if len(lasting) > limits.LABELS:
        raise source.error(f"has more than the limit of {limits.LABELS} labels. Split it.")
    if not lasting or not (level := level_of("annotations", source, request.settings, request.options)):
        return []
    # Onsets count from the file's start, which need not be the recording's.
    dated = origin.absolute and bool(file.signals)
    zero = origin.seconds if dated else 0.0
    clock: Clock = "elapsed" if not dated else "utc" if origin.kind == "utc" else "local"
    return [
        RawLabel(
            source, 0, "", level, clean(x.text), (zero + x.onset,), (zero + x.onset + x.duration,), clock
        )
        for x in lasting
    ]


FORMATS = [container(_read, ".edf", ".bdf")]
