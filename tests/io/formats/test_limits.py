"""Small files that stand for huge ones are refused within a cap on memory, and no file runs code."""

import gzip
import json
import pickle
import re
import struct
import subprocess
import sys
import zlib

import edfio
import numpy as np
import pytest

from hiar import HiarError
from hiar.io import limits
from tests.io.formats import files
from tests.io.formats.files import ACC, FILES, TABLE, T, with_member
from tests.io.samples import only, read, write

CAP_BYTES = 1 << 30
TOO_MANY_BYTES = limits.FREE_EXPANSION_BYTES + (1 << 20)
READ_UNDER_A_CAP = f"""
import json, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, ({CAP_BYTES}, {CAP_BYTES}))
import hiar
said = dict.fromkeys(sys.argv[1:], "It was read.")
for path in said:
    try:
        hiar.read(path, rate_hz=50)
    except hiar.HiarError as error:
        said[path] = str(error)
print(json.dumps(list(said.values())))
"""


def sheet(rows):
    """A workbook whose sheet starts with these rows of XML."""
    book = files.workbook({"a": TABLE[:1]})
    return with_member(book, "xl/worksheets/sheet1.xml", lambda xml: xml.replace(b"</row>", b"</row>" + rows))


def declared_array(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return files.saved(lambda file: np.lib.format.write_array_header_1_0(file, header))


def packed_matlab():
    packed = zlib.compress(struct.pack("<II", 14, TOO_MANY_BYTES) + bytes(TOO_MANY_BYTES))
    return files.matlab({}) + struct.pack("<II", 15, len(packed)) + packed


def nested_matlab():
    value = {"acc": ACC}
    for _ in range(limits.NESTING + 1):
        value = {"inner": value}
    return files.matlab(value)


def edf_with_record_length(seconds):
    content = edfio.Edf([edfio.EdfSignal(ACC[:, 0], 50, label="EMG")]).to_bytes()
    return content[:244] + seconds.ljust(8) + content[252:]


def empty_dataset(**options):
    return files.hdf5(lambda file: file.create_dataset("acc", dtype="f4", **options))


OVERSIZED = {
    "unpacks.xlsx": lambda: sheet(b" " * TOO_MANY_BYTES),
    "long.xlsx": lambda: sheet(b'<row r="2000000000"><c><v>1</v></c></row>'),
    "wide.xlsx": lambda: sheet(b'<row r="2"><c r="XFD2"><v>1</v></c></row>'),
    "one_row.xlsx": lambda: sheet(b"<row>" + b"<c/>" * 3_000_000 + b"</row>"),
    "dense.xlsx": lambda: sheet((b"<row>" + b"<c/>" * 100 + b"</row>") * 30_000),
    "many.ts": lambda: "@data\n" + "1\n" * (limits.RECORDINGS + 1),
    "many.npz": lambda: files.arrays(**{f"a{i}": T[:10] for i in range(3000)}),
    "groups.npz": lambda: files.arrays(**{f"g{i}/a": T[:10] for i in range(300)}),
    "nested.json": lambda: json.dumps({"acc": ACC.tolist(), "gyro": 0})[:-2] + '{"a": ' * 30 + "1" + "}" * 31,
    "unpacks.json.gz": lambda: gzip.compress(b" " * TOO_MANY_BYTES),
    "many.json": lambda: "[" + "[]," * (limits.JSON_VALUES // 2) + "[]]",
    "many.jsonl": lambda: "1\n" * (limits.JSON_VALUES + 2),
    "sparse.json": lambda: json.dumps([{f"key{i}": 1} for i in range(20_000)]),
    "sparse_logger.json": lambda: json.dumps([{"sensor": str(i), "seconds_elapsed": 0} for i in range(999)]),
    "values.npy": lambda: declared_array((10**10, 3)),
    "declared.npy": lambda: declared_array((10**8, 3)),
    "wide.npy": lambda: declared_array((5000, 5000)),
    "declared.npz": lambda: files.archive({"acc.npy": declared_array((10**8, 3))}),
    "unpacks.npz": lambda: files.arrays(acc=np.zeros(TOO_MANY_BYTES, np.uint8)),
    "unpacks.mat": packed_matlab,
    "nested.mat": nested_matlab,
    "declared.h5": lambda: empty_dataset(shape=(10**8, 3)),
    "chunk.h5": lambda: empty_dataset(shape=(50, 3), maxshape=(None, 3), chunks=(10**8, 3)),
    "fast.edf": lambda: edf_with_record_length(b"0.00001"),
    "slow.edf": lambda: edf_with_record_length(b"99999999"),
    "unpacks.gt3x": lambda: with_member(FILES["old.gt3x"](), "activity.bin", lambda _: bytes(TOO_MANY_BYTES)),
    "repeats.csv": lambda: "Time;Index;X;Y;Z\n45365.5;0;127;127;190\n45365.500001;900000000;127;127;191\n",
}


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("oversized")
    paths = [str(write(folder / name, make())) for name, make in OVERSIZED.items()]
    done = subprocess.run([sys.executable, "-c", READ_UNDER_A_CAP, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return dict(zip(OVERSIZED, json.loads(done.stdout), strict=True))


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap.")
@pytest.mark.parametrize("name", OVERSIZED)
def test_a_file_past_a_limit_is_refused_within_a_cap_on_memory(name, refusals):
    _, named, reason = refusals[name].partition(name)
    assert named and "limit" in reason, refusals[name]


class Trap:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_no_pickle_is_opened(tmp_path):
    trap = Trap(tmp_path / "ran")
    objects = np.array([trap] * len(T))
    with pytest.raises(HiarError, match="pickled"):
        read(write(tmp_path / "a.npy", files.saved(lambda file: np.save(file, objects))))
    assert "pickled" in only(write(tmp_path / "a.npz", files.arrays(acc=ACC, fs=50, notes=objects)))[1]
    with pytest.raises(HiarError, match=r"does not read \.pkl"):
        read(write(tmp_path / "a.pkl", pickle.dumps(trap)))
    assert not trap.path.exists()


def test_hdf5_reads_no_other_file(tmp_path):
    h5py = pytest.importorskip("h5py")
    other = write(tmp_path / "other.h5", files.hdf5(lambda file: file.update(gyro=ACC)))

    def fill(file):
        file.update(time=T, acc=ACC, linked=h5py.ExternalLink(str(other), "gyro"))
        file.create_dataset("raw", (len(T),), "u1", external=[(str(other), 0, len(T))])
        layout = h5py.VirtualLayout(ACC.shape, "f8")
        layout[:] = h5py.VirtualSource(str(other), "gyro", ACC.shape)
        file.create_virtual_dataset("virtual", layout)

    signal, said = only(write(tmp_path / "a.h5", files.hdf5(fill)))
    assert signal.kind == "accelerometer" and said.count("points to another file") == 3


def test_a_formula_gives_the_value_that_was_saved_with_it(tmp_path):
    book = files.workbook({"a": [TABLE[0], (0, "=1+1", 0, 9.8), *TABLE[2:]]})
    saved = with_member(
        book, "xl/worksheets/sheet1.xml", lambda x: re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0.5</v>", x)
    )
    assert only(write(tmp_path / "a.xlsx", saved))[0].values[0, 0] == 0.5
