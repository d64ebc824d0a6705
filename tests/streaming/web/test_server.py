import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hiar
from hiar.errors import HiarError
from tests.inference import toys
from tests.streaming.test_gateway import FAULTS, VALUES, Fragile, acc, line
from tests.streaming.test_stream import predict
from tests.streaming.web.servers import Server, lines, running

# isort: split
from hiar.streaming.web import app, wearer
from hiar.streaming.web.rows_file import RowsFile
from hiar.streaming.web.sender import send_recordings

SAMPLE = {"sensor": "wrist_acc", "time_s": 0, "values": [1, 2, 3]}
ROW = {
    "recording": "=ann",
    "level": "atomic",
    "label": "a,ü",
    "start_s": 0.0,
    "end_s": 1.0,
    "confidence": 0.5,
}


def test_the_timeline_has_open_rows_and_ends_as_predict():
    ann, bob = toys.recording(40, 1, name="ann"), toys.recording(40, 2, name="bob")
    with running() as server:
        assert server.timeline() == []
        for both in zip(lines(ann), lines(bob), strict=True):
            assert server.post(b"".join(both)).status == 200
        assert {row["recording"] for row in server.timeline() if row.get("open")} == {"ann", "bob"}
        server.end("ann")
        toys.assert_same_rows(server.timeline("?recording=ann"), predict(ann))
    toys.assert_same_rows(server.rows, pd.concat([predict(ann), predict(bob)]))


def test_a_replay_that_is_told_to_slow_down_loses_nothing(monkeypatch):
    monkeypatch.setattr(wearer, "BURST_SAMPLES", 3000)
    monkeypatch.setattr(wearer, "SAMPLES_PER_S", 3000)
    monkeypatch.setattr(wearer, "REQUEST_SAMPLES", 1000)
    monkeypatch.setattr("hiar.streaming.web.sender._BATCH_S", 4)
    source = toys.recording(20)
    # As if a sensor that the model does not use had begun first.
    for name, each in list(source.signals.items()):
        source = toys.changed(source, name, time_s=each.time_s + 0.3)
    with running() as server:
        send_recordings([source], "127.0.0.1", server.port, None, np.inf, threading.Event())
        toys.assert_same_rows(server.timeline(), predict(source))
    assert any("Send more slowly" in text for text in server.said)


def test_a_request_that_is_sent_again_doubles_no_row_but_a_second_run_counts():
    source = toys.recording(20)
    body = b"".join(lines(source)) + b'{"recording": "walk", "end": true}'
    with running() as server:
        assert [server.post(body).status for _ in range(2)] == [200, 200]
        toys.assert_same_rows(server.timeline(), predict(source))
        server.post(b"".join(lines(source)))
    assert {row["recording"] for row in server.rows} == {"walk", "walk #2"}


