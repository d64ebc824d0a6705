"""One self-contained page with the evidence behind a timeline."""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import jinja2
import numpy as np
from numpy.typing import NDArray

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.data.track import Signals, frame_signals, stretches
from hiar.errors import HiarError, collecting_warnings, warn
from hiar.explanation.truth import Truth
from hiar.files import write_text
from hiar.inference.decoding import active, overlaps
from hiar.inference.runtimes import ExportedRunner
from hiar.inference.scores import BRIDGE_S, Chunk, chunk_frames, score_frames
from hiar.inference.segments import Rules, Segment
from hiar.recordings.recording import Recording
from hiar.timelines.plot import colours
from hiar.timelines.timeline import matched, timeline

if TYPE_CHECKING:
    from hiar.explanation.evidence import Primitives
    from hiar.nn.runner import NetworkRunner

MAX_SECONDS = 7200
MAX_VALUES = 6_000_000  # of the signals: 16 MB in the page
MAX_RECORDINGS = 100
_MISSING = -32768
_NO_CLASS = 65535


@dataclass
class _Part:
    """What is shown of one recording. `entry` goes into the page; `units` is `(frame, unit)` scores."""

    entry: dict[str, Any]
    signals: Signals
    units: NDArray[np.float32]
    decided: NDArray[np.int64]
    books: list["Primitives"] = field(default_factory=list)


def explain(
    runner: Runner,
    source: Any,
    out: str | Path,
    rules: Rules,
    recordings: Sequence[str] = (),
    start_s: float = 0,
) -> int:
    """Write the page, and give its number of segments. What does not fit is left out, with a warning."""
    if not 0 <= start_s < math.inf:
        raise HiarError(f"The start is {start_s}. Give 0 or more seconds.")
    spec = runner.spec
    level = "composite" if "composite" in spec.classes else "atomic"
    with collecting_warnings() as notes:
        parts = _parts(runner, level, matched(source, spec, recordings), rules, start_s)
    for note in notes:
        warn(note)
    if not parts:
        raise HiarError(f"There are no samples from {start_s:g} s on, so there is nothing to explain.")
    count = parts[0].units.shape[1]
    names = spec.classes.get("atomic") or tuple(f"unit {k + 1}" for k in range(count))
    palette = colours(replace(spec, classes={**spec.classes, "atomic": names}), "atomic")
    on = _active(spec, np.concatenate([part.units for part in parts]))
    data = {
        "hop_s": spec.hop_s,
        "level": level,
        "classes": spec.classes[level],
        "colours": list(colours(spec, level).values()),
        "units": [{"name": name, "colour": palette[name]} for name in names],
        "sensors": _store_signals(spec, parts),
        "codebooks": _codebooks(spec, parts, on),
        "participation": _participation(spec, parts, on) if level == "composite" else [],
        "members": list(_members(runner)),
        "evidence_from": next(
            (name for name, x in _members(runner).items() if x is _network_of(runner)), None
        ),
        "recordings": [part.entry for part in parts],
    }
    segments = sum(len(part.entry["segments"]) for part in parts)
    minutes = sum(len(part.units) for part in parts) * spec.hop_s / 60
    title = parts[0].entry["name"] if len(parts) == 1 else f"{len(parts)} recordings"
    pages = jinja2.Environment(loader=jinja2.PackageLoader("hiar.explanation", "page"), autoescape=True)
    page = pages.get_template("explain.html").render(
        title=title,
        summary=f"{title}: {minutes:.1f} minutes, {segments} {level} segment{'s' * (segments != 1)}",
        notes=[*_limits(runner), *notes],
        data=data,
    )
    write_text(out, page)
    return segments


def _members(runner: Runner) -> Mapping[str, Runner]:
    """A blend's members by name. Any other model has none."""
    members: Mapping[str, Runner] = getattr(runner, "members", {})
    return members


def _network_of(runner: Runner) -> "NetworkRunner | None":
    """The hierarchical network that gives the evidence: the model itself, or the first among its members."""
    # Not `isinstance`, which would import torch for an ONNX file.
    if hasattr(getattr(runner, "network", None), "composite_inputs"):
        return cast("NetworkRunner", runner)
    return next(filter(None, map(_network_of, _members(runner).values())), None)


