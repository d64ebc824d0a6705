import io
import json
import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hiar.cli import stream as command
from hiar.errors import collecting_warnings
from hiar.model import Model
from hiar.streaming import gateway, messages, stream
from hiar.streaming.stream import Stream
from tests.inference import toys
from tests.streaming.test_stream import blocks, predict, samples

pytestmark = pytest.mark.filterwarnings("ignore::hiar.errors.HiarWarning")


def opened(runner=None, **settings):
    rows, reports = [], []
    made = gateway.Gateway(
        lambda name: Stream(Model(runner or toys.Toy()), recording=name),
        rows.extend,
        reports.append,
        **settings,
    )
    return made, rows, reports


def line(sensor, time_s, values, **more):
    message = {"sensor": sensor, "time_s": time_s, "values": values, **more}
    return json.dumps(message, default=lambda x: x.tolist()).encode() + b"\n"


def test_wearers_are_kept_apart_and_bad_lines_are_skipped():
    ann, bob = toys.recording(40, 1, name="ann"), toys.recording(40, 2, name="bob")
    lines = [(x[1], line(*x, recording="ann")) for x in samples(ann)]
    lines += [(x[1][0], line(*x, recording="bob")) for x in blocks(bob, 2)]
    lines = [text for _, text in sorted(lines)]
    bad = [
        b"{\n",
        b"[1]\n",
        b"\xff\xfe\n",
        b"{}\n",
        line("ear", 1, [1]),
        line("wrist_acc", "1", [1, 2, 3]),
        b"[" * 9999 + b"\n",
    ]
    made, rows, reports = opened()
    for block in messages.whole_lines(
        io.BytesIO(b"".join([b"\xef\xbb\xbf", *lines[:9], *bad, b"\r\n", *lines[9:]]))
    ):
        made.feed(block)
    made.close()
    assert [text.split()[1] for text in reports] == [str(n) for n in range(10, 17)]
    for source in (ann, bob):
        toys.assert_same_rows([row for row in rows if row["recording"] == source.name], predict(source))


def test_nan_and_null_are_missing_values():
    made, rows, reports = opened()
    made.feed(
        line("wrist_acc", 0, [1, None, 3]) + line("wrist_acc", 0.02, [float("nan"), 2, 3]) + b'{"end": true}'
    )
    assert rows and not reports


def test_idle_recordings_end_and_open_segments_can_be_shown():
    made, rows, _ = opened(partial=True, names={"acc": "wrist_acc"})
    made.feed(
        b"".join(
            line(name.replace("wrist_acc", "acc"), *rest) for name, *rest in blocks(toys.recording(25), 1)
        )
    )
    assert {row["level"] for row in rows if row.get("open")} == {"atomic", "composite"}
    made.expire(3600)
    assert rows[-1]["end_s"] < 20
    made.expire(-1)
    assert rows[-1]["end_s"] == pytest.approx(25, abs=0.1)


def test_limits(monkeypatch):
    monkeypatch.setattr(messages, "MAX_LINE_BYTES", 1 << 17)
    monkeypatch.setattr(gateway, "MAX_RECORDINGS", 2)
    made, _, reports = opened()
    text = b"x" * (1 << 20) + b"\n" + b"".join(line("wrist_acc", 0, [1, 2, 3], recording=n) for n in range(3))
    for block in messages.whole_lines(io.BytesIO(text + b"?\n" * 500)):
        assert len(block) < 1 << 19
        made.feed(block)
    assert "fewer samples" in reports[0] and "2 recordings are open" in reports[1]
    assert (made.accepted, made.skipped, len(reports)) == (2, 502, 101)


NUMBERS = st.floats() | st.integers() | st.none()
VALUES = st.recursive(NUMBERS | st.text(max_size=2), lambda inner: st.lists(inner, max_size=3), max_leaves=6)


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["wrist_acc", "wrist_gyro"]),
            st.floats(-1e12, 1e12) | VALUES,
            st.tuples(NUMBERS, NUMBERS, NUMBERS) | VALUES,
        ),
        max_size=20,
    )
)
def test_no_message_crashes_it(pushes):
    made, rows, _ = opened()
    made.feed(b"".join(line(*push) for push in pushes))
    made.close()
    assert made.accepted + made.skipped == len(pushes) and not made.failed
    json.dumps(rows, allow_nan=False)


def test_the_size_limit_holds_for_a_valid_line():
    made, rows, reports = opened()
    made.feed(line("wrist_acc", 0, [1, 2, 3], note="x" * messages.MAX_LINE_BYTES))
    made.close()
    assert "over 4 MB" in reports[0] and not rows


def test_a_refused_message_opens_no_recording(monkeypatch):
    monkeypatch.setattr(gateway, "MAX_RECORDINGS", 1)
    made, _, _ = opened()
    made.feed(line("ear", 0, [1, 2, 3], recording="bob") + line("wrist_acc", 0, [1, 2, 3], recording="ann"))
    assert (made.skipped, made.accepted) == (1, 1)


