"""The mean state probabilities of some rows, for adjusted curves and for robust errors."""

from dataclasses import dataclass

import numpy as np

from survformula._progress import progress
from survformula._typing import Array, Level
from survformula.formula.cuts import snapped
from survformula.numerics.coded import dense
from survformula.numerics.cumulative import RiskKey
from survformula.numerics.threads import single_threaded_blas
from survformula.regression.prediction.adjusted.means import Mean, MeanErrors, pooled
from survformula.regression.prediction.adjusted.scenarios import Scenario

from .probabilities import StateProbabilities


@dataclass(frozen=True)
class MeanStates:
    """See `Averager`."""

    probabilities: StateProbabilities
    errors: MeanErrors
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
