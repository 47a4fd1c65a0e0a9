"""Run the Python in the README and the manual, and write what it prints and draws into them.

Run `python docs/scripts/outputs.py [PAGE ...]`. The blocks of a page share their variables. What a block prints
becomes the ``text`` block under it. Each figure that it draws goes to the file that the next picture link names, so
write that link, with its description, yourself. The tests run the same blocks, and fail if a page differs.
"""

import contextlib
import io
import json
import re
import sys
import tempfile
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image, PngImagePlugin

import survformula as sf

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?(?P<links>(?:\n!\[[^\n]*\)\n)*)",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"-?\d+\.(\d+)")
WIDTH = 110  # of printed lines
DOTS_PER_INCH = 80
COLOURS = 64


@dataclass
class Run:
    """A block of a page, with what it printed and the figures that it drew, by their files."""

    block: re.Match
    output: str
    figures: dict


def pages():
    """Return the pages that have Python in them."""
    every = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return [page for page in every if BLOCK.search(page.read_text("utf-8"))]


def run_blocks(page):
    """Run a page's blocks in turn, in a folder of their own."""
    names = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in BLOCK.finditer(page.read_text("utf-8")):
            output = printed_by(block["code"], names)
            files = [page.parent / name for name in re.findall(r"\]\((.*?)\)\n", block["links"])]
            figures = [plt.figure(number) for number in plt.get_fignums()]
            if len(figures) != len(files):
                raise ValueError(f"{page.name}: {len(figures)} figures but {len(files)} links for\n{block['code']}")
            yield Run(block, output, dict(zip(files, figures, strict=True)))
            plt.close("all")


def printed_by(code, names):
    """Return what some code prints, with the package's warnings where they were given. Any other is an error."""

    def show(message, category, *_):
        print(textwrap.fill(f"{category.__name__}: {message}", WIDTH))

    wide = pd.option_context("display.width", WIDTH, "display.max_columns", None)
    with contextlib.redirect_stdout(io.StringIO()) as stream, warnings.catch_warnings(), wide:
        warnings.simplefilter("error")
        warnings.simplefilter("always", sf.SurvivalWarning)
        warnings.showwarning = show
        exec(code, names)
    return "".join(line.rstrip() + "\n" for line in stream.getvalue().rstrip().splitlines())


def content_of(figure):
    """Describe a figure by its words, and the sizes of its lines and areas. Pixels would vary with the fonts."""
    words, sizes = [], []
    for axes in figure.axes:
        legend = axes.get_legend().get_texts() if axes.get_legend() else []
        words += [axes.get_title(), axes.get_xlabel(), axes.get_ylabel(), *(text.get_text() for text in legend)]
        points = [line.get_xydata() for line in axes.lines]
        points += [each.get_offsets() for each in axes.collections]
        points += [path.vertices for each in axes.collections for path in each.get_paths()]
        values = np.concatenate([np.ma.filled(each, np.nan) for each in points] or [np.zeros((1, 2))])
        sizes += np.abs(np.nan_to_num(values, posinf=0, neginf=0)).sum(axis=0).tolist()
    return {"words": words, "sizes": sizes}


def save(figure, file):
    """Write a small PNG that carries its `content_of`."""
    content = json.dumps(content_of(figure))
    figure.savefig(stream := io.BytesIO(), format="png", dpi=DOTS_PER_INCH, bbox_inches="tight")
    (notes := PngImagePlugin.PngInfo()).add_text("Content", content, zip=True)
    picture = Image.open(stream).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    picture.save(file, optimize=True, pnginfo=notes)


def shows(file, figure):
    """Say whether a file holds this figure."""
    if not file.exists():
        return False
    with Image.open(file) as picture:
        saved, drawn = json.loads(picture.info.get("Content", "{}")), content_of(figure)
    return saved.get("words") == drawn["words"] and np.allclose(saved["sizes"], drawn["sizes"], rtol=1e-4)


def reads_the_same(shown, printed):
    """Compare two texts. A last decimal may differ by 1, as it can between processors."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    pairs = zip(NUMBER.finditer(shown), NUMBER.finditer(printed), strict=True)
    return all(abs(float(one[0]) - float(other[0])) < 1.5 * 10.0 ** -len(one[1]) for one, other in pairs)


def stale(page):
    """Return what a page shows that its code does not give."""
    found = []
    for run in run_blocks(page):
        if not reads_the_same(run.block["output"] or "", run.output):
            found.append(f"{run.block['code']}now prints\n{run.output}")
        found += [f"{file.name} is out of date" for file, figure in run.figures.items() if not shows(file, figure)]
    return found


def refresh(page):
    """Rewrite a page's outputs and figures."""
    blocks = []
    for run in run_blocks(page):
        output = f"\n```text\n{run.output}```\n" if run.output else ""
        blocks.append(f"```python\n{run.block['code']}```\n{output}{run.block['links']}")
        for file, figure in run.figures.items():
            save(figure, file)
    page.write_text(BLOCK.sub(lambda _: blocks.pop(0), page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        refresh(page)
