"""The terms of a design that bring a penalty."""

from typing import NamedTuple

import numpy as np

from survformula._errors import FormulaError
from survformula._typing import Array
from survformula.formula.syntax.formula import PENALISED
from survformula.formula.variables import penalised

from .encoding import Encoding
from .layout import Term


class PenalisedTerm(NamedTuple):
    """A term with the penalty ``strength b' matrix b / 2``; see `variables.penalised`.

    A smooth term has the ``positions`` of its splines along its variable.
    """

    term: Term
    matrix: Array
    strength: float
    df: float
    positions: Array | None

    @property
    def columns(self) -> slice:
        """The positions of the term's coefficients."""
        return slice(self.term.start, self.term.stop)

    @property
    def is_chosen_by_aic(self) -> bool:
        """Whether the term names neither a strength nor degrees of freedom."""
        return bool(np.isnan(self.strength) and np.isnan(self.df))


def penalised_terms(encoding: Encoding) -> list[PenalisedTerm]:
    """Return the penalised terms, in the order of the design."""
    found: list[PenalisedTerm] = []
    for term in encoding.design.terms:
        for name in (name for name in term.variables if encoding.specials.get(name) in PENALISED):
            for own in (own for own in encoding.expressions[name].learned.values() if penalised.MATRIX in own):
                if any(each.term.name == name for each in found):  # a test of proportionality crosses it with time
                    continue
                if len(term.variables) > 1:
                    raise FormulaError(f"{name} has a penalty, so it needs one effect for all: use effects='common'.")
                matrix, strength, df = (own[key] for key in (penalised.MATRIX, penalised.STRENGTH, penalised.DF))
                found.append(PenalisedTerm(term, matrix, strength, df, own.get(penalised.POSITIONS)))
    return found
