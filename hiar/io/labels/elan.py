"""ELAN's own file, .eaf."""

from collections import Counter
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hiar.io import limits
from hiar.io.labels.entries import Entry
from hiar.io.sources import Source
from hiar.io.text import clean

_DEEPEST_TIER = 20


def eaf_entries(source: Source) -> list[Entry]:
    """The annotations. A subdivision with no times of its own is a weak label in the span that it divides."""
    root = _parse(source)
    notes = [
        (tier.get("TIER_ID", ""), note)
        for tier in root.iter("TIER")
        for note in tier.iterfind("ANNOTATION/*")
    ]
    by_id = {note.get("ANNOTATION_ID"): (tier, note) for tier, note in notes}
    siblings = Counter((tier, note.get("ANNOTATION_REF")) for tier, note in notes)
    aligned = {slot.get("TIME_SLOT_ID", ""): slot.get("TIME_VALUE", "") for slot in root.iter("TIME_SLOT")}
    aligned = {slot: value for slot, value in aligned.items() if value}
    links = [(note.get("TIME_SLOT_REF1", ""), note.get("TIME_SLOT_REF2", "")) for _, note in notes]
    earliest, latest = _nearest(aligned, links), _nearest(aligned, [(b, a) for a, b in links])
    entries = []
    for tier, note in notes:
        parent_tier, parent, weak = tier, note, False
        for _ in range(_DEEPEST_TIER):
            if (reference := parent.get("ANNOTATION_REF")) is None or reference not in by_id:
                break
            weak |= siblings[parent_tier, reference] > 1
            parent_tier, parent = by_id[reference]
        first, last = parent.get("TIME_SLOT_REF1", ""), parent.get("TIME_SLOT_REF2", "")
        if first not in earliest or last not in latest:
            source.warn(f"tier {tier!r} has annotations with no times. They are left out.")
        elif label := clean(note.findtext("ANNOTATION_VALUE") or ""):
            weak |= first not in aligned or last not in aligned
            entries.append(Entry(0, "", tier, label, earliest[first], latest[last], weak=weak, unit="ms"))
    return entries


def _parse(source: Source) -> Element:
    data = source.read(limits.TEXT_BYTES)
    with source.parsing("an ELAN file", "Save it again in ELAN."):
        if b"<!ENTITY" in data.replace(b"\0", b""):
            raise ValueError("it declares entities")
        return ElementTree.fromstring(data)


def _nearest(aligned: dict[str, str], links: list[tuple[str, str]]) -> dict[str, str]:
    """Each slot's time or, if it has none, that of the nearest slot from which `links` lead to it."""
    following: dict[str, list[str]] = {}
    for slot, other in links:
        following.setdefault(slot, []).append(other)
    times, pending = dict(aligned), list(aligned)
    for slot in pending:
        for other in following.get(slot, ()):
            if other not in times:
                times[other] = times[slot]
                pending.append(other)
    return times