def _limits(runner: Runner) -> list[str]:
    """What this model cannot show."""
    if isinstance(runner, ExportedRunner):
        return [
            "An export shows only its outputs. For the evidence and the primitives, explain its checkpoint."
        ]
    if _network_of(runner) is None:
        return ["This model shows only its outputs. Evidence and primitives need the hierarchical network."]
    if "composite" not in runner.spec.classes:
        return [
            "This model has no composite level, so there are no composite decisions to weigh evidence for."
        ]
    if "atomic" not in runner.spec.classes:
        return [
            "This model had no atomic labels. The units that it found by itself stand in for atomic actions."
        ]
    return []


def _parts(runner: Runner, level: str, recordings: Any, rules: Rules, start_s: float) -> list[_Part]:
    spec = runner.spec
    per_s = sum(s.channels * s.rate_hz for s in spec.sensors)
    room = math.ceil(min(MAX_SECONDS, MAX_VALUES / per_s) / spec.hop_s)
    first, parts = int(start_s / spec.hop_s), list[_Part]()
    for recording in recordings:
        if not (spans := [(a, b) for a, b in stretches(recording, spec, BRIDGE_S) if b > first]):
            continue
        start, end = max(first, spans[0][0]), math.ceil(recording.duration_s / spec.hop_s - 1e-6)
        if parts and (end - start > room or len(parts) == MAX_RECORDINGS):
            warn(f"The page is full, and ends before {recording.name}. Choose with --recording.")
            break
        stop = max(min(end, start + room), start + 1)
        parts.append(_part(runner, level, recording, start, stop, rules))
        room -= stop - start
        if stop < end:
            stop_s = stop * spec.hop_s
            warn(
                f"The page is full, so {recording.name} ends at {stop_s:g} s. Go on with --start {stop_s:g}."
            )
    recordings.close()
    return parts


def _chunks(runner: Runner, recording: Recording, start: int, stop: int) -> list[Chunk]:
    spec, step = runner.spec, chunk_frames(runner.spec)
    return [
        score_frames(
            runner, lambda a, b: frame_signals(recording, spec, a, b), first, min(first + step, stop)
        )
        for first in range(start, stop, step)
    ]


def _part(runner: Runner, level: str, recording: Recording, start: int, stop: int, rules: Rules) -> _Part:
    spec, chunks = runner.spec, _chunks(runner, recording, start, stop)
    classes = spec.classes[level]
    opinions = [
        np.concatenate([chunk.scores[level] for chunk in _chunks(member, recording, start, stop)])
        for member in _members(runner).values()
    ]
    labels = sorted((x for x in recording.labels if x.level == level and not x.weak), key=lambda x: x.start_s)
    truth = Truth(labels, spec.background if spec.background in classes else None, spec.hop_s, start, stop)
    scores = {name: np.concatenate([chunk.scores[name] for chunk in chunks]) for name in spec.classes}
    found = [x for x in timeline(spec, recording, chunks, rules).segments if x.level == level]
    decided, segments = np.full(stop - start, -1), []
    for x in found:
        first, last = x.frames(spec.hop_s)
        span, k = slice(first - start, last - start), classes.index(x.label)
        decided[span] = k
        segment = _segment(x, classes, scores[level][span].mean(0)) | truth.of(x.label, span)
        segment["opinions"] = [_opinion(p[span].mean(0), k, overlaps(spec, level)) for p in opinions]
        segments.append(segment)
    units, books = scores.get("atomic", np.zeros((stop - start, 0), np.float32)), []
    if (network := _network_of(runner)) is not None:
        from hiar.explanation.evidence import primitives, weigh

        read, weighed = weigh(network, recording, start, stop, found if level == "composite" else [])
        units = scores.get("atomic", read)  # the model's own output is calibrated
        books = primitives(network, recording, start, stop)
        for segment, evidence in zip(segments, weighed, strict=False):
            segment["evidence"] = np.c_[evidence.effects, evidence.without].round(3).tolist()
            if network.network.skip:
                segment["without_any"] = round(evidence.without_any, 3)
    entry = {
        "name": recording.name,
        "start_s": start * spec.hop_s,
        "end_s": stop * spec.hop_s,
        "segments": segments,
        "truth": [{"label": x.name, "start_s": x.start_s, "end_s": x.end_s} for x in labels],
        "scores": [_pack(np.round(255 * x), "u1") for x in units.T],
        "primitives": [_pack(book.strongest, "<u2") for book in books],
        "opinions": [_pack(np.where(p.any(1), p.argmax(1), _NO_CLASS), "<u2") for p in opinions],
        "signals": [],
    }
    return _Part(entry, frame_signals(recording, spec, start, stop), units, decided, books)


