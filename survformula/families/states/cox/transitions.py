"""The transitions of a model, and the design that gives each its own coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survformula._errors import check_size
from survformula._typing import Array, Level
from survformula.families.states.moves import Moves
from survformula.formula.design.coding import Coding
from survformula.formula.design.layout import Design, Term
from survformula.formula.labels import level_words


@dataclass(frozen=True, eq=False)
class Transitions:
    """The moves that occur, in R's order: by the state entered, and then by the state left.

    ``counts`` is `Moves.counts`, and ``first_shares`` are the weighted shares of the states just before the first move.
    """

    states: list[Level]
    counts: Array
    first_shares: Array

    @classmethod
    def of(cls, moves: Moves, frequencies: Array, first_weights: Array) -> "Transitions":
        """Count the moves. ``first_weights`` is zero in all rows but those at risk of the first move."""
        shares = np.bincount(moves.origin, first_weights, len(moves.states))
        return cls(moves.states, moves.counts(frequencies), shares / shares.sum())

    @property
    def destination(self) -> Array:
        """The state that each transition enters."""
        return np.nonzero(self.counts[:, :-1].T)[0].copy()

    @property
    def origin(self) -> Array:
        """The state that each transition leaves."""
        return np.nonzero(self.counts[:, :-1].T)[1].copy()

    @property
    def events(self) -> Array:
        """How often each occurs."""
        return self.counts[self.origin, self.destination]

    @property
    def names(self) -> list[str]:
        """Such as ``ill -> dead``."""
        words = list(map(level_words, self.states))
        return [f"{words[j]} -> {words[k]}" for j, k in zip(self.origin, self.destination, strict=True)]

    @property
    def markers(self) -> list[str]:
        """The variables of the design that are 1 in one transition's rows."""
        return [f"transition[{name}]" for name in self.names]


def whole_design(rows: Design, markers: list[str], common: list[str]) -> Design:
    """Repeat the terms for each transition. As in R, a common term has its place among the first transition's."""
    whole = Design(rows.codings | {marker: Coding(marker) for marker in markers}, [], [])
    for marker in markers:
        for term in rows.terms:
            if term.name in common and marker != markers[0]:
                continue
            own = [] if term.name in common else [marker]
            products, start = (
                [[*product, *((name, False) for name in own)] for product in term.products],
                len(whole.names),
            )
            whole.names += [":".join([rows.names[j], *own]) for j in term.columns]
            whole.terms.append(Term([*term.variables, *own], products, start, len(whole.names)))
    return whole


class Placement(NamedTuple):
    """Parameter ``j`` multiplies ``column[j]`` of a row, in each transition ``k`` where it ``applies[k, j]``."""

    column: Array
    applies: Array

    @classmethod
    def of(cls, whole: Design, rows: Design, markers: list[str]) -> "Placement":
        """Read the placement of the coefficients from `whole_design`."""
        column, applies = (
            np.empty(len(whole.names), dtype=np.intp),
            np.ones((len(markers), len(whole.names)), dtype=bool),
        )
        by_variables = {tuple(term.variables): term for term in rows.terms}
        for term in whole.terms:
            column[term.columns] = by_variables[tuple(name for name in term.variables if name not in markers)].columns
            if term.variables[-1] in markers:
                applies[:, term.columns] = (np.array(markers) == term.variables[-1])[:, None]
        return cls(column, applies)

    def stacked(self, X: Array, owner: Array, transition: Array) -> Array:
        """Return the design of some rows, each in a transition."""
        check_size(
            2 * len(owner) * len(self.column),
            f"The design of {len(owner):,} stacked rows",
            "Use fewer terms, or common=.",
        )
        out = X[np.ix_(owner, self.column)]
        out *= self.applies[transition]
        return out
