"""The `paths` that would read a folder: the one step that gives each part of a path its role."""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from hiar.errors import HiarError, collecting_warnings
from hiar.io.names import SHORT, kind_of, words_of
from hiar.io.settings import Options, code_key
from hiar.io.sources import Reporter, Source
from hiar.io.vocabulary import ACTIVITY, CARRIED_IN, token_meaning
from hiar.studies.checks import Failure, Outline, failures
from hiar.studies.evidence import Evidence, Pair
from hiar.studies.label_files import RecordingFinder, recordings_named_in
from hiar.studies.layouts import SENSOR_FIELDS, Bundle, bundles_of
from hiar.studies.slots import MOST_SENSOR_FILES, Slot, cut

_MOST_SLOTS = 7  # A name that falls into more pieces is a hash or the like.
_PAIRS = 3  # How many pairs of files are opened to see whether they were recorded together.
_WITHIN = (*SENSOR_FIELDS, "ignore")  # The files of one recording differ only in these fields.


@dataclass(frozen=True)
class Guess:
    """A pattern for a folder.

    Attributes:
        is_sure: Whether the folder makes no sense as it would be read without a pattern.
        failure: The check that the pattern fails, if no pattern was found that passes them all.
        unknown: An example of a part that could be a class or a person, and is taken for neither.
    """

    pattern: str
    is_sure: bool
    failure: Failure | None
    unknown: str = ""

    @property
    def quoted(self) -> str:
        return json.dumps(self.pattern, ensure_ascii=False)


def guess_paths(
    root: Path, samples: Sequence[str], label_files: Sequence[Path], options: Options
) -> Guess | None:
    """A pattern for the files `samples`. None for a folder that looks like one recording."""
    # The time series archives ship each .ts file again in other formats, whole and channel by channel.
    samples = [path for path in samples if path.endswith(".ts")] or samples
    depth = Counter(path.count("/") for path in samples).most_common(1)[0][0] if samples else 0
    paths = [path for path in samples if path.count("/") == depth]
    if len(paths) < 2 or (depth and any(kind_of(words_of(x)) in SHORT for x in samples if "/" not in x)):
        return None
    # Files of a rarer type, such as a JSON file about each recording, may be named in another way.
    suffix = Counter(Path(path).suffix for path in paths).most_common(1)[0][0]
    usual = [path for path in paths if path.endswith(suffix)]
    choices = [paths, usual] if len(paths) / 2 < len(usual) < len(paths) else [paths]
    return max((_Guesser(root, x, label_files, options) for x in choices), key=lambda x: len(x.slots)).guess()


