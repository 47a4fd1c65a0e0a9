"""Results of a Fine-Gray model."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._typing import Numbers, TableLike
from survformula.families.cox.results import CoxResults
from survformula.formula.labels import level_words
from survformula.inference.hypotheses import ChiSquareTest
from survformula.regression.conventions import undefined
from survformula.regression.prediction.adjusted.means import Averager, MeanSurvival
from survformula.regression.residuals import Kinds
from survformula.regression.results import CurveLabels
from survformula.regression.tables.summary import Fact, global_wald_test
from survformula.storage.records import Record

from . import record
from .fit import SUBHAZARD_RATIO, FineGrayFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_OF_SUBHAZARDS = "for subhazards. Use "


class FineGrayResults(CoxResults):
    """A fitted `FineGray`. A subhazard ratio above 1 means a higher cumulative incidence, and not a higher rate."""

    _fit: FineGrayFit
    _likelihood_label = "Log pseudo-likelihood"

    predict_survival = undefined("predict_survival()", _OF_SUBHAZARDS + "predict_incidence().")
    plot_survival = undefined("plot_survival()", _OF_SUBHAZARDS + "plot_incidence().")
    plot_loglog = undefined("plot_loglog()", _OF_SUBHAZARDS + "plot_schoenfeld().")
    plot_coxsnell = undefined("plot_coxsnell()", _OF_SUBHAZARDS + "plot_residuals().")

    def _family_record(self) -> Record:
        return record.RECORD.write(self._fit)

    def subhazard_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return the subhazard ratios.

        Parameters
        ----------
        alpha, method
            As for ``conf_int``.

        Returns
        -------
        pandas.DataFrame
            Columns ``subhazard_ratio``, ``lower``, ``upper`` and ``pvalue``. ``hazard_ratios()`` has the same numbers.
        """
        return self._ratios(SUBHAZARD_RATIO.name, alpha, method)

    def _ratios(self, name: str, alpha: float, method: str) -> pd.DataFrame:
        return super()._ratios(SUBHAZARD_RATIO.name, alpha, method).rename(columns={SUBHAZARD_RATIO.name: name})

    def predict_incidence(
        self, newdata: TableLike = None, times: Numbers = None, alpha: float = 0.05, *, conf_type: str = "log-log"
    ) -> "Dataset":
        """Predict the cumulative incidence of the cause.

        Parameters
        ----------
        newdata : table, optional
            By default, the fitted rows. An incomplete row gives NaN.
        times : array, optional
            By default, the times of the cause's events.
        alpha : float
            0.05 gives 95% pointwise limits.
        conf_type : {"log-log", "log", "plain", "logit", "arcsin"}
            The scale on which the limits are symmetric.

        Returns
        -------
        xarray.Dataset
            On ``(obs, time)``: ``incidence``, ``se``, ``lower`` and ``upper``. The errors allow for the coefficients,
            the baseline and the censoring curve.
        """
        curves = self._forecast(self._predictor()).survival(newdata, self._times(times), alpha, None, conf_type)
        incidence = -np.expm1(-curves.cumhaz.values)
        lower, upper = self._inference.probability_limits(incidence, curves.se.values, alpha, conf_type)
        own = {
            name: (curves.se.dims, each)
            for name, each in (("incidence", incidence), ("lower", lower), ("upper", upper))
        }
        return curves.assign(own)[["incidence", "se", "lower", "upper"]]

    def baseline(self, times: Numbers = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the cumulative incidence of a subject whose covariates and offset are all zero.

        Parameters
        ----------
        times, alpha
            As for every model.

        Returns
        -------
        pandas.DataFrame
            As for every model, with ``incidence`` in place of ``survival``. ``cumhaz`` is the cumulative subhazard.
        """
        table = super().baseline(times, alpha).rename(columns={"survival": "incidence"})
        incidence = -np.expm1(-table.cumhaz.to_numpy())
        lower, upper = self._inference.probability_limits(incidence, table.se.to_numpy(), alpha, "log-log")
        return table.assign(incidence=incidence, lower=lower, upper=upper)

    def _averager(self) -> Averager:
        averager = super()._averager()
        assert isinstance(averager, MeanSurvival)
        return replace(averager, quantity="incidence")

    def plot_incidence(
        self, newdata: TableLike, times: Numbers = None, *, labels: CurveLabels = None, ci: bool = True,
        ax: "Axes | None" = None,
    ) -> "Axes":  # fmt: skip
        """Plot predicted cumulative incidence.

        Parameters
        ----------
        newdata, times, labels, ci, ax
            As for ``plot_survival`` of other models.

        Returns
        -------
        matplotlib Axes
        """
        from survformula.regression import figures

        predict = partial(
            self.predict_incidence, newdata, np.union1d(self._default_times(), 0) if times is None else times
        )
        return figures.predictions(predict, "incidence", newdata, self._inputs.encoding, labels, True, ci, ax)

    def _residual_kinds(self, excess: float) -> Kinds:
        return {kind: each for kind, each in super()._residual_kinds(excess).items() if not kind.startswith("coxsnell")}

    def _unpenalised_title(self) -> str:
        return f"Fine-Gray regression of subhazards, for the cause {level_words(self._fit.spec.cause)}"

    def _facts(self) -> list[Fact]:
        facts = super()._facts()
        after_events = 1 + [name for name, _ in facts].index("Events")
        return [*facts[:after_events], ("Competing events", f"{self._fit.spec.n_competing:,}"), *facts[after_events:]]

    def _global_tests(self) -> list[ChiSquareTest]:
        return [global_wald_test(self._coefficients)]

    def _notes_on_tests(self, tests: list[ChiSquareTest]) -> list[str]:
        return []

    def _notes(self) -> list[str]:
        notes = [
            "These are subhazard ratios. They compare cumulative incidence, and not rates among those still at risk."
        ]
        return [*notes, *super()._notes()]
