"""The README, the manual and the docstrings show what their code gives, and every example runs."""

import doctest
import re
import runpy
import sys

import matplotlib.pyplot as plt
import outputs
import pytest
from outputs import ROOT

import survformula as sf

PUBLIC = {name: getattr(sf, name) for name in sf.__all__ if name != "datasets"}
PUBLIC |= {f"datasets.{name}": getattr(sf.datasets, name) for name in sf.datasets.__all__}
ESTIMATORS = [name for name, each in PUBLIC.items() if hasattr(each, "fit")]
ESTIMATORS += ["logrank_test", "child_mortality", "pool"]


@pytest.mark.parametrize("page", outputs.pages(), ids=lambda page: page.name)
def test_a_page_shows_what_its_code_gives(page):
    assert not outputs.stale(page), f"Run python docs/scripts/outputs.py {page.relative_to(ROOT)}"


def test_an_output_or_a_figure_that_is_out_of_date_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nimport matplotlib.pyplot as p\nprint(1.25)\np.plot([1, 2])\n```\n\n![A](a.png)\n")
    assert len(outputs.stale(page)) == 2
    outputs.refresh(page)
    fresh = page.read_text()
    assert "```text\n1.25\n```\n\n![A]" in fresh and not outputs.stale(page) and not plt.get_fignums()
    for old, new in [("print(1.25)", "print(1.28)"), ("[1, 2]", "[1, 3]")]:
        page.write_text(fresh.replace(old, new))
        assert len(outputs.stale(page)) == 1


def test_every_picture_is_made_by_a_block():
    links = [block["links"] for page in outputs.pages() for block in outputs.BLOCK.finditer(page.read_text("utf-8"))]
    assert {file.name for file in ROOT.glob("docs/img/*")} == set(re.findall(r"img/(.*)\)", "".join(links)))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_shows_what_its_example_gives(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = PUBLIC[name].__doc__, []
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    found = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example, out=report.append)
    assert found.attempted and not found.failed, "".join(report)
    assert "Examples\n" in text and ("References\n" in text or name not in ESTIMATORS)
    assert f"::: survformula.{name}\n" in (ROOT / "docs" / "reference.md").read_text("utf-8")


def test_the_citation_has_the_version():
    assert f"\nversion: {sf.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
