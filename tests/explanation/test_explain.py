import base64
import json
import re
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
from hiar.explanation.truth import Truth
from hiar.inference import scores
from hiar.inference.blend import BlendRunner
from hiar.io.signal import Label
from hiar.model import Model
from hiar.timelines.timeline import matched
from tests.browser import chromium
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
    monkeypatch.setattr(scores, "chunk_frames", lambda spec: scores.aligned(spec, 40))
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
    with chromium(tmp_path_factory.mktemp("chromium")) as driver:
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


def test_a_mistake_is_a_segment_whose_class_is_true_for_under_half_of_its_labelled_time():
    labels = [Label("composite", "cook", 1, 4), Label("composite", "rest", 4, 5)]
    truth = Truth(labels, None, 0.5, 2, 20)  # from 1 s to 10 s
    assert truth.of("cook", slice(0, 10)) == {
        "truth": [("cook", 0.6), ("rest", 0.2)],
        "unlabelled": 0.2,
        "wrong": False,
    }
    assert [truth.of("rest", slice(*span))["wrong"] for span in [(0, 10), (4, 8), (6, 18)]] == [
        True,
        False,
        None,
    ]
    assert Truth(labels, "other", 0.5, 2, 20).of("rest", slice(6, 18))["wrong"] is True
    assert Truth([], "other", 0.5, 2, 20).of("rest", slice(6, 18))["wrong"] is None


class Constant:
    """Always leans to the first class. It has a `network`, but not the hierarchical one."""

    network = torch.nn.Identity()

    def __init__(self, spec):
        self.spec = spec

    def __call__(self, signals):
        sensor = self.spec.sensors[0]
        batch, _, samples = signals[sensor.name].shape
        shape = (batch, -(-samples // self.spec.frame_samples(sensor)), 1)
        leaning = {
            level: 1 + np.eye(len(names), dtype=np.float32)[0] for level, names in self.spec.classes.items()
        }
        return {level: np.tile(x / x.sum(), shape) for level, x in leaning.items()}


def test_a_blend_shows_its_networks_evidence_and_where_its_members_disagree(
    browser, checkpoint, study, tmp_path
):
    network, source, out = hiar.load(checkpoint).runner, study / "p01-morning", tmp_path / "page.html"
    blend = Model(BlendRunner.of({"<i>constant": Constant(network.spec), "network": network}))
    blend.explain(source, out)
    data = data_of(out)
    segments = data["recordings"][0]["segments"]
    assert [x["label"] for x in segments] == blend.predict(source).query(
        "level == 'composite'"
    ).label.tolist()
    assert data["evidence_from"] == "network" and data["codebooks"] and all(x["evidence"] for x in segments)
    assert [x["opinions"][0]["agrees"] for x in segments] == [
        x["label"] == data["classes"][0] for x in segments
    ]
    browser.get(out.as_uri())
    browser.find_element("id", "next-disagreement").click()
    assert "<i>constant" in browser.find_element("css selector", ".opinion.differs").text
    assert browser.get_log("browser") == []


@pytest.fixture(scope="module")
def mistaken(tmp_path_factory):
    """A page on which every fifth segment is a mistake, and those segments."""
    model, source = Model(toys.Toy()), toys.recording(900)
    rows = list(model.predict(source).query("level == 'composite'").itertuples())
    labels = [
        Label("composite", "dance" if i % 5 == 0 else x.label, x.start_s, x.end_s) for i, x in enumerate(rows)
    ]
    out = tmp_path_factory.mktemp("mistakes") / "page.html"
    model.explain(replace(source, labels=tuple(labels)), out)
    return out, rows[::5]


def view_of(browser):
    return [float(x) for x in browser.find_element("id", "lanes").get_attribute("data-view").split(",")]


def test_mistakes_are_stepped_through_from_the_view(browser, mistaken):
    page, mistakes = mistaken

    def step(button):
        browser.find_element("id", button).click()
        assert browser.find_element("class name", "verdict").text == "Mistake. True: dance."
        number, count = map(int, re.findall(r"\d+", browser.find_element("id", "mistakes").text))
        assert (
            count == len(mistakes)
            and view_of(browser)[0] <= mistakes[number - 1].start_s < view_of(browser)[1]
        )
        return number - 1

    browser.get(page.as_uri())
    browser.execute_script("look(500, 100)")
    first = next(i for i, x in enumerate(mistakes) if x.end_s > 500)
    assert [step(f"{way}-mistake") for way in ("next", "next", "previous")] == [first, first + 1, first]
    browser.execute_script("look(200, 100)")
    assert step("previous-mistake") == max(i for i, x in enumerate(mistakes) if x.start_s < 300)
    browser.find_element("id", "next").click()
    assert browser.find_element("class name", "verdict").text.startswith("Right.")


def test_on_a_phone_a_pinch_zooms_and_the_evidence_is_in_sight(browser, page):
    def touch(kind, *points):
        fingers = [{"x": x, "y": top + 90 + y, "id": i} for i, (x, y) in enumerate(points)]
        browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})

    def box(selector):
        return browser.execute_script(f"return document.querySelector('{selector}').getBoundingClientRect()")

    phone = {"width": 390, "height": 760, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": True})
    try:
        browser.get(page.as_uri())
        top, (start_s, stop_s) = box("#lanes")["top"], view_of(browser)
        assert top + 140 < box("#why")["top"] < box(".verdict")["bottom"] < phone["height"]
        assert browser.execute_script("return document.documentElement.scrollWidth") <= phone["width"]
        touch("touchStart", (230, -5), (270, 5))
        for times in (2, 3, 4):
            touch("touchMove", (250 - 20 * times, -5 * times), (250 + 20 * times, 5 * times))
        touch("touchEnd")
        assert np.ptp(view_of(browser)) == pytest.approx((stop_s - start_s) / 4, rel=0.05)
    finally:
        browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": False})
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
