"""A multi-state Cox model before it is fitted.

A row is copied for each transition out of its state, and is an event in the copy of the move that it makes. With a
stratum for each transition, the partial likelihood of those *stacked* rows is the product of the transitions' own.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from survformula._caching import cached_property
from survformula._errors import FormulaError, listing, quietly, suggestion
from survformula._typing import Array
from survformula.families.cox.specification import CoxSpecification, Method
from survformula.families.cox.sums import RowSums
from survformula.families.states.moves import Moves, StateOptions, read_moves
from survformula.formula.design.encoding import NewData, encode
from survformula.formula.design.layout import Design, Term
from survformula.formula.frame import Frame
from survformula.formula.response import Outcome
from survformula.formula.sample import SurvivalData
from survformula.numerics.coded import dense
from survformula.regression.fitting.fit import Fit
from survformula.regression.fitting.inputs import Inputs, Sample

from .transitions import Placement, Transitions, whole_design


class Stacked(NamedTuple):
    """The plain Cox model of the stacked rows, and each one's own row and transition."""

    spec: CoxSpecification
    owner: Array
    transition: Array


@dataclass(frozen=True, eq=False)
class StatesSpecification(CoxSpecification):
    """The inputs have the user's rows, in the columns of the ``row_design``. ``common`` names terms of that."""

    options: StateOptions
    common: list[str]
    transitions: Transitions

    @classmethod
    def of(cls, formula: str, frame: Frame, method: Method, options: StateOptions, common: list[str]) -> Self:
        """Read the histories, and encode the rows."""
        edited = frame.editable()
        moves, subject = read_moves(edited, options)
        data, encoding = encode(edited)
        data = replace(data, X=dense(data.X), subject=subject)
        inputs = Inputs.of(formula, frame, edited, data, encoding)
        transitions = Transitions.of(moves, data.frequencies, data.total_weights * _at_first_move(data))
        common = [_term_named(name, encoding.design, frame) for name in common]
        encoding.row_design, encoding.design = (
            encoding.design,
            whole_design(encoding.design, transitions.markers, common),
        )
        return cls(inputs, method, None, options, common, transitions)

    def rebuilt(self, formula: str, frame: Frame) -> Self:
        left = {":".join(term) for term in frame.parsed.terms}
        return self.of(formula, frame, self.method, self.options, [name for name in self.common if name in left])

    @property
    def sections(self) -> dict[str, str]:
        words = (name.replace(" -> ", " to ") for name in self.transitions.names)
        return {marker: f"From {text}" for marker, text in zip(self.transitions.markers, words, strict=True)}

    @property
    def row_design(self) -> Design:
        """What a row is encoded as, whatever its transition."""
        assert self.inputs.encoding.row_design is not None
        return self.inputs.encoding.row_design

    @cached_property
    def placement(self) -> Placement:
        """Which column and which transitions each parameter belongs to."""
        return Placement.of(self.inputs.encoding.design, self.row_design, self.transitions.markers)

    def columns_of(self, term: tuple[str, ...]) -> list[int]:
        own = [j for each in self.row_design.terms if set(each.variables) == set(term) for j in each.columns]
        return np.flatnonzero(np.isin(self.placement.column, own)).tolist()

    @cached_property
    def moves(self) -> Moves:
        """The moves of the fitted rows."""
        with quietly():
            return read_moves(self.inputs.sample.frame.editable(), self.options)[0]

    def rows_informing(self, term: Term) -> tuple[Array, Array]:
        applies = self.placement.applies[:, term.start]
        is_own_move = np.zeros(len(self.moves.origin), dtype=bool)
        for j, k in zip(self.transitions.origin[applies], self.transitions.destination[applies], strict=True):
            is_own_move |= (self.moves.origin == j) & (self.moves.destination == k)
        return np.isin(self.moves.origin, self.transitions.origin[applies]), is_own_move

    def stacked_strata(self, strata: Array | None, owner: Array, transition: Array) -> Array:
        """Return the stratum of each stacked row: the formula's strata, within each transition in turn."""
        return transition * self.inputs.n_strata + (0 if strata is None else strata[owner])

    @cached_property
    def stacked(self) -> Stacked:
        """The rows, transition by transition."""
        inputs, data, moves = self.inputs, self.inputs.rows, self.moves
        transition, owner = np.nonzero(self.transitions.origin[:, None] == moves.origin)
        rows = (
            replace(data, X=np.empty((len(data), 0)))
            .take(owner)
            .changed(
                X=self.placement.stacked(dense(data.X), owner, transition),
                event=moves.destination[owner] == self.transitions.destination[transition],
                strata=self.stacked_strata(data.strata, owner, transition),
                subject=pd.factorize(owner if data.subject is None else data.subject[owner], sort=True)[0],
            )
        )
        encoding = replace(inputs.encoding, strata_levels=list(range(len(self.transitions.names) * inputs.n_strata)))
        own = replace(inputs, encoding=encoding, source=Sample(rows, inputs.sample.frame))
        return Stacked(CoxSpecification(own, self.method, None), owner, transition)

    @cached_property
    def row_sums(self) -> RowSums:
        return self.stacked.spec.row_sums

    def design_matrix(self) -> Array:
        return self.stacked.spec.design_matrix()

    def in_every_transition(self, new: NewData) -> NewData:
        """Stack new rows, whatever their state."""
        n_transitions = len(self.transitions.names)
        transition, owner = np.divmod(np.arange(n_transitions * len(new.X)), max(len(new.X), 1))
        outcome = new.outcome
        if outcome is not None:
            outcome = Outcome(
                outcome.stop[owner], outcome.event[owner], None if outcome.start is None else outcome.start[owner]
            )
        labels = (
            pd.Index(self.transitions.names).repeat(len(new.index)),
            np.tile(new.index.to_flat_index(), n_transitions),
        )
        return NewData(
            pd.MultiIndex.from_arrays(labels, names=["transition", new.index.name]),
            np.tile(new.complete, n_transitions),
            self.placement.stacked(dense(new.X), owner, transition),
            new.offset[owner],
            self.stacked_strata(new.strata, owner, transition),
            outcome,
        )

    def fit(self, start: Array | None, maxiter: int) -> Fit:
        from .fit import StatesFit

        return StatesFit.of(self, start, maxiter)


def _at_first_move(data: SurvivalData) -> Array:
    """Mark the rows that are at risk of it. Those who enter later may have moved already."""
    first = data.stop[data.event].min()
    return (data.stop >= first) & (True if data.start is None else data.start < first)


def _term_named(name: str, design: Design, frame: Frame) -> str:
    """Find a term by its text, or by its one column."""
    terms = [term.name for term in design.terms]
    by_text = [term for term in terms if term.replace(" ", "") == str(name).replace(" ", "")]
    by_column = [term for term in terms if term in frame.expressions and frame.expressions[term].columns == [name]]
    if len(found := by_text or by_column) != 1:
        raise FormulaError(
            f"common= has {name!r}, which is not among the terms, {listing(terms, 20)}.{suggestion(name, terms)}"
        )
    return found[0]