class _Guesser:
    def __init__(self, root: Path, paths: list[str], label_files: Sequence[Path], options: Options) -> None:
        self._root, self._paths, self._label_files, self._options = root, paths, label_files, options
        self._evidence = Evidence(root, options)
        sources = [Source(Path(path)) for path in paths]
        endings = {x.filename[len(x.stem) :].lower() for x in sources}
        self._ending = endings.pop() if len(endings) == 1 else ""
        self._levels: list[list[Slot]] = []
        self.slots: list[Slot] = []  # Those whose text varies.
        folders = zip(*(path.split("/")[:-1] for path in paths), strict=True)
        for depth, names in enumerate([*folders, [x.stem for x in sources]]):
            pieces = cut(names, [slot.values for slot in self.slots])
            pieces = pieces if sum(len(set(x)) > 1 for x in pieces) <= _MOST_SLOTS else [names]
            self._levels.append([Slot(values, depth) for values in pieces])
            self.slots += [slot for slot in self._levels[-1] if len(slot.distinct) > 1]
        self._repeats: dict[Slot, Slot] = {}

    def guess(self) -> Guess | None:
        for slot in self.slots:
            slot.role, slot.certain = slot.role_by_text()
        if all(slot.role in SENSOR_FIELDS for slot in self.slots):
            return None
        self._join_twins()
        self._find_devices()
        self._find_class_and_subject()
        apart = [slot for slot in self._leads if slot.role not in _WITHIN]
        if not apart or (is_sure := self._is_study(apart)) is None:
            return None
        groups = [x.values[0] for x in apart if x.role == "group"]
        unknown = groups[0] if groups and not (self._has("label") or self._has_labels) else ""
        guesses = [Guess(x, is_sure, next(failures(study), None), unknown) for x, study in self._candidates()]
        unparted = Failure("the parts of its names cannot be told apart. Set `paths`, or rename the files.")
        guesses.append(Guess(self._pattern(self._fields({}), False), is_sure, unparted))
        return min(guesses, key=lambda x: (bool(x.failure), bool(x.failure and x.failure.misleads)))

    @property
    def _leads(self) -> list[Slot]:
        return [slot for slot in self.slots if slot not in self._repeats]

    def _has(self, role: str) -> bool:
        return any(slot.role == role for slot in self._leads)

    def _join_twins(self) -> None:
        """Of slots that say the same, as in `0.Stand/A` or `sub1/acc_1`, the most telling gets the role."""

        def telling(x: Slot) -> tuple[object, ...]:
            return x.role != "date", x.certain, bool(x.role), not x.is_number, min(map(len, x.distinct)) > 1

        leads: list[Slot] = []
        for slot in sorted(self.slots, key=telling, reverse=True):
            twin = next((x for x in leads if x.determines(slot) and slot.determines(x)), None)
            if twin and list(map(str.casefold, twin.values)) == list(map(str.casefold, slot.values)):
                self._repeats[slot] = twin
            elif twin and slot.role in ("", "date", twin.role):
                slot.role = "ignore"
            else:
                leads.append(slot)
        for slot in (x for x in leads if x.role == "date"):
            slot.role, slot.certain = ("session", True) if self._pairs(slot) else ("ignore", False)

    def _pairs(self, *slots: Slot) -> list[Pair]:
        """A few pairs of files whose paths differ in `slots`, and in nothing else that counts."""
        others = [x.values for x in self._leads if x not in slots and x.role != "ignore"]
        groups = defaultdict(list)
        for path, *key in zip(self._paths, *others, strict=True):
            groups[tuple(key)].append(path)
        return [(own[0], own[1]) for own in groups.values() if len(own) > 1][:_PAIRS]

    def _find_devices(self) -> None:
        """Files that differ in a slot are one recording's if they cover the same time."""
        for slot in reversed(self._leads):
            if slot.role in ("sensor", "ignore") or slot.certain or len(slot.distinct) > MOST_SENSOR_FILES:
                continue
            together = self._evidence.recorded_together(pairs) if (pairs := self._pairs(slot)) else None
            if together and (slot.role == "device" or self._is_like_a_device(slot)):
                slot.role = "device"
            elif slot.role == "device" and (together is False or slot.share(CARRIED_IN)):
                slot.role = "place"

    def _is_like_a_device(self, slot: Slot) -> bool:
        """People and trials may last equally long by design, so for those only the stamps count."""
        is_code = slot is self.slots[-1] and not slot.is_numbered and any(x.is_numbered for x in self.slots)
        return is_code or self._evidence.blocks(self._pairs(slot)[0][0])[0].origin.absolute

    @cached_property
    def _labelled(self) -> list[list[str]]:
        """For each recording that the label files name, the files that fit that name."""
        finder = RecordingFinder({path: [path] for path in self._paths}, {})
        return recordings_named_in(self._root, self._label_files, finder, self._options)

    @property
    def _has_labels(self) -> bool:
        return bool(self._labelled) or self._has_labels_in_tables

    @property
    def _has_labels_in_tables(self) -> bool:
        return any(block.labels for block in self._evidence.blocks(self._paths[0]))

    def _find_class_and_subject(self) -> None:
        def undecided() -> list[Slot]:
            return [slot for slot in self._leads if not slot.role]

        def take(role: str, slots: Sequence[Slot]) -> None:
            if slots and not self._has(role):
                slots[0].role = role

        for role, spare in (("subject", "session"), ("label", "")):
            rivals = (slot for slot in self._leads if slot.role == role)
            for slot in sorted(rivals, key=lambda x: (x.certain, x.share(ACTIVITY)), reverse=True)[1:]:
                slot.role, slot.certain = spare, False
        label = next((slot for slot in self._leads if slot.role == "label"), None)
        if label and self._has("subject"):
            # Classes such as STD and FOL may lie in folders of their kinds, such as ADL and FALLS.
            inner = [x for x in self._leads if x.depth > label.depth and not x.role]
            inner = [x for x in inner if not x.is_numbered and 2 * len(x.distinct) <= len(x.values)]
            if finer := next((x for x in inner if x.determines(label)), None):
                label.role, finer.role, finer.certain, label = "group", "label", label.certain, finer
        people = [slot for slot in undecided() if self._may_be_subject(slot, label)]
        # In Healthy/H01, the people are the codes and not their group.
        take("subject", sorted(people, key=lambda x: x.is_number or not x.is_numbered))
        has_codes = any(block.roles.doubtful for block in self._evidence.blocks(self._paths[0]))
        if self._has("subject") and not self._has_labels and not has_codes:
            take("label", [slot for slot in undecided() if not slot.is_number])
        for slot in reversed(self._leads):
            if slot.role == "label" and self._has_labels:
                slot.role = "session"
            elif not slot.role and (slot.is_numbered or len(slot.distinct) > MOST_SENSOR_FILES):
                slot.role = "trial" if self._pairs(slot) else "ignore"
            slot.role = slot.role or "group"

    def _may_be_subject(self, slot: Slot, label: Slot | None) -> bool:
        """Trials that are taken for people inflate every score, so a doubt counts against it."""
        blocks = self._evidence.blocks(self._paths[0])
        if named := [value for x in blocks for role, value in x.whose if role == "subject"]:
            return code_key(named[0]) == code_key(slot.values[0])
        is_in_name = slot.depth == len(self._levels) - 1
        if label and slot.determines(label) and (slot.is_numbered or is_in_name):
            return False  # Each would have done only one activity.
        if not slot.is_numbered:
            # Words could as well be classes, unless something else gives those.
            return bool(label or self._has_labels)
        if is_in_name and re.match(r"[^\W\d]{3}", slot.values[0]):
            return False  # A word with a number, such as seq1, would have been known if it meant a person.
        later = [x for level in self._levels for x in level]
        later = [x for x in later[later.index(slot) + 1 :] if x.role != "ignore" and x not in self._repeats]
        has_an_id = any(len(x.distinct) == len(x.values) and not (x.role or x.is_number) for x in later)
        if slot.is_number and label and label not in later and has_an_id:
            return False  # In walk.1.k3x9, the 1 numbers a trial, and what follows is only the file's id.
        if any(x is label or (x.role in ("", "trial", "session") and x.is_numbered) for x in later):
            return True
        is_first = slot is next(x for x in self._leads if x.role not in _WITHIN)
        return bool(label and not slot.is_number) or (
            is_first and (self._has_labels or any(x in self.slots for x in later))
        )

    def _is_study(self, apart: list[Slot]) -> bool | None:
        """True if the folder must be read with a pattern, False if it may be, and None for one recording."""
        # With no pattern, each top folder is a recording; or the whole folder is, if it has no two.
        in_folders = len(self._levels) > 1 and any(len(x.distinct) > 1 for x in self._levels[0])
        merged = [slot for slot in apart if slot.depth >= in_folders]
        pairs = self._pairs(*merged) if merged else []
        are_unlike = pairs and self._evidence.differ_in_columns(pairs[0])
        if any(slot.certain and not (are_unlike and slot.role == "label") for slot in merged):
            return True
        if not pairs:
            return any(x.depth == 0 and x.role in SENSOR_FIELDS for x in self._leads)
        if (together := self._evidence.recorded_together(pairs)) is not None:
            return None if together else True
        if len(apart) > 2 or len(self._levels) > 3 - in_folders:
            return True
        if are_unlike:
            return None  # The recordings of a study have the same sensors.
        blocks = self._evidence.blocks(pairs[0][0])
        are_named = any(token_meaning(x.values[0]) for x in merged)
        return (
            any(slot.certain and slot.role == "label" for slot in apart)
            or len({sensor.place for block in blocks for sensor in block.sensors if sensor.place}) > 1
            or (are_named and (len(apart) > 1 or self._has_labels_in_tables))
            or math.prod(len(x.distinct) for x in merged) > MOST_SENSOR_FILES
            or any((pairs[0][0] in paths) != (pairs[0][1] in paths) for paths in self._labelled)
        )

    def _candidates(self) -> Iterator[tuple[str, list[Outline]]]:
        """Patterns that give the slots their texts, each with the study that it makes."""
        for roles in ({}, {"device": "place"}) if self._has("device") else ({},):
            fields = self._fields(roles)
            for with_shapes in (False, True):
                if bundles := self._bundles(text := self._pattern(fields, with_shapes), fields):
                    yield text, [_outline(bundle) for bundle in bundles]
                    break

    def _fields(self, other_roles: dict[str, str]) -> dict[Slot, str]:
        """Each slot's field. Where two have one role, the second gets a number."""
        fields, counts = {}, Counter[str]()
        for slot in self._leads:
            role = other_roles.get(slot.role, slot.role)
            if role in SENSOR_FIELDS and counts[role]:
                role = next((x for x in SENSOR_FIELDS if not counts[x]), "place")
            counts[role] += role != "ignore"
            fields[slot] = f"{role}{counts[role]}" if counts[role] > 1 else role
        return fields | {slot: fields[lead] for slot, lead in self._repeats.items()}

    def _pattern(self, fields: dict[Slot, str], with_shapes: bool) -> str:
        def spelt(slot: Slot) -> str:
            if slot not in fields:
                return slot.values[0]
            neighbours = [x for x in self._levels[slot.depth] if x in fields and x is not slot]
            if not with_shapes or not neighbours or slot in self._repeats:
                return f"{{{fields[slot]}}}"
            # Two fields of several words each can be parted only by listing the texts of one.
            has_rival = any(x.shape == "words" and len(x.distinct) >= len(slot.distinct) for x in neighbours)
            shape = "|".join(slot.distinct) if slot.shape == "words" and has_rival else slot.shape
            return f"{{{fields[slot]}:{shape}}}"

        texts = ["".join(map(spelt, level)) for level in self._levels]
        in_name = {fields[slot] for slot in self._levels[-1] if slot in fields}
        above = {field for slot, field in fields.items() if slot.depth < len(texts) - 1}
        if len(texts) > 1 and in_name <= set(SENSOR_FIELDS) and above.isdisjoint(SENSOR_FIELDS):
            return "/".join(texts[:-1])  # The files in a folder name their own sensors.
        return "/".join(texts) + self._ending

    def _bundles(self, pattern: str, fields: dict[Slot, str]) -> list[Bundle]:
        """Nothing unless the pattern gives every file the texts of its slots, and leaves no doubt of that."""
        try:
            with collecting_warnings() as doubts:
                found = bundles_of(self._root, self._paths, [pattern], Reporter())
        except HiarError:
            return []  # The names have braces, or too many parts.
        rows = {path: bundle.row for bundle, paths in found for path in paths}
        agree = len(rows) == len(self._paths) and all(
            rows[path][field].casefold() == text.casefold()
            for slot, field in fields.items()
            if field not in _WITHIN
            for path, text in zip(self._paths, slot.values, strict=True)
        )
        return [bundle for bundle, _ in found] if agree and not doubts else []


def _outline(bundle: Bundle) -> Outline:
    # Files that name their own sensors lose dates and the like on the way, so they are checked once read.
    sensors = frozenset(stem or "sensor" for _, stem in bundle.paths)
    label = bundle.labels.get("label", "")
    return Outline(bundle.row.get("subject", ""), sensors, frozenset(bundle.labels.values()), label)