def test_one_wearers_bad_lines_do_not_hide_anothers():
    made, _, reports = opened()
    made.feed(b"".join(line("wrist_acc", 0, [1, 2, 3], recording=name) for name in ("ann", "bob")))
    made.feed(line("ear", 0, [1], recording="bob") * 300 + line("nose", 0, [1], recording="ann"))
    assert "nose" in reports[-1]


def test_a_wearer_whose_lines_are_all_skipped_is_named_whatever_came_before():
    made, _, reports = opened()
    made.feed(
        b"?\n" * 300 + line("ear", 0, [1], recording="bob") + line("wrist_acc", "0", [1], recording="cat")
    )
    assert "'bob'" in reports[-2] and "no sensor 'ear'" in reports[-2]
    assert "'cat'" in reports[-1] and "time_s" in reports[-1]


def test_a_second_timeline_under_one_name_gets_a_warning():
    made, _, _ = opened()
    with pytest.warns(UserWarning, match="second timeline"):
        made.feed(line("wrist_acc", 0, [1, 2, 3], end=True) * 2)


class Fragile(toys.Toy):
    """Runs out of memory on large values, and overflows on huge ones."""

    def __call__(self, signals):
        largest = np.nan_to_num(signals["wrist_acc"]).max()
        if 1e3 < largest < 1e20:
            raise MemoryError
        return {
            level: x * (np.nan if largest > 1e20 else 1) for level, x in super().__call__(signals).items()
        }


def acc(times, value=1.0):
    return line("wrist_acc", list(times), [[value] * 3] * len(times), recording="bob")


STEADY = np.arange(300) / 50
# What one wearer sends, and a part of what is said of it.
FAULTS = {
    "crowded stamps": ([acc([0, 1e-9, 1])], "closer than the limit"),
    "crowded stamps, one by one": ([acc([t]) for t in (0, 1e-9, 1)], "closer than the limit"),
    "a megahertz": ([acc(np.arange(300) / 1e6)], "over the limit of 50000 Hz"),
    "a megahertz, one by one": ([acc([i / 1e6]) for i in range(300)], "over the limit of 50000 Hz"),
    "nanoseconds": ([acc([1.7e18])], "too large"),
    "no stamp": ([acc([float("nan")])], "missing or too large"),
    "a wrong shape": ([line("wrist_acc", [0, 1], [[1, 2], [3]], recording="bob")], "give numbers"),
    "a clock that stops": (
        [acc(STEADY), *(acc(7 + k / 1e3 + STEADY[:99] / 1e4) for k in range(60))],
        "advance",
    ),
    "a model that fails": ([acc(STEADY, 1e6)], "MemoryError"),
    "a model that overflows": ([acc(STEADY, 1e30)], "too large for the model"),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("fault", FAULTS)
def test_one_wearers_fault_never_reaches_another(fault, monkeypatch):
    monkeypatch.setattr(stream, "MAX_HELD_SAMPLES", 3000)
    monkeypatch.setattr(stream, "_HELD_HEADROOM", 0)
    monkeypatch.setattr(stream, "_MAX_UNMERGED", 500)
    bad, said = FAULTS[fault]
    ann = toys.recording(40, name="ann")
    good = [line(*block, recording="ann") for block in blocks(ann, 2)]
    made, rows, reports = opened(Fragile())
    with collecting_warnings() as warned:
        made.feed(b"".join([*good[:20], *bad, b'{"recording": "bob", "end": true}\n', *good[20:]]))
        made.feed(acc(STEADY).replace(b"bob", b"cat"))
        made.close()
    assert any(said in text for text in reports + warned)
    assert "cat" in {row["recording"] for row in rows}
    toys.assert_same_rows([row for row in rows if row["recording"] == "ann"], predict(ann))
    json.dumps(rows, allow_nan=False)


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="Windows has no SIGHUP")
def test_closing_the_terminal_writes_the_open_rows(monkeypatch, capsys):
    source = toys.recording(10, name="stream")

    def until_hung_up(_):
        yield b"".join(line(*block) for block in blocks(source, 1))
        signal.raise_signal(signal.SIGHUP)
        pytest.fail("the stream went on reading")

    monkeypatch.setattr("hiar.model.load", lambda path: Model(toys.Toy()))
    monkeypatch.setattr(messages, "whole_lines", until_hung_up)
    before = signal.signal(signal.SIGHUP, lambda *_: pytest.fail("the command does not handle SIGHUP"))
    try:
        command.main(["model.ckpt"])
    finally:
        signal.signal(signal.SIGHUP, before)
    toys.assert_same_rows(map(json.loads, capsys.readouterr().out.splitlines()), predict(source))
