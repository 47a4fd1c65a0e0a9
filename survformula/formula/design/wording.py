"""The terms and columns of a design in words."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from survformula.formula.labels import TIMES, Labels, level_words
from survformula.formula.variables.factors import level_text

from .coding import Coding, Contrast
from .layout import Design, Term

# What patsy's contrasts other than the treatment one compare a level with, by the letter in a column's name.
_COMPARISONS = {"[S.": "against the mean", "[H.": "against the earlier levels", "[D.": "to the next level"}


class Part(NamedTuple):
    """What one variable gives a column. ``level`` is the code of the level that the column marks, if it marks one."""

    variable: str
    words: str
    level: int | None = None


class Line(NamedTuple):
    """A column or, with no ``position``, a reference level. ``name`` is its label in a data frame."""

    name: str
    words: str
    position: int | None
    parts: list[Part]


class Wording:
    """A design in words. The variables ``left_out`` are said elsewhere, as a transition is in a table's heading."""

    def __init__(self, design: Design, labels: Labels, left_out: Collection[str] = ()) -> None:
        self._design, self._labels, self._left_out = design, labels, left_out
        self._words = labels.distinct(design.codings)

    def _own(self, term: Term) -> list[str]:
        return [name for name in term.variables if name not in self._left_out]

    def heading(self, term: Term) -> str:
        """Return a term, such as ``Sex x Education``."""
        return TIMES.join(self._words[name] for name in self._own(term)) or "Baseline"

    def _column_parts(self, term: Term) -> list[list[Part]]:
        """Return the parts of each column, in the order of the term's variables."""
        own, columns = self._own(term), []
        for product in term.products:
            choices = [_parts(self._design.codings[name], omits_level, self._labels) for name, omits_level in product]
            for parts in itertools.product(*reversed(choices)):  # the first variable varies fastest
                columns.append([part for name in own for part in parts if part.variable == name])
        return columns

    def _with_name(self, part: Part) -> str:
        return ": ".join(filter(None, [self._words[part.variable], part.words]))

    def _under_heading(self, parts: list[Part]) -> str:
        """In an interaction, a level that is no word of its own, such as 2 or "yes", needs its variable."""
        if len(parts) == 1:
            return parts[0].words or self._words[parts[0].variable]
        is_word = [
            part.level is not None and part.words[:1].isalpha() and part.words not in ("yes", "no") for part in parts
        ]
        return TIMES.join(
            part.words if alone else self._with_name(part) for part, alone in zip(parts, is_word, strict=True)
        )

    def columns(self) -> dict[str, str]:
        """Return each column by its name, as it can stand alone: ``Sex: female``."""
        parts = (each for term in self._design.terms for each in self._column_parts(term))
        words = (TIMES.join(map(self._with_name, each)) or "Baseline" for each in parts)
        return dict(zip(self._design.names, words, strict=True))

    def lines(self, term: Term) -> list[Line]:
        """Return a line for each level of a factor in treatment coding, and else for each column."""
        names, columns = self._design.names, self._column_parts(term)
        lines = [
            Line(names[j], self._under_heading(parts), j, parts) for j, parts in zip(term.columns, columns, strict=True)
        ]
        if len(own := self._own(term)) > 1 or not all(line.parts and line.parts[0].level is not None for line in lines):
            return lines
        positions = {line.parts[0].level: line.position for line in lines}
        return [
            Line(level_text(level), level_words(level), positions.get(k), [Part(own[0], level_words(level), k)])
            for k, level in enumerate(self._design.codings[own[0]].levels or ())
        ]


def _parts(coding: Coding, omits_level: bool, labels: Labels) -> list[Part]:
    if len(coding.parts) > 1:
        return [Part(coding.name, labels.variable(part)) for part in coding.parts]
    if coding.levels is None:
        return [Part(coding.name, f"basis {k + 1}" if coding.width > 1 else "") for k in range(coding.width)]
    contrast = coding.contrasts[omits_level]
    if _marks_levels(contrast):
        return [Part(coding.name, level_words(coding.levels[k]), k) for k in contrast.matrix.argmax(axis=0).tolist()]
    return [Part(coding.name, _contrast_words(suffix)) for suffix in contrast.suffixes]


def _marks_levels(contrast: Contrast) -> bool:
    """Say whether each column is the indicator of a level of its own."""
    matrix = contrast.matrix
    return bool(np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=0) == 1).all() and (matrix.sum(axis=1) <= 1).all())


def _contrast_words(suffix: str) -> str:
    if comparison := _COMPARISONS.get(suffix[:3]):
        return f"{suffix[3:-1]}, {comparison}"
    return f"{suffix[1:].lower()} trend" if suffix.startswith(".") else suffix.strip("[]")
