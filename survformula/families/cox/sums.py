"""Where a Cox fit gets its sums over rows: from memory here, or from partitions in `partitioned`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.inference.influence import Influence, RowInfluence
from survformula.numerics.coded import dense
from survformula.numerics.linalg import center_and_reach
from survformula.numerics.newton import Estimate, Objective
from survformula.numerics.penalty import Penalty
from survformula.numerics.pooling import Cells
from survformula.numerics.refit import identified, refit, warm_start
from survformula.numerics.risksets import RiskSets
from survformula.regression.fitting.inputs import Inputs

from .baseline import CoxBaseline
from .discrete_ties import DiscreteLikelihood
from .firth import Penalised
from .fused_refit import FusedLikelihood, FusedRefit
from .likelihood import CoxRows, PartialLikelihood
from .marginal_ties import MarginalLikelihood
from .residuals import CoxState, ExpandedState
from .time_terms import TimeFunctions, TimeTransform
from .time_transform import Expansion

LIKELIHOODS: dict[str, Callable[[CoxRows], Objective]] = {
    "efron": partial(PartialLikelihood, efron=True),
    "breslow": partial(PartialLikelihood, efron=False),
    "exact": DiscreteLikelihood,
    "exactm": MarginalLikelihood,
}


class CoxSums(Protocol):
    """The sums over the rows that estimation, the sandwich and prediction need."""

    @property
    def reach(self) -> Array:
        """The farthest that each column lies from its centre."""

    @property
    def likelihood(self) -> Objective:
        """The log partial likelihood."""

    def baseline(self, beta: Array) -> CoxBaseline:
        """Return the baseline hazard at these coefficients."""

    def influence(self, estimate: Estimate) -> Influence:
        """Return the influence on the coefficients: the score residuals times the inverse information."""


def likelihood_of(rows: CoxRows, ties: str, expansion: Expansion | None) -> Objective:
    """Return the log partial likelihood under the weights of ``rows``."""
    return LIKELIHOODS[ties](rows) if expansion is None else expansion.likelihood(LIKELIHOODS[ties], rows)


class RowSums:
    """`CoxSums` of rows in memory. With ``tt()`` terms they come from an `expansion` of the risk sets."""

    def __init__(self, inputs: Inputs, ties: str, tt: TimeFunctions | None, risksets: RiskSets | None = None) -> None:
        data = inputs.rows
        self.ties = ties
        self.offset_mean = inputs.offset_mean
        X = dense(data.X) if tt or ties == "exactm" else data.X
        center, reach = center_and_reach(X)
        self._can_pool = risksets is None and not tt
        if risksets is None:
            risksets = RiskSets.of(data.start, data.stop, data.event, data.strata)
        offset = np.zeros(len(data)) if data.offset is None else data.offset - self.offset_mean
        counts = data.frequencies
        weights = counts if data.weights is None else counts * data.weights
        self.rows = CoxRows(risksets, X, center, offset, weights, counts)
        self.expansion = Expansion(self.rows, TimeTransform(inputs.encoding.design, tt)) if tt else None
        self.reach = reach if self.expansion is None else self.expansion.reach()

    @cached_property
    def cells(self) -> Cells | None:
        """The rows that the likelihood cannot tell apart, if pooling those at least halves the work."""
        rows, sets = self.rows, self.rows.risksets
        if not self._can_pool:
            return None
        offset, entry = rows.offset if rows.offset.any() else None, sets.entry if sets.has_entries else None
        return Cells.if_few(len(sets), rows.X, offset, entry, sets.exit, sets.event, most=len(sets) / 2)

    @cached_property
    def pooled_rows(self) -> CoxRows:
        """A row for each cell of equal rows, or else the rows themselves."""
        return self.rows if self.cells is None else self.rows.pooled(self.cells)

    @cached_property
    def likelihood(self) -> Objective:
        """The log partial likelihood."""
        return likelihood_of(self.pooled_rows, self.ties, self.expansion)

    def state(self, beta: Array) -> CoxState | ExpandedState:
        """Return the residuals at ``beta``. After exact ties they are Breslow's, as in R and Stata."""
        if self.expansion is not None:
            return ExpandedState(self.expansion, self.ties == "efron", beta)
        return self._plain_state(beta)

    def _plain_state(self, beta: Array) -> CoxState:
        if self.cells is None and isinstance(self.likelihood, PartialLikelihood):
            return CoxState.at(self.likelihood, beta)
        return CoxState.at(PartialLikelihood(self.rows, self.ties == "efron"), beta)

    def baseline(self, beta: Array) -> CoxBaseline:
        """Return the baseline hazard at these coefficients."""
        return CoxBaseline.of(self._plain_state(beta), beta, self.offset_mean)

    def influence(self, estimate: Estimate) -> RowInfluence:
        """Return the influence on the coefficients: the score residuals times the inverse information."""
        return self.state(estimate.params).influence(estimate.covariance)


@dataclass
class CoxRefit:
    """Refits under new frequency weights. With Efron's or exact ties, a death of weight 2 is two tied deaths.

    With ``cells``, the ``rows`` are pooled ones.
    """

    rows: CoxRows
    cells: Cells | None
    sampling: Array | None
    ties: str
    firth: bool
    expansion: Expansion | None
    reach: Array
    full: Estimate
    penalty: Penalty

    def __post_init__(self) -> None:
        is_plain = self.ties in ("efron", "breslow") and self.expansion is None and not self.firth and len(self.reach)
        can_fuse = is_plain and isinstance(self.rows.X, np.ndarray)
        self._fused = FusedRefit(self.rows, self.ties == "efron", self.full, self.reach) if can_fuse else None

    def __call__(self, counts: Array, factors: Array | float = 1.0) -> tuple[Array, None]:
        weight = counts if self.sampling is None else counts * self.sampling * factors
        if self.cells is not None:
            counts, weight = self.cells.totals(counts), self.cells.totals(weight)
        rows = replace(self.rows, count=counts, weight=weight)
        beta = None if self._fused is None else self._compiled(rows, self._fused)
        return self._general(rows) if beta is None else beta, None

    def _compiled(self, rows: CoxRows, fused: FusedRefit) -> Array | None:
        """Try plain Newton steps, and then the solver, on the compiled likelihood."""
        if not self.penalty and (beta := fused(rows)) is not None:
            return beta
        beta = refit(
            self.penalty.on(FusedLikelihood(rows, self.ties == "efron")), warm_start(self.full), self.full, self.reach
        )
        return None if np.isnan(beta).all() else beta

    def _general(self, rows: CoxRows) -> Array:
        """Refit as the whole sample was fitted."""
        start = warm_start(self.full)
        likelihood = self.penalty.on(likelihood_of(rows, self.ties, self.expansion))
        if self.firth:
            free, _ = identified(likelihood(start), self.full.estimable, self.reach)
            likelihood = Penalised(likelihood, free, self.reach)
        return refit(likelihood, start, self.full, self.reach)
