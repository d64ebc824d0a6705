"""What the server does about faulty senders, idle connections, and being stopped and started again."""

import json
import os
import signal
import socket
import sys
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np
import pytest

from hiar.cli import running as command
from tests.inference import toys
from tests.streaming.test_clock import without
from tests.streaming.test_gateway import line
from tests.streaming.test_stream import predict
from tests.streaming.web.servers import lines, running
from tests.streaming.web.test_phone import phone_pushes

# isort: split
from hiar.streaming.web import connections, log, refusals, view, wearer
from hiar.streaming.web.rows_file import RowsFile

TOKEN = "a-long-enough-token"
UNFINISHED = b"POST /data HTTP/1.1\r\nHost: 127.0.0.1\r\n"


def state(server, query=""):
    return json.loads(server.request("GET", f"/state{query}").text)


@pytest.mark.parametrize(("last", "shift_s"), [(10, 3600), (10, -3600), (99, -3600)])
def test_a_phones_clock_fault_costs_at_most_its_own_second(last, shift_s):
    messages, source = phone_pushes(), toys.recording(24, name="d/s")
    for message in messages[10 : last + 1]:
        for reading in message["payload"]:
            reading["time"] += shift_s * 10**9
    with running() as server:
        assert {server.post(message).status for message in messages} == {200}
        assert "clock" in state(server)["wearers"][0]["notes"][-1]
    toys.assert_same_rows(server.rows, predict(without(source, 10, 11) if last == 10 else source))


def test_a_refused_wearer_is_named_with_the_reason_until_it_is_mended(monkeypatch):
    monkeypatch.setattr(view, "_REFUSED_S", 0)
    good = lines(toys.recording(6, name="ann"))
    with running() as server:
        server.post(b"".join(good[:2]))
        server.post(line("wrist_acc", 2.0, [1, 2], recording="ann"))
        (ann,) = state(server)["wearers"]
        assert ann["status"] == "refused" and "Give 3 values" in ann["reasons"][0]
        server.post(good[3])
        assert state(server)["wearers"][0]["status"] == "partly refused"
        server.post(good[2])
        (ann,) = state(server)["wearers"]
        assert (ann["status"], ann["reasons"]) == ("live", [])
    assert [text for text in server.said if "ann" in text and "Give 3 values" in text]


@pytest.mark.parametrize(
    ("body", "token", "name", "reason"),
    [
        (line("ear", 0, [1], recording="bob"), TOKEN, "bob", "no sensor 'ear'"),
        (line("wrist_acc", 1.7e12, [1, 2, 3], recording="bob"), TOKEN, "bob", "in seconds"),
        (line("wrist_acc", "noon", [1, 2, 3], recording="bob"), TOKEN, "bob", "malformed"),
        (line("wrist_acc", 0, [1, 2, 3], recording="b\x1bb"), TOKEN, "b?b", "printable"),
        ({"deviceId": "d", "sessionId": "s", "payload": [{"name": "x"}]}, TOKEN, "d/s", '"values"'),
        (b"oops", TOKEN, "the sender at 127.0.0.1", "malformed"),
        (line("wrist_acc", 0, [1, 2, 3]), "wrong", "the sender at 127.0.0.1", "token"),
    ],
)
def test_a_sender_that_was_never_accepted_is_named_too(body, token, name, reason, monkeypatch):
    with running(token=TOKEN) as server:
        for _ in range(3):
            assert server.post(body, {"Authorization": f"Bearer {token}"}).status >= 400
        (refused,) = state(server, f"?token={TOKEN}")["refused"]
        assert refused["name"] == name and reason in refused["reasons"][0]
        monkeypatch.setattr(refusals, "FORGOTTEN_S", 0)
        assert state(server, f"?token={TOKEN}")["refused"] == []
    (said,) = server.said
    assert name in said and reason in said


def test_a_wearer_that_sends_nothing_new_is_not_shown_as_live(monkeypatch):
    monkeypatch.setattr(wearer, "STALLED_S", 0)
    first, _, second, _ = lines(toys.recording(4))
    with running() as server:
        for _ in range(3):
            server.post(first)
        assert state(server)["wearers"][0]["status"] == "stalled" and "no new samples" in server.said[0]
        server.post(second)
        assert [(x["status"], x["notes"]) for x in state(server)["wearers"]] == [("live", [])]


