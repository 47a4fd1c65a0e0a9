"""Results of the piecewise exponential and discrete-time models."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._errors import UndefinedAttribute, UndefinedError
from survformula._typing import Array
from survformula.families.hazards.fit import HazardFit
from survformula.families.hazards.results import LAST_TIME, HazardResults
from survformula.formula.design.encoding import NewData
from survformula.regression.frailty.curves import FrailtyCurves
from survformula.regression.frailty.effects import RandomEffects
from survformula.regression.prediction.adjusted.cautions import Cautions
from survformula.regression.saving.cache import Cached, Computations
from survformula.regression.tables.summary import Fact
from survformula.storage.layouts import NUMBER, flags
from survformula.storage.records import Record

from . import record
from .curves import PeriodCurves
from .mixtures import ShiftedCurves
from .partial import rule_in_words
from .proportionality import proportionality_table
from .specification import PeriodSpecification

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper

PERIODS_AT_RISK: Cached[Array] = Cached("periods_at_risk", flags(None, None))
SATURATED_LOGLIK: Cached[float] = Cached("saturated_log_likelihood", NUMBER)


class PeriodResults(HazardResults):
    """A fitted `PiecewiseExpPoisson` or `DiscreteTime`.

    The ``llf`` of a piecewise model is on the time scale; the GLM's differs by a constant. With a frailty, ``params``
    end in a ``log_theta`` for each level. Under the logit link, a frailty multiplies the odds.
    """

    _fit: HazardFit[PeriodSpecification]
    _hazard_has_steps = True

    @property
    def _is_discrete(self) -> bool:
        return self._fit.spec.family.is_discrete

    @property
    def _has_steps(self) -> bool:
        return self._is_discrete

    def _computations(self) -> Computations:
        own = super()._computations() | {PERIODS_AT_RISK: self._fit.spec.periods_at_risk}
        return own if self._is_discrete else own | {SATURATED_LOGLIK: self._fit.spec.saturated_loglik}

    def _family_record(self) -> Record:
        return record.RECORD.write(self._fit)

    def _predictor(self) -> PeriodCurves:
        return PeriodCurves(self._fit.spec.family, self._fit.baseline_params, self._cached(PERIODS_AT_RISK))

    def test_ph(self) -> pd.DataFrame:
        """Test each term's proportionality, by comparing the models with and without ``interval:term``.

        Returns
        -------
        pandas.DataFrame
            A row for each term and ``GLOBAL``, with columns ``chi2``, ``df`` and ``pvalue``.

        Notes
        -----
        After a model-based fit without weights the test is the likelihood ratio. After any other it is a robust score
        test, over the fit's clusters, PSUs, frailty groups or rows. A penalised term always has a score test, on its
        effective degrees of freedom.
        """
        return proportionality_table(self._fit.spec, self._inference)

    def to_glm(self) -> "GLMResultsWrapper":
        """Return the equivalent statsmodels GLM of the person-periods, with the same estimates and names.

        Returns
        -------
        statsmodels GLM results
            With a robust covariance by the same clusters or rows, if this fit has one and no weights.
        """
        from .glm import as_glm

        return as_glm(self._fit, self._inference)

    @property
    def deviance(self) -> float:
        """The Poisson deviance of a piecewise model's cells, or of its person-periods."""
        if self._is_discrete:
            raise UndefinedAttribute("deviance belongs to PiecewiseExpPoisson. Use llf, or to_glm().deviance.")
        return 2 * (self._fit.at_given_weights(self._cached(SATURATED_LOGLIK)) - self.llf)

    def odds_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return the odds ratios of a discrete-time fit with the logit link.

        Parameters
        ----------
        alpha, method
            As for ``conf_int``.

        Returns
        -------
        pandas.DataFrame
            Columns ``odds_ratio``, ``lower``, ``upper`` and ``pvalue``.
        """
        return self._ratios("odds_ratio", alpha, method)

    # Prediction

    def _last_time(self) -> float:
        """A table whose last cell has no end is known up to that cell's start."""
        table = self._fit.spec.tabulation
        return float(self._inputs.rows.entry.max()) if table and table.is_open_ended else super()._last_time()

    def _default_times(self) -> Array:
        cuts = self._fit.spec.cuts
        if self._is_discrete:
            return np.union1d(0, cuts)
        return np.union1d(super()._default_times(), cuts[cuts < self._cached(LAST_TIME)])

    def _hazard_times(self) -> Array:
        """In discrete time, events at time 0 can have a period of their own."""
        return self._fit.spec.cuts.copy() if self._is_discrete else super()._hazard_times()

    def _mean(self, new: NewData) -> Array:
        if self._is_discrete and not self._random_effects:
            raise UndefinedError(
                "A discrete-time model says nothing after its last cut, so it has no mean. Use 'median'."
            )
        return super()._mean(new)

    def _frailty_curves(self, effects: RandomEffects) -> FrailtyCurves:
        return (ShiftedCurves if self._is_discrete else FrailtyCurves)(effects, self._predictor(), self._forecast)

    def _adjustment_cautions(self) -> Cautions:
        of_areas = (
            "A discrete-time curve falls at each period's end, so its area counts the whole period as lived by those "
            "who fail in it. For a mean time, use PiecewiseExpPoisson."
        )
        return replace(super()._adjustment_cautions(), of_areas=of_areas if self._is_discrete else None)

    # The summary

    def _model_title(self) -> str:
        if self._is_discrete:
            return f"Discrete-time hazard regression ({self._fit.spec.family.link})"
        return "Piecewise exponential (Poisson) regression"

    def _size_facts(self) -> list[Fact]:
        return [("Cells", f"{self.nobs:,}")] if self._fit.spec.tabulation else super()._size_facts()

    def _facts(self) -> list[Fact]:
        spec, intervals = self._fit.spec, ("Intervals", f"{self._fit.spec.family.n_periods:,}")
        facts = [*super()._facts(), intervals, *self._likelihood_facts(("Log-likelihood", f"{self.llf:.3f}"))]
        if spec.tabulation and not spec.law:
            facts.append(("Deviance", f"{self.deviance:.2f} on {self.df_resid:,} df"))
        return facts

    def _notes(self) -> list[str]:
        return [*([rule_in_words(self._fit.spec.partial)] if self._is_discrete else []), *super()._notes()]
