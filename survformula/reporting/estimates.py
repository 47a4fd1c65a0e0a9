"""Estimates as a journal prints them: by variable, with each factor's reference level in its place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .blocks import INDENT, Block, Span
from .cells import fixed, interval_text, pvalue_text, ratio_text, with_limits


class Estimate(NamedTuple):
    """A line of a table. ``name`` labels it in a data frame, and ``counts`` are its rows and their events."""

    name: str
    words: str
    estimate: float
    lower: float
    upper: float
    pvalue: float
    is_reference: bool = False
    counts: tuple[float, float] = (np.nan, np.nan)
    is_test: bool = False  # it has a p-value alone


class Variable(NamedTuple):
    """The lines of one term, and the joint test of them. A ``section`` is a transition's block, or empty."""

    name: str
    words: str
    lines: list[Estimate]
    pvalue: float
    section: str = ""

    @property
    def is_one_line(self) -> bool:
        """Whether the variable needs no heading, as a number with one coefficient does not."""
        return len(self.lines) == 1 and self.lines[0].words == self.words

    @property
    def key(self) -> tuple[str, str, bool]:
        """The key that puts the variable in the same rows as a term of another fit, however the two were spelt."""
        return self.section, self.words, self.is_one_line


@dataclass(frozen=True)
class Column:
    """One fit's estimates, as a column of a table.

    ``ratio`` is such as ``"hazard_ratio"``, or None for coefficients. ``footer`` has two cells to a label.
    """

    ratio: str | None
    variables: list[Variable]
    footer: dict[str, tuple[str, str]]

    @property
    def measure(self) -> str:
        """What the estimates are, in words."""
        return (self.ratio or "coefficient").replace("_", " ").capitalize()

    def cells(self, line: Estimate | None) -> list[str]:
        """Return a line's estimate with its limits, and its p-value."""
        if line is None or line.is_reference:
            return ["" if line is None else "reference", ""]
        if line.is_test:
            return ["", pvalue_text(line.pvalue)]
        text = ratio_text if self.ratio else interval_text
        return [text(line.estimate, line.lower, line.upper), pvalue_text(line.pvalue)]


def aligned(columns: Sequence[Column]) -> list[list[Variable | None]]:
    """Return, for each variable that any column has, what each column has of it.

    A section's variables stay together.
    """
    by_key = [{variable.key: variable for variable in column.variables} for column in columns]
    keys = list(dict.fromkeys(key for each in by_key for key in each))
    sections = list(dict.fromkeys(section for section, *_ in keys))
    return [[each.get(key) for each in by_key] for key in sorted(keys, key=lambda key: sections.index(key[0]))]


def aligned_lines(variables: Sequence[Variable | None]) -> list[list[Estimate | None]]:
    """Match the lines of one variable across several fits."""
    by_words = [{line.words: line for line in each.lines} if each else {} for each in variables]
    return [[each.get(words) for each in by_words] for words in dict.fromkeys(key for each in by_words for key in each)]


def block(columns: Mapping[str, Column], alpha: float, counted: str | None = None) -> Block:
    """Lay out fits side by side, under their names.

    With ``counted``, a word for the rows, the last fit's counts lead.
    """
    fits, lead = list(columns.values()), [counted, "Events"] if counted else []
    rows: list[list[str]] = []
    header = ["", *lead, *(text for fit in fits for text in (with_limits(fit.measure, alpha), "p"))]
    section = ""
    for variables in aligned(fits):
        variable = next(filter(None, variables))
        if variable.section != section:
            rows.append([section := variable.section, *[""] * (len(header) - 1)])
        rows += [[INDENT + label if section else label, *cells] for label, *cells in _rows(fits, variables, bool(lead))]
    footer = [
        [label, *[""] * len(lead), *(cell for fit in fits for cell in fit.footer.get(label, ("", "")))]
        for label in _footer_labels(fits)
    ]
    spans = [Span(name, 1 + len(lead) + 2 * k, 2) for k, name in enumerate(columns) if name]
    return Block(rows + footer, "l".ljust(len(header), "r"), header, rule=len(rows), spans=spans)


def _footer_labels(fits: list[Column]) -> list[str]:
    """Merge the footers, so that each label stays before those that it precedes in its own."""
    labels: list[str] = []
    for fit in fits:
        position = len(labels)
        for label in reversed(fit.footer):
            if label not in labels:
                labels.insert(position, label)
            position = labels.index(label)
    return labels


def _rows(fits: list[Column], variables: list[Variable | None], with_counts: bool) -> list[list[str]]:
    """Return a variable's heading, with each fit's joint test, and then its lines."""
    variable, rows = next(filter(None, variables)), []
    if not variable.is_one_line:
        tests = [cell for each in variables for cell in ("", _joint_text(each))]
        rows.append([variable.words, *(["", ""] if with_counts else []), *tests])
    for lines in aligned_lines(variables):
        line = [each for each in lines if each][-1]
        counts = ["" if np.isnan(count) else fixed(count) for count in line.counts] if with_counts else []
        cells = [cell for fit, each in zip(fits, lines, strict=True) for cell in fit.cells(each)]
        rows.append([line.words if variable.is_one_line else INDENT + line.words, *counts, *cells])
    return rows


def _joint_text(variable: Variable | None) -> str:
    n_estimates = 0 if variable is None else sum(not line.is_reference for line in variable.lines)
    return pvalue_text(variable.pvalue) if variable and n_estimates > 1 and not np.isnan(variable.pvalue) else ""


def joint_test_notes(columns: Sequence[Column]) -> list[str]:
    """Say what the p-value beside a heading is, if there is one."""
    has_any = any(_joint_text(variable) for column in columns for variable in column.variables)
    return ["The p-value beside a variable's name is Wald's test of all its levels."] if has_any else []