def _segment(segment: Segment, classes: Sequence[str], mean: NDArray[np.float32]) -> dict[str, Any]:
    ranked = {classes[k]: round(float(mean[k]), 4) for k in np.argsort(-mean)}
    probability = ranked.pop(segment.label)
    return segment._asdict() | {"probability": probability, "rival": next(iter(ranked.items()), None)}


def _opinion(mean: NDArray[np.float32], decided: int, classes_overlap: bool) -> dict[str, Any]:
    """What a member makes of a segment, from its `(class,)` mean probabilities there.

    It agrees if the decided class is its best or, where classes may overlap, more likely than not.
    """
    best = int(mean.argmax())
    return {
        "probability": round(float(mean[decided]), 4),
        "agrees": bool(mean[decided] >= (0.5 if classes_overlap else mean[best])),
        "best": None if best == decided else (best, round(float(mean[best]), 4)),
    }


def _pack(values: NDArray[Any], dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _store_signals(spec: Spec, parts: list[_Part]) -> list[dict[str, Any]]:
    """Add the signals to each part's entry as 16-bit numbers, and give what the page needs to read them."""
    out = []
    for sensor in spec.sensors:
        each = [part.signals[sensor.name].astype(np.float64) for part in parts]
        known = np.concatenate([x[np.isfinite(x)] for x in each])
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
        offset, scale = (low + high) / 2, (high - low) / 65000 or 1.0
        for part, x in zip(parts, each, strict=True):
            stored = np.where(np.isfinite(x), np.round((x - offset) / scale), _MISSING)
            part.entry["signals"].append([_pack(channel, "<i2") for channel in stored])
        channels = sensor.channel_names or [str(c + 1) for c in range(sensor.channels)]
        about = {"name": sensor.name, "rate_hz": sensor.rate_hz, "unit": sensor.unit, "channels": channels}
        out.append(about | {"offset": offset, "scale": scale})
    return out


def _active(spec: Spec, units: NDArray[np.float32]) -> NDArray[np.float32]:
    """`(frame, unit)`: the atomic decisions or, for discovered units, which decide nothing, the scores."""
    if "atomic" not in spec.classes:
        return units
    return (active(spec, "atomic", units) & units.any(1, keepdims=True)).astype(np.float32)


def _participation(spec: Spec, parts: list[_Part], on: NDArray[np.float32]) -> list[tuple[str, list[float]]]:
    decided = np.concatenate([part.decided for part in parts])
    totals = {name: on[decided == k].sum(0, np.float64) for k, name in enumerate(spec.classes["composite"])}
    return [(name, (total / total.sum()).round(3).tolist()) for name, total in totals.items() if total.any()]


def _codebooks(spec: Spec, parts: list[_Part], on: NDArray[np.float32]) -> list[dict[str, Any]]:
    sensors, out = [s.name for s in spec.sensors], []
    for books in zip(*(part.books for part in parts), strict=True):
        strongest = np.concatenate([book.strongest for book in books])
        count, codewords = len(books[0].matches), []
        for k in range(count):
            ranked = sorted(
                ((w, i, t) for i, book in enumerate(books) for w, t in book.matches[k]), reverse=True
            )
            during = on[strongest == k].sum(0)
            codewords.append(
                {
                    "share": round(float((strongest == k).sum() / max((strongest < count).sum(), 1)), 4),
                    "unit": int(during.argmax()) if during.any() else None,
                    "snippets": [(i, round(t, 4)) for _, i, t in ranked[:3]],
                }
            )
        about = {"name": books[0].name, "width_s": books[0].width_s, "codewords": codewords}
        out.append(about | {"sensors": [sensors.index(name) for name in books[0].sensors]})
    return out
