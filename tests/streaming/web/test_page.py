"""The live page in headless Chromium."""

import http.server
import threading
from dataclasses import replace

import pytest

from tests.browser import chromium
from tests.inference import toys
from tests.streaming.web.servers import lines, running

TEXT = "</script><b id='bold'>{{ 1 }}"
HAS_INK = """const canvas = arguments[0];
const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
return new Set(new Uint32Array(pixels.buffer)).size > 10;"""
ATTEMPTS = """const [url, done] = arguments;
const body = JSON.stringify({sensor: "wrist_acc", time_s: 0, values: [1, 2, 3]});
const json = {"Content-Type": "application/json"};
const tries = [
  fetch(`${url}/timeline`),
  fetch(`${url}/data`, {method: "POST", body, headers: json}),
  fetch(`${url}/data`, {method: "POST", body, mode: "no-cors"}),
];
Promise.allSettled(tries).then((all) => done(all.map((x) => Boolean(x.value?.ok))));"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as driver:
        yield driver


def until(browser, condition):
    from selenium.webdriver.support.wait import WebDriverWait

    return WebDriverWait(browser, 30, 0.05).until(lambda _: condition())


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((each) => each.textContent)"
    return browser.execute_script(script, selector)


def test_the_page_follows_its_wearers_and_their_names_stay_text(browser, monkeypatch):
    classes = {level: tuple(f"{TEXT}{name}" for name in names) for level, names in toys.SPEC.classes.items()}
    token, messages = "a-long-enough-token", lines(toys.recording(30, name=TEXT))
    with running(toys.Toy(replace(toys.SPEC, classes=classes)), token, delay_s=1) as server:
        allowed = {"Authorization": f"Bearer {token}"}
        browser.get(f"http://127.0.0.1:{server.port}/?token={token}")
        until(browser, browser.find_element("id", "empty").is_displayed)
        shown = set()
        for part in (messages[:6], messages[6:]):
            server.post(b"".join(part), allowed)
            rows = server.timeline(f"?token={token}")
            (present,) = [row["label"] for row in rows if row.get("open") and row["level"] == "composite"]
            until(browser, lambda: texts(browser, ".label")[:1] == [present])  # noqa: B023
            shown.add(present)
        assert len(shown) == 2
        assert texts(browser, "h2.name") == [TEXT] and texts(browser, ".signal .name") == [
            "wrist_acc",
            "wrist_gyro",
        ]
        canvases = browser.find_elements("tag name", "canvas")
        assert [browser.execute_script(HAS_INK, canvas) for canvas in canvases] == [True] * 3
        server.post({"recording": f"{TEXT}2", "sensor": TEXT, "time_s": 0, "values": [1]}, allowed)
        until(browser, lambda: texts(browser, "#refused .name") == [f"{TEXT}2"])
        assert "has no sensor" in texts(browser, "#refused .note")[0]
        monkeypatch.setattr("hiar.streaming.web.view._REFUSED_S", 0)
        server.post({"recording": TEXT, "sensor": "wrist_acc", "time_s": 31, "values": [1]}, allowed)
        until(browser, lambda: texts(browser, ".wearer .status") == ["refused"])
        assert texts(browser, ".label") == ["—", "—"]
        server.post({"recording": TEXT, "end": True}, allowed)
        until(browser, lambda: texts(browser, ".wearer .status") == ["ended"])
        browser.set_window_size(360, 800)
        assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
        assert browser.find_elements("id", "bold") == browser.get_log("browser") == []
    until(browser, lambda: "does not answer" in texts(browser, "#summary")[0])


def test_a_page_from_another_site_can_neither_read_nor_send(browser):
    class Blank(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    with running() as server, http.server.ThreadingHTTPServer(("127.0.0.1", 0), Blank) as other:
        threading.Thread(target=other.serve_forever, args=(0.05,)).start()
        try:
            url = f"http://127.0.0.1:{server.port}"
            browser.get(f"http://127.0.0.1:{other.server_port}/")
            assert browser.execute_async_script(ATTEMPTS, url) == [False] * 3
            assert '"wearers":[]' in server.request("GET", "/state").text
            browser.get(url)
            assert browser.execute_async_script(ATTEMPTS, url) == [True, True, False]
        finally:
            other.shutdown()
