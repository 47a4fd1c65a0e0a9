"""An additive model before it is fitted."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from survformula._caching import cached_property
from survformula._errors import DataError, FormulaError
from survformula._typing import Array
from survformula.formula.cuts import snapped
from survformula.formula.design.coding import Coding
from survformula.formula.design.encoding import assemble, covariate_terms, learn_codings, single_strata
from survformula.formula.design.layout import INTERCEPT, Design, Term, lay_out
from survformula.formula.frame import Frame
from survformula.numerics.coded import dense
from survformula.regression.fitting.fit import Fit
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.fitting.specification import Specification

from . import solver
from .estimates import Unshifted
from .rows import AdditiveRows, Columns


@dataclass(frozen=True, eq=False)
class AdditiveSpecification(Specification):
    """In Aalen's model every column has a parameter. In the Cox-Aalen model, the ``prop()`` columns alone have."""

    columns: Columns
    max_time: float | None

    @classmethod
    def of(cls, formula: str, frame: Frame, is_proportional: bool, max_time: float | None) -> Self:
        """Encode a frame whose fixed terms are those of ``prop()``, or else of ``const()``."""
        edited = frame.editable()
        design, coded, roles = additive_design(edited, "prop" if is_proportional else "const")
        X = design.matrix(coded, len(edited.rows))
        columns = Columns.of(X, roles.varying, roles.n_baselines, roles.by_stratum, is_proportional)
        spec = cls(Inputs.of(formula, frame, edited, *assemble(edited, design, X)), columns, max_time)
        if not spec.rows.risksets.event.any():
            first = spec.rows.stop[spec.rows.event].min()
            raise DataError(f"There are no events by max_time={max_time:g}. The first is at {first:g}.")
        return spec

    def rebuilt(self, formula: str, frame: Frame) -> Self:
        return self.of(formula, frame, self.columns.is_proportional, self.max_time)

    @property
    def names(self) -> list[str]:
        names = super().names
        return names[: len(self.columns.center)] if self.columns.is_proportional else names

    @property
    def varying_names(self) -> list[str]:
        """The names of the columns whose coefficients change with time."""
        return [self.inputs.encoding.design.names[j] for j in self.columns.order[: self.columns.q]]

    @property
    def places_in_W(self) -> Array:
        """The column of ``W`` that each parameter belongs to."""
        return np.argsort(self.columns.order)[: len(self.names)]

    @cached_property
    def rows(self) -> AdditiveRows:
        """The rows, with their covariates shifted to keep their digits."""
        data = self.inputs.rows
        offset = data.offsets - self.inputs.offset_mean
        end = np.inf if self.max_time is None else snapped(np.array([self.max_time]), np.unique(data.stop))[0]
        W = self.columns.shifted(dense(data.X))
        return AdditiveRows(self.columns, W, data.start, data.stop, data.event, data.total_weights, offset, float(end))

    def solve(self, start: Array | None, maxiter: int) -> Unshifted:
        """Solve the estimating equations. Constant terms have a closed form, and need no start."""
        width = len(self.columns.order)
        if start is None or not self.columns.is_proportional:
            start = np.zeros(width - self.columns.q)
        return Unshifted(solver.fit(self.rows, np.ones(width, dtype=bool), start, maxiter), self.inputs.offset_mean)

    def fit(self, start: Array | None, maxiter: int) -> Fit:
        from .fit import AdditiveFit

        return AdditiveFit.of(self, start, maxiter)


class Roles(NamedTuple):
    """Which columns change with time, how many of those are baselines, and which belong to strata."""

    varying: Array
    n_baselines: int
    by_stratum: Array


def additive_design(frame: Frame, fixed: str) -> tuple[Design, dict[str, Array], Roles]:
    """Return the design, its variables, and its columns' roles. The special term ``fixed`` marks the fixed columns.

    ``prop()`` terms come first, as they alone are the parameters.
    """

    def is_fixed(term: Term) -> bool:
        return any(frame.parsed.atoms[name].special == fixed for name in term.variables)

    terms, strata = covariate_terms(frame), single_strata(frame)
    codings, coded = learn_codings(frame, [*terms, strata])
    baselines = _baseline_names(frame, strata, codings)
    covariates = lay_out(terms, codings, absorbed=list(dict.fromkeys([(), strata])) if baselines else [])
    parts = [(term, covariates.names[term.start : term.stop]) for term in covariates.terms]
    if baselines:
        parts.insert(0, (Term(list(strata), [[(name, False) for name in strata]], 0, 0), baselines))
    if fixed == "prop":
        parts.sort(key=lambda part: not is_fixed(part[0]))
    design = Design(codings, [], [])
    for term, names in parts:
        design.terms.append(Term(term.variables, term.products, len(design.names), len(design.names) + len(names)))
        design.names += names
    term_of_column = [term for term in design.terms for _ in term.columns]
    varying = np.array([not is_fixed(term) for term in term_of_column], dtype=bool)
    if not varying.any():
        raise FormulaError("An additive model needs a term that changes with time. Keep the intercept.")
    by_stratum = np.array([not set(strata).isdisjoint(term.variables) for term in term_of_column])
    return design, coded, Roles(varying, len(baselines), by_stratum)


def _baseline_names(frame: Frame, strata: tuple[str, ...], codings: dict[str, Coding]) -> list[str]:
    """Return a name for each stratum, or else for the intercept if there is one."""
    if strata:
        return [strata[0] + suffix for suffix in codings[strata[0]].suffixes(reduced=False)]
    return [INTERCEPT] if frame.parsed.intercept else []
