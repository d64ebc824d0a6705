"""A damaged file gives samples, or an error that names it. HIAR_FUZZ_ROUNDS asks for a longer search."""

import io
import json
import os
import random
import re
import warnings
import zipfile
import zlib

import pytest

from hiar import HiarError
from hiar.io.signal import Label
from hiar.timelines.tool_files import TOOLS, write_labels
from tests.io.formats.files import FILES, archive
from tests.io.formats.test_clips import THREE_AXES
from tests.io.samples import read, write
from tests.io.test_guesses import LABEL_FILES

ROUNDS = int(os.environ.get("HIAR_FUZZ_ROUNDS", "6"))
HEADER_BYTES = 1500
WORDS = [
    b"",
    b"0",
    b"-1",
    b"1e999",
    b"9" * 30,
    b"nan",
    b"null",
    b'"x"',
    b"[]",
    b"{}",
    b"\n",
    b",",
    b"\xff" * 4,
]
VALUES = [None, [], {}, "x", -1, 0, 1e308, True, [[]], [{}], 10**400]


def damaged_bytes(content, rng):
    """Half of the faults fall near the start, where a format says what follows."""
    at = rng.randrange(min(len(content), rng.choice([HEADER_BYTES, len(content)])))
    before, after = content[:at], content[at:]
    return rng.choice(
        [
            before,
            before + after[rng.randrange(1, 200) :],
            before + rng.randbytes(1) + after[1:],
            before + rng.choice([b"\0\0\0\0", b"\xff\xff\xff\x7f"]) + after[4:],
            before + re.sub(rb"[\w.-]+", rng.choice(WORDS), after, count=1),
        ]
    )


def damaged_document(value, rng):
    """Valid JSON with a value of the wrong type."""
    if not value or not isinstance(value, list | dict) or rng.random() < 0.2:
        return rng.choice(VALUES)
    key = rng.choice(list(value) if isinstance(value, dict) else [0, rng.randrange(len(value))])
    value[key] = damaged_document(value[key], rng)
    return value


def damaged(name, content, rng):
    """A checksum would stop most faults at the door, so the members of an archive are damaged too."""
    if content.startswith(b"PK") and rng.random() < 0.8:
        with zipfile.ZipFile(io.BytesIO(content)) as opened:
            members = {member: opened.read(member) for member in opened.namelist()}
        chosen = rng.choice([member for member in members if "theme" not in member])
        return archive(members | {chosen: damaged_bytes(members[chosen], rng)})
    if name.endswith(".json") and rng.random() < 0.6:
        return json.dumps(damaged_document(json.loads(content), rng))
    return damaged_bytes(content, rng)


def check(path, source, **settings):
    original, rng = path.read_bytes(), random.Random(zlib.crc32(path.name.encode()))
    for _ in range(ROUNDS):
        write(path, damaged(path.name, original, rng))
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            try:
                recording, _ = read(source, **settings)
            except HiarError as error:
                assert str(source) in str(error)
                continue
        for signal in getattr(recording, "signals", {}).values():
            assert signal.values.shape == (len(signal.time_s), len(signal.channels))
            assert signal.rate_hz > 0 and (signal.time_s[1:] > signal.time_s[:-1]).all()


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_of_samples(name, tmp_path):
    path = write(tmp_path / name, FILES[name]())
    check(path, path)


@pytest.mark.parametrize("name", THREE_AXES)
def test_a_damaged_archive_of_clips(name, tmp_path):
    path = write(tmp_path / name, THREE_AXES[name]())
    check(path, path, rate_hz=50)


@pytest.mark.parametrize("name", LABEL_FILES)
def test_a_damaged_table_of_labels(name, tmp_path):
    write(tmp_path / "wrist.npz", FILES["arrays.npz"]())
    check(write(tmp_path / name, LABEL_FILES[name]), tmp_path, rate_hz=50)


def test_hdf5_fields_that_overlap_are_refused_before_the_library_reads_them(tmp_path):
    content, bias = FILES["compound.hdf5"](), b"\x17\x08\x00\x17\x7f\0\0\0"  # of a float's exponent
    with pytest.raises(HiarError, match="fields overlap"):
        read(write(tmp_path / "a.h5", content.replace(bias, bias.replace(b"\x7f", b"\xff"), 1)))


@pytest.mark.parametrize("tool", TOOLS)
def test_a_damaged_file_of_labels(tool, tmp_path):
    write(tmp_path / "wrist.npz", FILES["arrays.npz"]())
    labels = [Label("composite", "make tea", 1, 5), Label("atomic", "stir", 2, 3)]
    check(write_labels(labels, tmp_path / f"labels{TOOLS[tool].suffix}", tool)[0], tmp_path)
