"""Names stay text in the LaTeX table and in the figures."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hiar
from hiar.evaluation.figures import write_figures
from hiar.evaluation.latex import escape, write_latex
from hiar.evaluation.ranking import rank
from tests.evaluation.toys import outcome

NAMES = [
    r"$\frac{1}$ & 50%",
    r"\input{x}#1",
    "[2em]_a^b~",
    "*<i>|--,,",
    "_first",
    "a long name that needs a number",
]


def ranking(names):
    """The names are those of both the models and the classes. Each model is a little worse than the last."""
    runs = {
        name: {0: [outcome(s, names, names[:1] * i + names[i:]) for s in "pq"]}
        for i, name in enumerate(names, 1)
    }
    return rank("composite", runs, "pq")


@given(st.text(r"\{}$&#^_~%[]*<>|`'-, a" + '"\n\0'))
def test_escaped_text_has_no_character_that_latex_acts_on(text):
    harmless = r"\\text[a-z]+\{\}|\\texttt\{\\char34\}|\\[#$%&_{}]|\{[\[\]*]\}|(?<=[-,])\{\}"
    assert re.fullmatch("[-, a-z0-9]*", re.sub(harmless, "", escape(text)))
    assert "--" not in escape(text)


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX")
def test_latex_prints_the_names_as_they_are(tmp_path):
    write_latex(tmp_path / "table.tex", [ranking(NAMES)], "column:a_b=50%", [])
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{table}\end{document}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "-no-shell-escape", "paper"], cwd=tmp_path, check=True)
    text = subprocess.check_output(["pdftotext", "-layout", "paper.pdf", "-"], cwd=tmp_path, text=True)
    assert [
        x for x in (r"\frac{1}", "& 50%", r"\input{x}#1", "[2em]", "<i>|--,,", "b=50%") if x not in text
    ] == []


def test_figures_are_vectors_with_the_names_as_text(tmp_path):
    (tmp_path / "ranking-atomic.pdf").write_text("of an earlier run")
    with pytest.warns(hiar.HiarWarning, match="lacks letters of names such as '歩く'"):
        write_figures(tmp_path, [ranking([*NAMES, "bell\a", "歩く"])])
    assert not (tmp_path / "ranking-atomic.pdf").exists()
    for name in ("ranking", "confusion"):
        svg = ElementTree.parse(tmp_path / f"{name}-composite.svg").getroot()
        assert [x for x in (*NAMES, r"bell\x07", "歩く") if x not in "".join(svg.itertext())] == []
        assert not svg.findall(".//{*}image")
        assert not re.search(rb"/Subtype /(Image|Type3)", (tmp_path / f"{name}-composite.pdf").read_bytes())
