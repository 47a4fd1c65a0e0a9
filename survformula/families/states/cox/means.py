"""The mean state probabilities of some rows, for adjusted curves and for a survey's errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survformula._progress import progress
from survformula._typing import Array, Level
from survformula.families.cox.baseline import CoxBaseline
from survformula.families.cox.survey_baseline import BaselineInfluence
from survformula.formula.cuts import snapped
from survformula.numerics.coded import dense
from survformula.numerics.cumulative import RiskKey
from survformula.numerics.threads import single_threaded_blas
from survformula.regression.adjusted.means import Mean, ParameterErrors, pooled
from survformula.regression.adjusted.scenarios import Scenario

from .probabilities import StateProbabilities

_ESTIMATES_AT_ONCE = 16


@dataclass(frozen=True)
class IncrementErrors:
    """`MeanErrors` of a gradient by every increment, ``K``, and by the coefficients, ``v``; see `cox.mean_errors`."""

    baseline: CoxBaseline
    parameters: ParameterErrors
    influence: Callable[[], BaselineInfluence]

    def at_each_time(self, gradient: Array, times: Array) -> Array:
        """See `MeanErrors`."""
        K, v = np.hsplit(gradient, [len(self.baseline.slots)])
        if self.baseline.covariance is None:
            return K**2 @ self.baseline.increment_variance + self.parameters.at_each_time(v, times)
        influence, parts = self.influence(), np.array_split(np.arange(len(K)), len(K) // _ESTIMATES_AT_ONCE + 1)
        added = np.concatenate([influence.added_variance(np.ascontiguousarray(K[at].T), v[at]) for at in parts])
        return added + self.parameters.at_each_time(v, times)

    def of_sum(self, gradient: Array, times: Array) -> float:
        """See `MeanErrors`."""
        return self.at_each_time(gradient.sum(axis=0, keepdims=True), times).item()


@dataclass(frozen=True)
class MeanStates:
    """See `Averager`."""

    probabilities: StateProbabilities
    errors: IncrementErrors
    times: Array
    states: list[Level]
    quantity: str = "probability"
    has_steps: bool = True

    def pooled(self, rows: Scenario) -> Scenario:
        """Equal rows alone are pooled, as a row has a risk for each transition."""
        return pooled(rows, RiskKey(np.zeros(len(rows.X)), np.column_stack([dense(rows.X), rows.offset])))

    def _sums(self, rows: Scenario, times: Array, weights: Array) -> Mean:
        with progress("Averaging curves"), single_threaded_blas, np.errstate(all="ignore"):
            return Mean(*self.probabilities.of_sums(dense(rows.X), *rows[1:], snapped(times, self.times), weights))

    def mean(self, rows: Scenario, times: Array) -> Mean:
        """See `Averager`."""
        return self._sums(rows, times, np.eye(len(times)))

    def area(self, rows: Scenario, times: Array, weights: Array) -> Mean:
        """See `Averager`."""
        return self._sums(rows, times, weights[None])
