"""Results of a Cox model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._errors import DataError, UndefinedError
from survformula._progress import progress
from survformula._typing import Array, ColumnLike, Names, Numbers, Option
from survformula.inference.baselines import BaselineErrors, Pointwise, pointwise_covariance
from survformula.inference.hypotheses import ChiSquareTest, chi_square_tail, chi_square_test
from survformula.inference.influence import JointInfluence
from survformula.numerics.threads import single_threaded_blas
from survformula.regression.frailty.curves import FrailtyCurves
from survformula.regression.frailty.effects import RandomEffects
from survformula.regression.prediction.adjusted.means import MeanErrors
from survformula.regression.prediction.curves import Predictor
from survformula.regression.prediction.forecast import Forecast
from survformula.regression.residuals import Kinds
from survformula.regression.results import Predictions, Results
from survformula.regression.saving.cache import GRID, POINTWISE, Cached, Computations
from survformula.regression.tables.summary import Fact
from survformula.storage.layouts import NUMBER
from survformula.storage.records import Record

from . import record
from .baseline import CoxBaseline
from .baseline_influence import BaselineSums
from .fit import CoxFit, PartialFit
from .frailty import record as frailty_record
from .frailty.fit import CoxFrailtyFit
from .proportionality import Transform, proportionality_table
from .specification import TIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survformula.reporting.plots.canvas import Drawn

BASELINE: Cached[CoxBaseline] = Cached("baseline", record.BASELINE.inner)
ROBUST_SCORE: Cached[float] = Cached("robust_score_statistic", NUMBER)


class CoxResults(Results):
    """A fitted Cox model. Its log-likelihood is the partial one, with Firth's penalty where that was asked for.

    With a frailty, ``llf`` is the integrated partial likelihood, and residuals take the predicted frailties as known.
    """

    _fit: PartialFit
    _model_name = "Cox proportional hazards regression"
    _likelihood_label = "Log partial likelihood"
    _not_in_replicates = "Predicted curves and test_ph()"

    def _computations(self) -> Computations:
        return super()._computations() | {ROBUST_SCORE: self._robust_score_statistic}

    def _prediction_computations(self) -> Computations:
        return {
            BASELINE: self._fit.baseline,
            POINTWISE: self._pointwise_covariance,
            GRID: lambda: self._delta_method().grid(self._inputs.n_rows),
        }

    def _family_record(self) -> Record:
        if isinstance(self._fit, CoxFrailtyFit):
            return frailty_record.RECORD.write(self._fit)
        assert isinstance(self._fit, CoxFit)
        return record.RECORD.write(self._fit)

    def _frailty_curves(self, effects: RandomEffects) -> FrailtyCurves:
        """The log of a population scale that is estimated follows all else in the gradient."""
        assert isinstance(self._fit, CoxFrailtyFit)
        position = self._predictor().gradient.shape[1] if self._fit.has_population_scale else None
        return replace(super()._frailty_curves(effects), scale_position=position)

    def _forecast(self, predictor: Predictor) -> Forecast:
        """With a frailty, the baseline's gradient goes on to directions among the frailties."""
        forecast = super()._forecast(predictor)
        return replace(forecast, width=self._predictor().gradient.shape[1]) if self._random_effects else forecast

    def score_test(self, robust: bool = False) -> ChiSquareTest:
        """Return the score test that all coefficients are zero. A fit with a frailty or a penalised term has none.

        Parameters
        ----------
        robust : bool
            Take the score's variance from the fit's clusters, PSUs or else rows, as R's robust score test does.

        Returns
        -------
        ChiSquareTest
            With sampling weights the model-based ``statistic`` is R's, and its ``pvalue`` that of weights of mean 1.
        """
        if robust:
            return self._inference.test("Robust score", self._cached(ROBUST_SCORE), self.df_model)
        test = self._score_test()
        self._inference.check_likelihood("score_test()", "robust=True, or wald_test_terms()")
        return replace(test, statistic=test.statistic * self._fit.information_scale)

    def _robust_score_statistic(self) -> float:
        """A level without events has a score, but nearly no robust variance."""
        statistic = self._inference.robust_score_statistic(*self._fit.score_at_zero_by_row())
        return np.nan if self._fit.estimate.infinite.any() else statistic

    def _score_test(self) -> ChiSquareTest:
        statistic = self._fit.score_statistic()
        return chi_square_test("Score (log-rank)", statistic, self.df_model)

    def test_ph(self, transform: Transform = "km", method: str = "score") -> pd.DataFrame:
        """Test proportional hazards against coefficients that change with a function of time.

        Parameters
        ----------
        transform : {"km", "rank", "log", "identity"} or callable
            The function of time. ``"km"`` is R's default, and ``"identity"`` Stata's.
        method : {"score", "stata"}
            The score test of R's ``cox.zph``, with a row for each term; or the approximation of Grambsch and
            Therneau (1994) that Stata's ``estat phtest`` prints, with a row for each column.

        Returns
        -------
        pandas.DataFrame
            Columns ``chi2``, ``df`` and ``pvalue``; the last row is ``GLOBAL``. Stata's test adds ``rho``, the
            correlation of the scaled Schoenfeld residuals with that function of time.

        Notes
        -----
        After a model-based fit without weights the tests are R's. After any other they are robust, over the fit's
        clusters, PSUs, frailty groups or rows. After a frailty fit they allow for the estimation of the frailties.
        In both cases ``method="stata"`` tests the same slopes as Stata, but with their own variance and not the
        approximate one. A penalised term is tested as a whole, on its effective degrees of freedom.
        """
        terms = self._coefficients.term_columns()
        return proportionality_table(self._fit.in_risk_sets, terms, transform, method, self._inference)

    def plot_schoenfeld(
        self,
        columns: Names = None,
        transform: Transform = "km",
        ax: "Axes | None" = None,
        *,
        labels: Mapping[str, str] | None = None,
    ) -> "Drawn":
        """Plot scaled Schoenfeld residuals against time, with a smooth that estimates ``b(t)``.

        Parameters
        ----------
        columns : name or list of names, optional
            Coefficients or terms; by default all, each in a panel.
        transform : str or callable
            The scale of time, as for `test_ph`.
        ax : matplotlib Axes, optional
            Where to draw a single coefficient.
        labels : dict, optional
            The text to show for each column, over that which the model has.

        Returns
        -------
        The Axes if there is one panel, or else the Figure.
        """
        from . import figures

        words = self._coefficients.with_labels(labels).in_words()
        titles = {name: words[name] for name in self._coefficients.chosen(columns)}
        return figures.schoenfeld(self._fit.in_risk_sets, titles, transform, self._inference, ax)

    def plot_loglog(self, by: str, ax: "Axes | None" = None, *, labels: Mapping[str, str] | None = None) -> "Axes":
        """Plot ``log(-log S)`` against log time for each level of a column, adjusted for the other covariates.

        The model is fitted again with the column as its strata, and without any frailty, so nothing makes the curves
        parallel. They are so if the column's hazards are proportional.

        Parameters
        ----------
        by : str
            The column.
        ax : matplotlib Axes, optional
            Where to draw.
        labels : dict, optional
            The text to show for each column, over that which the model has.

        Returns
        -------
        matplotlib Axes
        """
        from . import figures

        return figures.loglog(self._fit.spec, by, labels, ax)

    def _plot_over_data(self, kind: str, by: ColumnLike, ci: bool, labels: Option, ax: "Axes | None") -> "Axes":
        from survformula.families.curves.overlay import over_kaplan_meier

        predictor = self._population_predictor()
        return over_kaplan_meier(self._inputs, predictor, self._default_times(), kind, by, ci, labels, ax)

    def _residual_kinds(self, excess: float) -> Kinds:
        kinds = super()._residual_kinds(excess)
        kinds |= {"schoenfeld": self._fit.schoenfeld, "scaled_schoenfeld": self._fit.scaled_schoenfeld}
        if self._fit.spec.method.is_exact:  # the score residual's refusal speaks for these too
            kinds |= dict.fromkeys(("dfbeta", "dfbetas"), self._fit.scores)
        return kinds

    def _interval_methods(self) -> dict[str, Callable[[float], Array]]:
        return super()._interval_methods() | {"profile": self._profile_limits}

    def _pvalue_methods(self) -> dict[str, Callable[[], Array]]:
        return super()._pvalue_methods() | {"profile": self._ratio_pvalues}

    def _ratio_pvalues(self) -> Array:
        """Test each coefficient by the likelihood ratio, which is the test that profile limits invert."""
        estimable = self._fit.estimate.estimable
        statistics = np.full(len(estimable), np.nan)
        with progress("Profiling the likelihood"), single_threaded_blas:
            for j in np.flatnonzero(estimable):
                without = self._fit.restricted_loglik(estimable & (np.arange(len(estimable)) != j))
                statistics[j] = 2 * (self._fit.estimate.loglik - without)
        return chi_square_tail(statistics, 1)

    def _profile_limits(self, alpha: float) -> Array:
        self._inference.require_likelihood("method='profile'", "Wald's limits, or the bootstrap's")
        with progress("Profiling the likelihood"), single_threaded_blas:
            limits = self._fit.profile_limits(alpha)
        self._inference.check_likelihood("method='profile'", "Wald's limits, or the bootstrap's")
        return limits

    def _predictor(self) -> CoxBaseline:
        return self._cached(BASELINE)

    def _pointwise_covariance(self) -> Pointwise:
        fit, baseline = self._fit, self._predictor()
        model_based = None if fit.pseudo_likelihood else partial(fit.model_covariance_of, baseline)
        return pointwise_covariance(
            self._inference, model_based, lambda: JointInfluence(*fit.baseline_influence(baseline))
        )

    def _delta_method(self) -> BaselineErrors:
        fit, baseline = self._fit, self._predictor()
        sums = BaselineSums(baseline.slots, fit.n_curve_parameters(baseline), partial(fit.influence_on_sums, baseline))
        return self._baseline_errors(sums, partial(self._cached, POINTWISE))

    def _mean_errors(self) -> MeanErrors:
        return MeanErrors(self._delta_method(), self._predictor().slots_at)

    def _predictions(self) -> Predictions:
        predictions = super()._predictions()
        from_baseline = predictions["expected"]
        # As in R, a fitted death takes no more of its own slot's hazard than Efron's method gave it.
        predictions["expected"] = lambda new: self._fit.expected().copy() if new.is_fitted else from_baseline(new)
        return predictions

    def _default_times(self) -> Array:
        return np.unique(self._predictor().slots.time)

    def _baseline_points(self, times: Numbers) -> tuple[Array, Array]:
        slots = self._predictor().slots
        return (slots.stratum, slots.time) if times is None else super()._baseline_points(times)

    def _unpenalised_title(self) -> str:
        return self._model_name

    def _model_title(self) -> str:
        title = self._unpenalised_title()
        return f"{title}, with Firth's penalty" if self._fit.is_penalised else title

    def _facts(self) -> list[Fact]:
        label = "Penalised log-likelihood" if self._fit.is_penalised else self._likelihood_label
        label = "Integrated log-likelihood" if self._random_effects else label
        own = [("Ties", TIES[self._fit.spec.method.ties]), *self._likelihood_facts((label, f"{self.llf:.3f}"))]
        return [*super()._facts(), *own, self._concordance_fact()]

    def _global_tests(self) -> list[ChiSquareTest]:
        if not self._inference.has_likelihood or self._fit.shrinkage:
            return super()._global_tests()
        return [*super()._global_tests(), self._score_test(), *self._robust_score_tests()]

    def _robust_score_tests(self) -> list[ChiSquareTest]:
        """A fit with clusters has one, unless its ties are exact or an older file lacks both it and the rows."""
        try:
            return [self.score_test(robust=True)] if self._inference.dependence.has_clusters else []
        except (UndefinedError, DataError):
            return []

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self._fit.is_penalised and self._inference.has_likelihood:
            notes.append("The limits are Wald's. For a sparse level, conf_int(method='profile') is more reliable.")
        return notes
