"""Results of the piecewise exponential and discrete-time models."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._errors import UndefinedError
from survformula._typing import Array
from survformula.families.hazards.fit import HazardFit
from survformula.families.hazards.results import LAST_TIME, HazardFrailtyResults, HazardResults
from survformula.formula.design.encoding import NewData
from survformula.regression.prediction.adjusted.cautions import Cautions
from survformula.regression.saving.cache import Kept, Summarisers
from survformula.regression.tables.summary import Fact
from survformula.storage.records import Record

from . import record
from .curves import PeriodCurves
from .partial import rule_in_words
from .proportionality import proportionality_table
from .specification import PeriodSpecification

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper

PERIODS_AT_RISK: Kept[Array] = Kept("periods_at_risk", np.asarray, lambda fields, name: fields.flags(name, None, None))
SATURATED_LOGLIK = Kept.number("saturated_log_likelihood")


class PeriodResults(HazardResults):
    """What `PiecewiseResults` and `DiscreteResults` share."""

    _fit: HazardFit[PeriodSpecification]
    _hazard_has_steps = True

    def _summarisers(self) -> Summarisers:
        return super()._summarisers() | {PERIODS_AT_RISK: self._fit.spec.periods_at_risk}

    def _family_record(self) -> Record:
        return record.write(self._fit)

    def _predictor(self) -> PeriodCurves:
        return PeriodCurves(self._fit.spec.family, self._fit.baseline_params, self._kept(PERIODS_AT_RISK))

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

    def _facts(self) -> list[Fact]:
        intervals = ("Intervals", f"{self._fit.spec.family.n_periods:,}")
        return [*super()._facts(), intervals, *self._likelihood_facts(("Log-likelihood", f"{self.llf:.3f}"))]


class PiecewiseResults(PeriodResults):
    """A fitted piecewise exponential model. ``llf`` is on the time scale; the GLM's differs by a constant."""

    _model_name = "Piecewise exponential (Poisson) regression"

    def _summarisers(self) -> Summarisers:
        return super()._summarisers() | {SATURATED_LOGLIK: self._fit.spec.saturated_loglik}

    @property
    def deviance(self) -> float:
        """The Poisson deviance of the table's cells, or of the person-periods."""
        return 2 * (self._fit.at_given_weights(self._kept(SATURATED_LOGLIK)) - self.llf)

    def _last_time(self) -> float:
        """A table whose last cell has no end is known up to that cell's start."""
        table = self._fit.spec.tabulation
        return float(self._inputs.rows.entry.max()) if table and table.is_open_ended else super()._last_time()

    def _default_times(self) -> Array:
        cuts = self._fit.spec.cuts
        return np.union1d(super()._default_times(), cuts[cuts < self._kept(LAST_TIME)])

    def _size_facts(self) -> list[Fact]:
        return [("Cells", f"{self.nobs:,}")] if self._fit.spec.tabulation else super()._size_facts()

    def _facts(self) -> list[Fact]:
        facts = super()._facts()
        if self._fit.spec.tabulation and not self._fit.spec.law:
            facts.append(("Deviance", f"{self.deviance:.2f} on {self.df_resid:,} df"))
        return facts


class PiecewiseFrailtyResults(HazardFrailtyResults, PiecewiseResults):
    """A fitted piecewise exponential model with a frailty. ``params`` end in ``log_theta``."""

    _fit: HazardFit[PeriodSpecification]


class DiscreteResults(PeriodResults):
    """A fitted discrete-time model."""

    _has_steps = True

    def odds_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return the odds ratios of a fit with the logit link.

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

    def _default_times(self) -> Array:
        return np.union1d(0, self._fit.spec.cuts)

    def _hazard_times(self) -> Array:
        """Events at time 0 can have a period of their own."""
        return self._fit.spec.cuts.copy()

    def _mean(self, new: NewData) -> Array:
        raise UndefinedError("A discrete-time model says nothing after its last cut, so it has no mean. Use 'median'.")

    def _adjustment_cautions(self) -> Cautions:
        of_areas = (
            "A discrete-time curve falls at each period's end, so its area counts the whole period as lived by those "
            "who fail in it. For a mean time, use PiecewiseExpPoisson."
        )
        return replace(super()._adjustment_cautions(), of_areas=of_areas)

    def _notes(self) -> list[str]:
        return [rule_in_words(self._fit.spec.partial), *super()._notes()]

    def _title(self) -> str:
        return f"Discrete-time hazard regression ({self._fit.spec.family.link})"
