"""Results of a Cox model with a shared frailty."""

from dataclasses import replace

import numpy as np

from survformula.families.cox.results import CoxResults
from survformula.regression.frailty.fit import Effects
from survformula.regression.frailty.population import Population
from survformula.regression.frailty.results import GROUP_TOTALS, FrailtyResults
from survformula.regression.prediction.curves import Predictor
from survformula.regression.prediction.forecast import Forecast
from survformula.regression.saving.cache import Kept, Summarisers
from survformula.storage.records import Record

from . import record
from .fit import CoxFrailtyFit

POPULATION_SCALE = Kept.number("population_scale")


class CoxFrailtyResults(FrailtyResults, CoxResults):
    """``llf`` is the integrated partial likelihood. Residuals take the predicted frailties as known."""

    _fit: CoxFrailtyFit
    _likelihood_label = "Integrated log-likelihood"

    @property
    def _frailty_fit(self) -> CoxFrailtyFit:
        return self._fit

    def _summarisers(self) -> Summarisers:
        return super()._summarisers() | {POPULATION_SCALE: self._fit.population_scale}

    def _family_record(self) -> Record:
        return record.write(self._fit)

    def _rescaled(self, population: Population) -> Population:
        """The log of a scale that is estimated follows all else in the gradient."""
        position = self._predictor().gradient.shape[1] if self._fit.has_population_scale else None
        return replace(population, scale=self._kept(POPULATION_SCALE), scale_position=position)

    def _forecast(self, predictor: Predictor) -> Forecast:
        """The baseline's gradient goes on to directions among the frailties."""
        return replace(super()._forecast(predictor), width=self._predictor().gradient.shape[1])

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self._frailty.theta and self._covariance.replicates is None:
            known = "theta" if self._frailty.n_levels == 1 else "the variances"
            notes.append(f"The errors of the coefficients take {known} as known.")
        return notes

    def _effects(self) -> list[Effects]:
        """Laplace's method has modes, with errors from the curvature there."""
        if self._frailty.law != "lognormal" or not self.theta:
            return super()._effects()
        _, S, Z = self._kept(GROUP_TOTALS)
        return [Effects(np.log(Z), (1 / self.theta + S * Z) ** -0.5, Z)]
