"""Results of the piecewise exponential and discrete-time models with normal effects at each level."""

from dataclasses import fields, replace

import numpy as np

from survformula._typing import Array
from survformula.families.hazards.fit import HazardFit
from survformula.families.hazards.results import HazardNestedResults
from survformula.formula.design.encoding import NewData
from survformula.regression.prediction.curves import Predictor
from survformula.regression.prediction.forecast import Forecast

from .mixtures import DiscretePopulation, NormalEffect, ShiftedForecast
from .results import DiscreteResults, PiecewiseResults
from .specification import PeriodSpecification


class PiecewiseNestedResults(HazardNestedResults, PiecewiseResults):
    """A fitted piecewise exponential model with nested effects. ``params`` end in a ``log_theta`` for each level."""

    _fit: HazardFit[PeriodSpecification]


class DiscreteNestedResults(HazardNestedResults, DiscreteResults):
    """A fitted discrete-time model with normal effects on its link. Under the logit, a frailty multiplies the odds."""

    _fit: HazardFit[PeriodSpecification]

    def _population_predictor(self) -> Predictor:
        return DiscretePopulation(self._predictor(), NormalEffect(self._frailty.theta, self._frailty.positions))

    def _forecast_given(self, frailty: Array | None, n_known: int) -> Forecast:
        at_one = self._forecast(self._predictor())
        unknown = NormalEffect(float(self._frailty.variances[n_known:].sum()), self._frailty.positions[n_known:])
        shared = {each.name: getattr(at_one, each.name) for each in fields(at_one)}
        return ShiftedForecast(**shared, known=None if frailty is None else np.log(frailty), unknown=unknown)

    def _expected_given(self, new: NewData, frailty: Array) -> Array:
        return super()._expected_given(replace(new, offset=new.offset + np.log(frailty)), np.ones(len(frailty)))
