"""`hiar export --format c`, compiled with every warning as an error and with the sanitizers on."""

import csv
import io
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hiar
from hiar.errors import HiarError
from hiar.exporting import like
from hiar.exporting.c.running import build, find_compiler, sample_lines
from hiar.exporting.c.weights import as_integers, with_rounded_weights
from hiar.exporting.export import write
from hiar.inference.segments import Rules
from hiar.inference.smoothing import Smoothing
from hiar.model import Model
from tests.exporting import devices
from tests.exporting.test_export import DOCS
from tests.inference import toys

pytestmark = pytest.mark.filterwarnings("ignore::hiar.HiarWarning")
WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Wdouble-promotion", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
ROWS = devices.device_rows()
NAMES = ('"); system("x', "*/ café ??/\\", "two,\nlines %s")


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return devices.write_recording(tmp_path_factory.mktemp("device") / "walk", ROWS)


@pytest.fixture(scope="module")
def model():
    spec = replace(toys.SPEC, classes={**toys.SPEC.classes, "composite": NAMES})
    return devices.model(True, spec, upright=True, texture=True, readouts=("atomic",))


@pytest.fixture(scope="module")
def compiler():
    return find_compiler() or pytest.skip("needs a C compiler")


@pytest.fixture(scope="module")
def board(model, recording, compiler, tmp_path_factory):
    """The folder, and the report of writing it."""
    folder = tmp_path_factory.mktemp("c") / "board"
    return folder, write(model, folder, "c", False, recording, Rules(spot=True))


@pytest.fixture(scope="module")
def example(board, compiler):
    """Runs the example on some text, and gives its `(level, start_s, label)`."""
    program = build(compiler, board[0], ["-O0", *WARNINGS, *SANITIZERS])

    def run(lines):
        # The code allocates nothing, and the search for leaks fails in some containers.
        done = subprocess.run(
            [program], input=lines, capture_output=True, env={"ASAN_OPTIONS": "detect_leaks=0"}, timeout=60
        )
        assert re.fullmatch(b"(Skipped .*\n)?", done.stderr), done.stderr.decode()
        table = csv.reader(io.StringIO(done.stdout.decode(), newline=""))
        return [(level, float(start_s), label or None) for level, start_s, label in table]

    return run


def test_the_example_gives_the_timeline_and_names_stay_text(example, model, recording):
    lines = sample_lines(ROWS).replace(b"#0", b"wrist_acc").replace(b"#1", b"wrist_gyro").replace(b"nan", b"")
    found = example(b"sensor,time_s,x,y,z\r\n" + lines.replace(b"\n", b"\r\n"))
    assert devices.share_alike(model, recording, found, spot=True) >= 0.98
    assert len({label for _, _, label in found} & {*NAMES}) > 1


def test_the_report_has_the_check_and_the_memory(board, compiler, tmp_path):
    folder, report = board
    assert report.difference <= 0.02
    ram_kb = float(re.search(r"kB of flash.* ([\d.]+) kB of RAM", report.notes[-1])[1])
    (tmp_path / "size.c").write_text(
        '#include "model.h"\nint main(void) { return sizeof(hiar_state) / 100; }'
    )
    subprocess.run([*compiler, f"-I{folder}", "size.c", "-o", "size"], cwd=tmp_path, check=True)
    assert 0 < ram_kb - subprocess.run([tmp_path / "size"]).returncode / 10 < 1
    source = (folder / "model.c").read_text("ascii")
    assert re.findall("#include (.*)", source) == ['"model.h"', "<math.h>"]


def test_the_c_in_the_docs_compiles(board, compiler, tmp_path):
    (code,) = re.findall(r"```c\n(.*?)```", (DOCS / "export.md").read_text("utf-8"), re.DOTALL)
    (tmp_path / "app.c").write_text(code)
    subprocess.run(
        [*compiler, "-std=c99", "-Werror", "-Wall", f"-I{board[0]}", "-c", "app.c"], cwd=tmp_path, check=True
    )


def test_a_few_stamps_that_run_backwards_are_dropped(example):
    acc = ROWS["wrist_acc"]
    strays = np.insert(
        acc, [200, 400, 600], acc[[190, 0, 0]] - [[0, 0, 0, 0], [0, 0, 0, 0], [1e9, 0, 0, 0]], 0
    )
    assert example(sample_lines(ROWS | {"wrist_acc": strays})) == example(sample_lines(ROWS))


def test_a_clock_that_restarts_begins_a_new_recording(example):
    once = example(lines := sample_lines(ROWS))
    twice = example(lines * 2)
    assert twice[: len(once)] == once
    assert twice[len(once)][1] == 0
    assert len(twice) == pytest.approx(2 * len(once), abs=8)


