import base64
import json
import os
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

import hiar
from benchmarks.faithfulness import falls
from hiar.cli.main import main
from hiar.data.track import frame_signals
from hiar.errors import HiarError, HiarWarning
from hiar.explanation import explain
from hiar.inference import scores
from hiar.model import Model
from hiar.timelines.timeline import matched
from tests.inference import toys


def data_of(path):
    return json.loads(re.search(r'id="data">(.*?)</script>', path.read_text(encoding="utf-8"))[1])


def unpack(text, dtype):
    return np.frombuffer(base64.b64decode(text), dtype)


@pytest.fixture(scope="module")
def page(checkpoint, study, tmp_path_factory):
    out = tmp_path_factory.mktemp("explain") / "page.html"
    main(["explain", str(checkpoint), str(study), "--out", str(out), "--recording", "p01-morning"])
    return out


def test_the_page_holds_the_timeline_and_the_signals(page, checkpoint, study):
    model, source, data = hiar.load(checkpoint), hiar.read(study / "p01-morning"), data_of(page)
    (shown,) = data["recordings"]
    rows = model.predict(source).query("level == 'composite'")
    assert [[x["label"], x["start_s"]] for x in shown["segments"]] == rows[
        ["label", "start_s"]
    ].values.tolist()
    signals = frame_signals(source, model.spec, 0, 100)
    for sensor, channels in zip(data["sensors"], shown["signals"], strict=True):
        wanted = signals[sensor["name"]][2]
        stored = unpack(channels[2], "<i2")[: len(wanted)]
        np.testing.assert_allclose(sensor["offset"] + stored * sensor["scale"], wanted, atol=1e-3)
    assert all(sum(shares) == pytest.approx(1, abs=0.01) for _, shares in data["participation"])
    assert not re.search(r"https?:|\bsrc=", page.read_text(encoding="utf-8"))


def test_evidence_is_what_the_network_gives_without_an_action(page, checkpoint, study):
    model, (shown,) = hiar.load(checkpoint), data_of(page)["recordings"]
    signals = frame_signals(hiar.read(study / "p01-morning"), model.spec, 0, 180)
    segment = max(shown["segments"][:-1], key=lambda x: x["end_s"] - x["start_s"])
    span = slice(round(2 * segment["start_s"]), round(2 * segment["end_s"]))
    k, network = model.spec.classes["composite"].index(segment["label"]), model.runner.network
    with torch.no_grad():
        inputs = network.composite_inputs(
            *network.encoder({n: torch.tensor(x[None]) for n, x in signals.items()})
        )
        scores, hidden, present, rest = inputs
        for unit, (effect, without) in enumerate(segment["evidence"]):
            left = scores.index_fill(2, torch.tensor(unit), 0)
            off = ((scores[..., unit] <= 0.5) & (scores.argmax(2) != unit))[..., None]
            logits = network.composite_logits(type(inputs)(left, hidden * off, present, rest * off))
            p = float(logits.softmax(2)[0, span, k].mean())
            assert without == pytest.approx(p, abs=1e-3)
            assert effect * (segment["probability"] - p) > -1e-4


def test_a_snippet_is_where_its_codeword_weighs_most(page, checkpoint, study):
    model = hiar.load(checkpoint)
    signals = frame_signals(hiar.read(study / "p01-morning"), model.spec, 0, 180)
    with torch.no_grad():
        found = model.runner.network.encoder.assignments(
            {n: torch.tensor(x[None]) for n, x in signals.items()}
        )
    for book, assignment in zip(data_of(page)["codebooks"], found, strict=True):
        middle_s = np.asarray(assignment.start_s) + assignment.width_s / 2
        inside = (middle_s > assignment.width_s) & (middle_s < 90 - assignment.width_s)
        for codeword, weights in zip(book["codewords"], assignment.weights[0].numpy().T, strict=True):
            best = weights[np.abs(middle_s - codeword["snippets"][0][1]).argmin()]
            assert best >= weights[inside].max() - 1e-4


def test_chunks_do_not_show(page, checkpoint, study, tmp_path, monkeypatch):
    monkeypatch.setattr("hiar.explanation.evidence.chunk_frames", lambda spec: scores.aligned(spec, 40))
    hiar.load(checkpoint).explain(study / "p01-morning", tmp_path / "page.html")
    whole, cut = (data_of(path)["recordings"][0] for path in (page, tmp_path / "page.html"))
    np.testing.assert_allclose(
        *([x["evidence"] for x in each["segments"]] for each in (whole, cut)), atol=2e-3
    )
    assert whole["primitives"] == cut["primitives"]


def test_removing_the_top_evidence_costs_far_more_than_removing_random_evidence(checkpoint, study):
    model = hiar.load(checkpoint)
    found = falls(model, list(matched(study, model.spec)), most=4)
    assert len(found["actions, top"]) >= 20
    assert found["actions, top"].mean() > 2 * abs(found["actions, random"].mean())
    assert found["actions, top"].mean() > found["actions, random among those present"].mean()
    assert found["samples, top"].mean() > found["samples, random"].mean()


def test_a_full_page_says_how_to_go_on(tmp_path, monkeypatch):
    monkeypatch.setattr(explain, "MAX_SECONDS", 30)
    model, source, out = Model(toys.Toy()), toys.recording(50, gaps=[(40, 86400)]), tmp_path / "page.html"
    with pytest.warns(HiarWarning, match="--start 30"):
        model.explain(source, out)
    assert "--start 30" in out.read_text(encoding="utf-8")
    model.explain(source, out, start_s=50)
    assert data_of(out)["recordings"][0]["start_s"] == 86440
    with pytest.raises(HiarError, match="no samples from 90000 s"):
        model.explain(source, out, start_s=90000)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver", reason="the browser test needs selenium")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-sync window-size=1400,1400"
    flags += " disable-background-networking disable-component-update"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in [*flags.split(), "host-resolver-rules=MAP * ~NOTFOUND"]:
        options.add_argument(f"--{flag}")
    options.add_argument(f"--user-data-dir={tmp_path_factory.mktemp('chromium')}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_the_page_works_in_a_browser(browser, page):
    def find(selector):
        return browser.find_element("css selector", selector)

    def span():
        start, stop = map(float, find("#lanes").get_attribute("data-view").split(","))
        return stop - start

    browser.get(page.as_uri())
    before, heading = span(), find("#evidence p").text
    assert find(".reason.for").text
    find("#zoom-in").click()
    assert span() == pytest.approx(before / 2)
    find("#previous" if "segment 1 of" not in heading else "#next").click()
    assert find("#evidence p").text != heading
    book = data_of(page)["codebooks"][int(find("#codebook").get_attribute("value"))]
    find(".snippets button").click()
    assert span() == pytest.approx(10 * book["width_s"])
    assert browser.get_log("browser") == []


@pytest.mark.parametrize("levels", [("atomic", "composite"), ("atomic",), ("composite",)])
def test_any_model_gets_a_page_and_its_text_stays_text(browser, tmp_path, levels):
    text = "</script><b id='bold'>{{ 1 }}"
    spec = replace(toys.SPEC, classes={level: tuple(f"{text}{k}" for k in range(3)) for level in levels})
    Model(toys.Toy(spec)).explain(toys.recording(30, name=text), tmp_path / "page.html")
    browser.get((tmp_path / "page.html").as_uri())
    assert text in browser.find_element("id", "evidence").text
    assert "shows only its outputs" in browser.find_element("class name", "note").text
    assert browser.find_element("id", "participation").is_displayed() == (len(levels) == 2)
    assert browser.find_elements("id", "bold") == browser.get_log("browser") == []