def test_a_silent_recording_is_ended():
    with running(idle_s=0.01) as server:
        server.post(b"".join(lines(toys.recording(5))))
        deadline = time.monotonic() + 30
        while not server.timeline() and time.monotonic() < deadline:
            time.sleep(0.05)
        toys.assert_same_rows(server.timeline(), predict(toys.recording(5)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_one_wearers_faults_never_reach_another():
    ann = toys.recording(40, name="ann")
    good = lines(ann)
    with running(Fragile()) as server:
        for number, (bad, _) in enumerate(FAULTS.values()):
            assert server.post(b"".join([*bad, good[number]])).status == 200
            assert server.request("GET", "/state").status == 200
            server.post({"recording": "bob", "end": True})
        server.post(b"".join(good[len(FAULTS) :]))
        server.end("ann")
        toys.assert_same_rows(server.timeline("?recording=ann"), predict(ann))
        assert all(0 <= row["confidence"] <= 1 for row in server.timeline())
    assert any("MemoryError" in text for text in server.said)


def test_a_long_request_does_not_hold_up_another_wearer():
    began, served = threading.Event(), threading.Event()

    class SlowUntilServed(toys.Toy):
        def __call__(self, signals):
            began.set()
            served.wait(0.03)
            return super().__call__(signals)

    with running(SlowUntilServed(), delay_s=1) as server:
        long = threading.Thread(target=server.post, args=(acc(np.arange(3000) / 20),))
        long.start()
        assert began.wait(30) and server.post(SAMPLE).status == 200
        decided_s = max(row["end_s"] for row in server.timeline())
        served.set()
        long.join()
    assert decided_s < 100 < max(row["end_s"] for row in server.rows)


def test_limits(monkeypatch):
    monkeypatch.setattr(app, "MAX_REQUEST_BYTES", 1 << 15)
    monkeypatch.setattr(wearer, "BURST_SAMPLES", 150)
    monkeypatch.setattr(wearer, "SAMPLES_PER_S", 1)
    monkeypatch.setattr(wearer, "MAX_KEPT_ROWS", 2)
    with running(max_wearers=2) as server:
        large = json.dumps(SAMPLE | {"note": "x" * (1 << 15)}).encode()
        assert server.post(large).status == server.request("POST", "/data", iter([large])).status == 413
        assert server.post(SAMPLE, {"Content-Encoding": "gzip"}).status == 415
        assert "malformed" in server.post(b"?\n" * 200).text
        assert server.post(SAMPLE | {"recording": "a\nb"}).status == 400
        assert server.post(SAMPLE | {"recording": "none", "sensor": "ear"}).status == 400
        assert [server.post(SAMPLE | {"recording": "ann"}).status for _ in range(3)] == [200, 200, 429]
        assert server.post(b"".join(lines(toys.recording(3, name="bob")))).status == 200
        full = server.post(SAMPLE | {"recording": "cat"})
        assert full.status == 429 and "--max-wearers" in full.text and full.getheader("Retry-After")
        server.end("bob")
        assert server.post(SAMPLE | {"recording": "cat"}).status == 200
        assert server.timeline("?recording=bob") == server.rows[-2:] != server.rows


def test_a_body_may_be_lines_a_list_or_one_message_on_several_lines():
    with running() as server:
        for body, count in [
            (b"\xef\xbb\xbf" + line(**SAMPLE) * 2 + b"\r\n", 2),
            (json.dumps([SAMPLE] * 3).encode(), 3),
            (json.dumps(SAMPLE, indent=2).encode(), 1),
        ]:
            assert json.loads(server.post(body).text) == {"accepted": count, "skipped": 0, "errors": []}
        reply = json.loads(server.post(line(**SAMPLE) + b"oops").text)
        assert (reply["accepted"], reply["skipped"]) == (1, 1) and "Message 2" in reply["errors"][0]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_no_body_crashes_it():
    numbers = st.dictionaries(st.sampled_from("xyzw"), st.floats() | VALUES)
    reading = st.fixed_dictionaries(
        {"name": st.sampled_from(["accelerometer", "gyroscope", "accelerometeruncalibrated", ""])},
        optional={"time": st.integers(0, 2 * 10**18) | VALUES, "values": numbers | VALUES},
    )
    push = st.fixed_dictionaries(
        {"payload": st.lists(reading, max_size=5)}, optional={"messageId": st.integers(), "deviceId": VALUES}
    )
    with running() as server:

        @given(st.lists(push | VALUES | st.binary(max_size=8), max_size=4))
        def send(bodies):
            assert all(server.post(body).status < 500 for body in bodies)
            assert server.request("GET", "/state").status == 200

        send()


@pytest.mark.parametrize("name", ["rows.csv", "rows.jsonl"])
def test_rows_are_appended(tmp_path, name):
    path = tmp_path / name
    for _ in range(2):
        file = RowsFile(path, print)
        file.append([ROW])
        file.close()
        path.write_bytes(path.read_bytes().rstrip())  # as an editor may leave it
    if name == "rows.csv":
        assert pd.read_csv(path).to_dict("records") == [ROW | {"recording": "'=ann"}] * 2
    else:
        assert [json.loads(text) for text in path.read_text().splitlines()] == [ROW] * 2
    path.write_text("something else")
    with pytest.raises(HiarError, match="other than timeline rows"):
        RowsFile(path, print)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_reported_once_and_again_at_the_end():
    said = []
    file = RowsFile("/dev/full", said.append)
    file.append([ROW])
    file.append([ROW])
    with pytest.raises(HiarError, match="last 2 rows"):
        file.close()
    assert len(said) == 1


def test_the_command_replays_a_recording_over_http_as_predict_labels_it(checkpoint, study, tmp_path):
    source, out = study / "p01-morning", tmp_path / "rows.csv"
    wanted = hiar.load(checkpoint).predict(source)
    arguments = ["serve", checkpoint, "--port", "0", "--replay", source, "--speed", "inf", "--out", out]
    environment = {name: value for name, value in os.environ.items() if name != "HIAR_TOKEN"}
    with subprocess.Popen(
        [sys.executable, "-m", "hiar", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=environment,
    ) as process:
        try:
            said = ""
            while "replay has ended" not in said and (text := process.stdout.readline()):
                said += text
            found = re.search(r"http://127\.0\.0\.1:(\d+)/data\n", said)
            assert found, said
            server = Server(int(found[1]))
            toys.assert_same_rows(server.timeline(), wanted)
            # This recording is still open when the terminal closes.
            again = replace(hiar.read(source), name="again")
            assert server.post(b"".join(lines(again, 30))).status == 200
            wanted = pd.concat([wanted, wanted.assign(recording="again")])
            process.stdout.close()
        finally:
            process.send_signal(getattr(signal, "SIGHUP", signal.SIGTERM))
    assert process.returncode == 0
    toys.assert_same_rows(pd.read_csv(out).to_dict("records"), wanted)