def test_decisions_go_on_without_one_sensor_and_with_shared_stamps(example):
    acc = ROWS["wrist_acc"][:600].copy()
    acc[:, 0] = acc[::4, 0].repeat(4)
    starts_s = [
        start_s for level, start_s, _ in example(sample_lines({"wrist_acc": acc})) if level == "atomic"
    ]
    assert starts_s == [0.5 * i for i in range(int((acc[-1, 0] + 0.08 - acc[0, 0]) / 0.5) + 1)]


def test_bursts_are_spread(example, recording):
    rate_hz = hiar.read(recording).signals["wrist_acc"].rate_hz
    steady = np.column_stack([np.arange(1500) / rate_hz, ROWS["wrist_acc"][:1500, 1:]])
    bursts = steady.copy()
    bursts[:, 0] = steady[::20, 0].repeat(20) + np.arange(1500) % 20 * 0.001
    wanted, found = (example(sample_lines({"wrist_acc": x})) for x in (steady, bursts))
    later = {frame for frame in wanted if frame[1] > 8}  # it takes part of a burst to tell that it is one
    assert len(later & {*found}) > 0.97 * len(later)


def test_bursts_from_a_device_that_is_too_fast_do_not_run_ahead_of_the_clock(example):
    rows = ROWS["wrist_acc"][:2000].copy()
    rows[:, 0] = np.arange(2000) // 10 * 0.1 + np.arange(2000) % 10 * 0.001
    assert example(sample_lines({"wrist_acc": rows}))[-1][1] == pytest.approx(20, abs=0.5)


WILD = st.sampled_from([np.nan, np.inf, -np.inf, 0.0, 1e37, -1e30, 1e11, -1e11, 1e-40, 1e300])


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(0, 399), st.integers(0, 3), st.integers(1, 30), WILD), min_size=3))
def test_wild_values_and_stamps_break_nothing(example, changes):
    rows = {name: x[:400].copy() for name, x in ROWS.items()}
    for i, (row, column, count, value) in enumerate(changes):
        [*rows.values()][i % 2][row : row + count, column] = value
    later = sample_lines({name: x[:300] + np.array([1000, 0, 0, 0]) for name, x in ROWS.items()})
    found = example(sample_lines(rows) + later)
    assert all(np.isfinite(start_s) for _, start_s, _ in found)
    assert any(label for _, _, label in found[-20:])


def test_an_envelope_and_a_long_smoothing_window(recording, compiler, tmp_path):
    acc, gyro = toys.SPEC.sensors
    runner = devices.model(True, replace(toys.SPEC, sensors=(replace(acc, envelope=True), gyro))).runner
    long = dict.fromkeys(runner.spec.classes, devices.decoding(Smoothing(), Smoothing(behind_frames=40)))
    model = Model(replace(runner, spec=replace(runner.spec, decoding=long)))
    assert hiar.export(model, tmp_path, "c", like=recording) <= 0.02
    assert "int8_t bytes[" in (tmp_path / "model.h").read_text()


def test_without_a_compiler_it_is_written_unchecked(recording, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "none")
    (tmp_path / "mine.c").write_text("kept")
    with pytest.warns(hiar.HiarWarning, match="neither compiled nor checked"):
        assert np.isnan(hiar.export(devices.model(live=True), tmp_path, "c", like=recording))
    assert {path.name for path in tmp_path.iterdir()} == {"model.h", "model.c", "example.c", "mine.c"}


def test_c_that_disagrees_is_not_kept(recording, compiler, tmp_path, monkeypatch):
    monkeypatch.setattr(like, "build", lambda *_: None)
    monkeypatch.setattr(like, "decisions_from", lambda *_: dict.fromkeys(toys.SPEC.classes, np.zeros(9, int)))
    with pytest.raises(HiarError, match=r"98\.0% are needed"):
        hiar.export(devices.model(live=True), tmp_path / "board", "c", like=recording)
    assert not list(tmp_path.iterdir())


def test_a_part_that_cannot_be_written_is_named(recording, tmp_path):
    with pytest.raises(HiarError, match=r"the model's HandcraftedBranch uses the operator .*--config tiny"):
        hiar.export(devices.model(True, handcrafted=True), tmp_path / "board", "c", like=recording)


@pytest.mark.parametrize(("bits", "dtype"), [(8, torch.int8), (16, torch.int16)])
def test_only_rounded_weights_are_stored_as_integers(bits, dtype):
    torch.manual_seed(0)
    layer = torch.nn.Linear(40, 5).requires_grad_(False)
    assert as_integers(layer.weight) is None
    integers, steps = as_integers(with_rounded_weights(layer, bits).weight)
    assert integers.dtype == dtype
    assert ((integers * steps - layer.weight).abs() <= 0.51 * steps).all()
