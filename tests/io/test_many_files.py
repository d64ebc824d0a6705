"""What is learned from one small file never changes how the next is read."""

import io

import numpy as np
import pytest

from hiar import HiarError
from hiar.io.tables import known_layouts
from hiar.studies import progress
from tests.io.samples import frame, read, recordings, save, spans, write

CHANGES = [
    lambda text: text,
    lambda text: text.replace("\n", "\r\n"),
    lambda text: text.replace(",", ", "),
    lambda text: text.replace(",", ";").replace(".", ","),
    lambda text: text.rstrip(),
    lambda text: text[:-9],
    lambda text: text + "\n\nTotal,1,2,3\n",
    lambda text: text + text,
    lambda text: text.replace("\n0.2,", "\n\n# pause\n0.2,"),
    lambda text: text.replace("\n0.7,", "\n,"),
    lambda text: text.replace("\n0.7,", "\n0.7,1,"),
    lambda text: text.replace("\n0.7,", "\n0.7x,"),
    lambda text: text.replace("\n0.7,", '\n"0.7",'),
    lambda text: text.replace("walk", "Gehübung"),
    lambda text: text.replace("walk", ""),
    lambda text: text.replace(",9.", ",nan,", 1),
    lambda text: "".join(text.splitlines(keepends=True)[:2]),
]


def outcome(load):
    try:
        recording = load()
    except HiarError as error:
        return str(error)
    signals = [(x.rate_hz, x.time_s.tolist(), x.values.tobytes()) for x in recording.signals.values()]
    return signals, spans(recording)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("labels", [{}, {"label": "walk"}], ids=["numbers", "labelled"])
def test_a_file_reads_the_same_after_one_like_it_as_alone(tmp_path, header, labels):
    clean = frame(60, **labels).to_csv(index=False, header=header, lineterminator="\n")
    for number, change in enumerate(CHANGES):
        write(tmp_path / f"{number}.csv", change(clean))
    settings = {"paths": "{trial}.csv", "kind": "accelerometer", "unit": "m/s2", "gravity": True}
    together = read(tmp_path, **settings)[0]
    for name in together.names:
        alone = read(tmp_path, **settings | {"paths": f"{name}.csv", "subject_column": "none"})[0]
        expected = outcome(lambda alone=alone: alone.load(alone.names[0]))
        assert outcome(lambda name=name: together.load(name)) == expected, name


def test_the_layout_of_like_files_is_found_once(tmp_path, monkeypatch):
    for number in range(20):
        save(tmp_path / f"{number}.csv", frame(60, seed=number))
    calls, text_table = [], known_layouts.text_table
    monkeypatch.setattr(known_layouts, "text_table", lambda *args: calls.append(1) or text_table(*args))
    found = recordings(tmp_path, paths="{trial}.csv")[0]
    np.testing.assert_allclose(found["19"].signals["acc"].values, frame(60, seed=19).iloc[:, 1:], atol=1e-5)
    assert len(calls) <= 2


@pytest.mark.parametrize("on_terminal", [True, False])
def test_a_slow_reading_shows_a_bar_on_a_terminal_only(monkeypatch, on_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: on_terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE_S", -1)
    assert list(progress.tracked(range(5), "Reading")) == [0, 1, 2, 3, 4]
    assert ("Reading" in stream.getvalue()) == on_terminal
