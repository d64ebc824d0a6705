"""Every server here listens on loopback. Other addresses appear only as text."""

import asyncio
import json
import socket
from types import SimpleNamespace

import pytest

from hiar.cli.serve import addresses
from hiar.errors import HiarError
from tests.streaming.web.servers import running

# isort: split
from hiar.streaming.web import access
from hiar.streaming.web.app import serving

BODY = json.dumps({"sensor": "wrist_acc", "time_s": 0, "values": [1, 2, 3]})
ROUTES = [("GET", "/"), ("GET", "/timeline"), ("GET", "/state"), ("POST", "/data")]
TOKEN = "a-long-enough-token"


def statuses(server, headers=(), query=""):
    return {server.request(method, path + query, BODY, headers).status for method, path in ROUTES}


@pytest.fixture(scope="module")
def server():
    with running() as server:
        yield server


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.7", "laptop.example", "127.0.0.1.example"])
def test_any_address_but_loopback_gets_a_token(host):
    tokens = {access.choose_token(host, None) for _ in range(3)}
    assert len(tokens) == 3 and min(map(len, tokens)) >= 16
    with pytest.raises(HiarError, match="needs a token"):
        asyncio.run(serving(None, host, 0, None, print).__aenter__())


def test_loopback_needs_no_token_but_takes_a_good_one():
    assert [access.choose_token(host, None) for host in ("127.0.0.1", "localhost", "::1")] == [None] * 3
    assert access.choose_token("127.0.0.1", TOKEN) == TOKEN
    for weak in ("short", "has spaces and & in it"):
        with pytest.raises(HiarError, match="token needs"):
            access.choose_token("127.0.0.1", weak)


def test_a_token_guards_reading_and_sending():
    with running(token=TOKEN) as server:
        for query in ("", "?token=", "?token=wrong", "?token=%C3%BC", f"?token={TOKEN[:-1]}"):
            assert statuses(server, query=query) == {401}
        assert json.loads(server.request("GET", f"/state?token={TOKEN}").text)["wearers"] == []
        assert statuses(server, query=f"?token={TOKEN}") == {200}
        assert statuses(server, {"Authorization": f"Bearer {TOKEN}", "Host": "laptop.example"}) == {200}
        assert statuses(server, {"Origin": "http://other.example"}, f"?token={TOKEN}") == {403}
    assert not any(TOKEN[:-1] in text for text in server.said)


def test_the_address_for_the_phone_is_that_of_the_network(monkeypatch):
    own = {"lo": "127.0.0.1", "wifi": "192.0.2.7", "unplugged": "192.0.2.8"}
    interfaces = SimpleNamespace(
        net_if_addrs=lambda: {k: [SimpleNamespace(family=socket.AF_INET, address=v)] for k, v in own.items()},
        net_if_stats=lambda: {name: SimpleNamespace(isup=name != "unplugged") for name in own},
    )
    monkeypatch.setattr(access, "psutil", interfaces)
    assert access.reachable_hosts("0.0.0.0") == ["192.0.2.7"]
    assert f"http://192.0.2.7:8000/data?token={TOKEN}\n" in addresses(["192.0.2.7"], 8000, TOKEN)
    assert "http://[::1]:8000/data\n" in addresses(["::1"], 8000, None)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "iframe"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "script"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
        {"Host": "localhost.example:8000"},
    ],
)
def test_another_site_is_refused(server, headers):
    assert statuses(server, headers) == {403}


def test_its_own_page_and_a_link_to_it_are_let_in(server):
    own = f"localhost:{server.port}"
    assert statuses(server, {"Host": own, "Origin": f"http://{own}", "Sec-Fetch-Site": "same-origin"}) == {
        200
    }
    page = server.request("GET", "/", None, {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"})
    assert page.status == 200 and "frame-ancestors 'none'" in page.getheader("Content-Security-Policy")
    assert not page.getheader("Access-Control-Allow-Origin")


@pytest.mark.parametrize("kind", [None, "text/plain", "text/plain; application/json", "multipart/form-data"])
def test_what_a_form_can_send_is_refused(server, kind):
    assert server.request("POST", "/data", BODY, {"Content-Type": kind}).status == 415


def test_a_port_that_is_taken_gets_a_message(server):
    async def close():
        pass

    hub = SimpleNamespace(report=print, needing_care=list, close=close)
    with pytest.raises(HiarError, match="another --port"):
        asyncio.run(serving(hub, "127.0.0.1", server.port, None, print).__aenter__())
