"""Fits and refits of a model with a full likelihood, with a frailty or without, in the solver's inner parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.numerics.linalg import independent_columns
from survformula.numerics.newton import MAX_ITERATIONS, Accuracy, Estimate, Objective, Point, maximize
from survformula.numerics.penalty import NO_PENALTY, Penalty
from survformula.numerics.refit import identified
from survformula.regression.frailty.search import FIRST_LOG_THETA, Blocks, VarianceSearch, natural

from .coordinates import Coordinates
from .sums import HazardSums

_LAST_STEP = 1e-5  # it leaves an error of about its square, and shorter ones are lost in that of any quadrature
_LEAST_PIVOT = 1e-7


class Maximum(NamedTuple):
    """An estimate and, for a model with a frailty, the log-likelihood of the model without."""

    estimate: Estimate
    loglik_without_frailty: float | None = None


@dataclass(frozen=True)
class Fitter:
    """Everything that a fit needs but the weights, for which None stands for the rows' own."""

    sums: HazardSums
    reach: Array
    coordinates: Coordinates
    design_information: Callable[[Array | None], Point]  # a matrix on which collinear columns show
    n_levels: int  # of frailties, each with a log variance
    farthest: Array  # see `maximize`
    is_nested: bool
    held_theta: float | None = None
    penalty: Penalty = NO_PENALTY

    def likelihood(self, weight: Array | None) -> Objective:
        """Return what is maximised."""
        return self.penalty.on(self.sums.likelihood(weight))

    def without_frailty(self, weight: Array | None) -> Objective:
        """Return the log-likelihood of the model without a frailty."""
        return self.penalty.on(self.sums.of_independent_rows(weight))

    def identified(self, weight: Array | None, candidates: Array) -> tuple[Array, Array]:
        """Return the columns that can be fitted, and that keep their meaning; see `refit.identified`.

        Parameters beyond the design's are taken to be identified.
        """
        point = self.design_information(weight)
        width = len(point.information)
        point = self.penalty.taken_from(point._replace(gradient=np.zeros(width)), np.zeros(width))
        free, same = identified(point, candidates[:width], self.reach[:width])
        return np.append(free, candidates[width:]), np.append(same, candidates[width:])

    def maximum(self, weight: Array | None, start: Array, free: Array, maxiter: int = MAX_ITERATIONS) -> Maximum:
        """Maximise the likelihood. A frailty must do better than none, or its variance is zero."""
        if not self.n_levels:
            return Maximum(self._maximize(self.likelihood(weight), start, free, maxiter))
        block = Blocks.of(self.n_levels)
        without = self._maximize(self.without_frailty(weight), start[block.fixed], free[block.fixed], MAX_ITERATIONS)
        is_cold_start = start[-1] == FIRST_LOG_THETA
        if maxiter and is_cold_start and not without.infinite.any():
            start = np.append(without.params, start[block.variances])
        is_estimated = free.copy()
        if self.held_theta is not None:
            start, is_estimated[block.variances] = np.append(start[block.fixed], np.log(self.held_theta)), False
        estimate = self.search(weight, without).maximum(start, is_estimated, maxiter)
        return Maximum(replace(estimate, estimable=free), without.loglik)

    def from_close_by(self, weight: Array, start: Array, free: Array) -> Estimate | None:
        """Return the maximum, unless there is a frailty, the start overflows, or a column is nearly collinear."""
        if self.n_levels:
            return None
        likelihood = self.likelihood(weight)
        with np.errstate(all="ignore"):
            point = likelihood(start)
        if (
            not point.is_finite()
            or not independent_columns(point.information[np.ix_(free, free)], None, _LEAST_PIVOT).all()
        ):
            return None
        return maximize(
            likelihood,
            start,
            self.reach,
            free=free,
            at_start=point,
            farthest=self.farthest,
            accuracy=Accuracy(step=_LAST_STEP),
        )

    def search(self, weight: Array | None, without: Estimate | None = None) -> VarianceSearch:
        """Return what maximises a likelihood with frailties. Nested quadrature has approximate derivatives."""
        likelihood = self.likelihood(weight)
        search = VarianceSearch(lambda _: likelihood, self.n_levels, self.reach, self.farthest)
        return (
            replace(search, accuracy=Accuracy(1e-3, _LAST_STEP)) if self.is_nested else replace(search, without=without)
        )

    def _maximize(self, likelihood: Objective, start: Array, free: Array, maxiter: int) -> Estimate:
        """Maximise over the first ``len(start)`` parameters."""
        size = len(start)
        return maximize(likelihood, start, self.reach[:size], maxiter, free, farthest=self.farthest[:size])


@dataclass(frozen=True)
class HazardRefit:
    """Refits under new frequency weights, and returns the shown parameters followed by the auxiliary ones."""

    fitter: Fitter
    sampling: Array | float
    start: Array
    candidates: Array

    def __call__(self, counts: Array, factors: Array | float = 1.0) -> tuple[Array, None]:
        fitter = self.fitter
        weight = counts * self.sampling * factors
        try:
            same, inner = self.candidates, fitter.from_close_by(weight, self.start * self.candidates, self.candidates)
            if inner is None:
                free, same = fitter.identified(weight, self.candidates)
                inner = fitter.maximum(weight, self.start * free, free).estimate
        except (FloatingPointError, np.linalg.LinAlgError):
            return np.full(2 * len(self.start), np.nan), None
        if inner.converged and same.all() and not fitter.n_levels and not inner.infinite.any():  # the usual replicate
            return np.append(fitter.coordinates.shown_values(inner.params), inner.params), None
        inner = replace(inner, estimable=same & inner.converged)
        shown = fitter.coordinates.shown(inner, fitter.reach).limits()
        lost = self.candidates & ~same
        shown[np.any(fitter.coordinates.linear[:, lost], axis=1)] = np.nan  # a baseline that was shifted by one
        auxiliary = natural(inner.limits(), fitter.n_levels) if fitter.n_levels else inner.limits()
        return np.append(shown, auxiliary), None