def test_the_note_that_no_sensor_matches_goes_when_one_does():
    messages = phone_pushes(3)
    pressure = {"name": "barometer", "time": messages[0]["payload"][0]["time"], "values": {"pressure": 1000}}
    with running() as server:
        server.post(messages[0] | {"payload": [pressure]})
        (note,) = state(server)["wearers"][0]["notes"]
        server.post(messages[1])
        assert note not in state(server)["wearers"][0]["notes"]


@pytest.mark.parametrize("file", ["rows.csv", "rows.jsonl"])
def test_a_restart_on_the_same_file_numbers_a_name_that_has_rows(tmp_path, file):
    name, names = '=ann, "ü"', []
    for _ in range(3):
        with closing(RowsFile(tmp_path / file, print)) as out:
            with running(used_names=out) as server:
                server.post(b"".join(lines(toys.recording(3, name=name))))
            out.append(server.rows)
        names += {row["recording"] for row in server.rows}
        with (tmp_path / file).open("a") as cut_short:
            cut_short.write('"cut' if file == "rows.csv" else '{"recording": "cut')
    assert names == [name, f"{name} #2", f"{name} #3"]


def connect(stack, server, sent):
    client = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), timeout=30))
    client.sendall(sent)
    return client


def read_until_closed(client):
    received = b""
    with suppress(ConnectionError):
        while block := client.recv(4096):
            received += block
    return received


def test_unfinished_requests_are_timed_out(monkeypatch):
    monkeypatch.setattr(connections, "HEADERS_WAIT_S", 0.3)
    monkeypatch.setattr(connections, "IDLE_WAIT_S", 0.3)
    whole = b"GET /timeline HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"
    with running() as server, ExitStack() as stack:
        clients = [connect(stack, server, sent) for sent in (b"", UNFINISHED, whole + UNFINISHED)]
        assert [read_until_closed(client)[:12] for client in clients] == [b"", b"", b"HTTP/1.1 200"]


def test_unfinished_requests_make_room_for_real_ones_and_fill_no_log(monkeypatch):
    monkeypatch.setattr(connections, "open_file_limit", lambda: 256)
    monkeypatch.setattr(connections, "HEADERS_WAIT_S", 600)
    allowed, body = {"Authorization": f"Bearer {TOKEN}"}, line("wrist_acc", 0, [1, 2, 3])
    with running(token=TOKEN) as server, ExitStack() as stack:
        headers = f"Authorization: Bearer {TOKEN}\r\nContent-Type: application/json\r\nConnection: close\r\n"
        slow = connect(stack, server, UNFINISHED + f"{headers}Content-Length: {len(body)}\r\n\r\n".encode())
        idle = []
        for _ in range(13):
            assert server.post(body, allowed).status == 200
            idle += [connect(stack, server, UNFINISHED) for _ in range(10)]
            read_until_closed(connect(stack, server, UNFINISHED + b"no colon\r\n\r\n"))
        assert read_until_closed(idle[0]) == b""
        slow.sendall(body)
        assert read_until_closed(slow).startswith(b"HTTP/1.1 200")
    assert len(server.said) == 2 and "96 connections are open" in server.said[1]
    assert "Traceback" not in server.said[0]


def test_the_log_is_bounded_but_not_for_ever(monkeypatch):
    said = []
    limited = log.LimitedLog(said.append)
    for number in np.arange(1000) // 2:
        limited(f"cause {number}.")
    assert len(set(said)) == len(said) == log.MOST_IN_A_MINUTE and "left out" in said[-1]
    monkeypatch.setattr(log, "_MINUTE_S", -1)
    limited("cause 0.")
    limited("a new cause.")
    assert said[log.MOST_IN_A_MINUTE :] == ["a new cause."]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGHUP")
def test_under_nohup_a_closed_terminal_stops_nothing():
    stop, before = threading.Event(), signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with command.stopping(stop):
            signal.raise_signal(signal.SIGHUP)
    finally:
        signal.signal(signal.SIGHUP, before)
    assert not stop.is_set()


def test_a_message_that_nobody_can_read_raises_nothing(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as gone:
        monkeypatch.setattr(sys, "stderr", gone)
        command.say("the last rows are next")
        assert os.path.samestat(os.fstat(writer), Path(os.devnull).stat())
