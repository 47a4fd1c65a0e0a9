"""What MkDocs needs to show the manual as a repository's viewer does."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
CELL = re.compile(r"<td>.*?</td>", re.DOTALL)


def as_mathml(formula):
    """A browser shows MathML without any script."""
    tag, latex = formula.groups()
    return convert(html.unescape(latex), display="block" if tag == "div" else "inline")


def on_page_content(content, **_):
    """Replace each formula that the arithmatex extension has marked, and unescape the bars in tables."""
    return CELL.sub(lambda cell: cell[0].replace("\\|", "|"), FORMULA.sub(as_mathml, content))
