"""Results of the additive models."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from survformula._errors import DataError, UndefinedError, choose, warn
from survformula._typing import Array, ColumnLike, Names, Numbers, Option, Seed, TableLike
from survformula.formula.cuts import read_grid
from survformula.formula.design.encoding import NewData
from survformula.inference.baselines import BaselineErrors
from survformula.inference.hypotheses import critical_value
from survformula.numerics.smoothing import default_bandwidth, smooth_increments
from survformula.regression.conventions import undefined
from survformula.regression.prediction.adjusted.means import MeanErrors
from survformula.regression.prediction.curves import Predictor
from survformula.regression.prediction.forecast import Forecast
from survformula.regression.residuals import Kinds
from survformula.regression.results import Predictions, Results
from survformula.regression.saving.cache import GRID, Cached, Computations
from survformula.regression.tables.summary import Fact, statistic_letter
from survformula.regression.testing.coefficients import chosen_columns
from survformula.reporting.blocks import Block
from survformula.reporting.cells import number, pvalue_text, statistic_text
from survformula.storage.records import Record

from . import hypotheses, record
from .cumulative import AdditiveBaseline, CumulativeTable, CurveErrors, by_time_and_term
from .curves import AdditiveCurves
from .fit import AdditiveFit
from .hypotheses import STATA_WEIGHTS, WEIGHTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

    from survformula.reporting.plots.canvas import Drawn

CUMULATIVE: Cached[CumulativeTable] = Cached("cumulative_coefficients", record.TABLE.inner)
TESTS: dict[str, Cached[hypotheses.WeightedTest]] = {
    name: Cached(f"test_{name}", record.TEST.inner) for name in WEIGHTS
}


def _no_likelihood(name: str) -> property:
    return undefined(name, "in an additive model, which has no likelihood. Use wald_test_terms() or test().")


class AdditiveResults(Results):
    """What `AalenResults` and `CoxAalenResults` share."""

    _fit: AdditiveFit
    _not_in_replicates = "Aalen's z and the other tests of curves"

    llf, llnull, llr, llr_pvalue = map(_no_likelihood, ("llf", "llnull", "llr", "llr_pvalue"))
    drop1 = _no_likelihood("drop1()")
    aic, bic, anova, compare_lr_test = map(_no_likelihood, ("aic", "bic", "anova()", "compare_lr_test()"))

    @property
    def _errors(self) -> CurveErrors:
        return CurveErrors(self._fit, self._inference, self._covariance.curves)

    @property
    def _curves_kind(self) -> Cached[AdditiveCurves]:
        return Cached("curves", record.curves(self._fit.spec.columns))

    def _computations(self) -> Computations:
        own: Computations = {CUMULATIVE: self._errors.table, self._curves_kind: self._errors.predictor}
        own |= {kind: partial(hypotheses.weighted_test, self._errors, name) for name, kind in TESTS.items()}
        return super()._computations() | own

    def _prediction_computations(self) -> Computations:
        return {GRID: lambda: self._delta_method().grid(self._inputs.n_rows)}

    def _family_record(self) -> Record:
        return record.RECORD.write(self._fit)

    # The time-varying coefficients

    def _dataset(self, time: Array, estimate: Array, se: Array, margin: Array, **attrs: object) -> "Dataset":
        return by_time_and_term(time, self._fit.spec.varying_names, estimate, se, margin, self._attributes | attrs)

    @property
    def cumulative(self) -> "Dataset":
        """The integrals of the time-varying coefficients, at each event time until estimation stops.

        On ``(time, term)``: ``estimate``, ``se``, 95% pointwise ``lower`` and ``upper``, and ``increment``. On
        ``time``: ``n_risk``. Look up other times with ``.sel(time=..., method="ffill")``.
        """
        table = self._cached(CUMULATIVE)
        curves = self._dataset(table.time, table.estimate, table.se, self._inference.margin(table.se, 0.05), alpha=0.05)
        increments = np.empty(table.estimate.shape)
        increments[0] = table.estimate[0]
        np.subtract(table.estimate[1:], table.estimate[:-1], out=increments[1:])
        return curves.assign(increment=(("time", "term"), increments), n_risk=("time", table.n_risk.copy()))

    def smoothed(self, times: Numbers = None, bandwidth: float | None = None, alpha: float = 0.05) -> "Dataset":
        """Return the coefficients themselves: the increments smoothed by an Epanechnikov kernel.

        Parameters
        ----------
        times : array, optional
            By default, 101 times up to the last event.
        bandwidth : float, optional
            The kernel's half-width; by default half the range of the event times, times ``events^(-1/5)``.
        alpha : float
            0.05 gives 95% pointwise limits.

        Returns
        -------
        xarray.Dataset
            On ``(time, term)``: ``estimate``, ``se``, ``lower`` and ``upper``. The error is robust unless the fit
            is model-based. Events at time 0 are a probability and not a rate, so they are
            left out; ``mass_at_zero``, on ``term``, has the jump that they give the cumulative
            coefficients.
        """
        table = self._cached(CUMULATIVE)
        limits = table.origin, float(table.time[-1])
        grid = np.linspace(*limits, 101) if times is None else read_grid(times)
        if bandwidth is None:
            bandwidth = default_bandwidth(table.time, table.n_event.sum())
        later = table.time > table.origin
        increments = np.diff(table.estimate, axis=0, prepend=0)
        rate = smooth_increments(table.time[later], increments[later], grid, bandwidth, limits)
        se, errors = np.full(rate.shape, np.nan), self._errors
        try:
            for k in np.flatnonzero(np.isfinite(rate).any(axis=1)):
                se[k] = np.where(np.isnan(rate[k]), np.nan, errors.smoothed_se(table, grid[k], bandwidth, limits))
        except DataError as error:
            warn(f"The robust errors and limits of the smoothed coefficients are NaN. {error}")
        margin, kind = self._inference.margin(se, alpha), "nonrobust" if self._inference.is_model_based else "robust"
        curves = self._dataset(grid, rate, se, margin, alpha=alpha, bandwidth=bandwidth, cov_type=kind)
        return curves.assign(mass_at_zero=("term", increments[~later].sum(axis=0)))

    def bands(self, alpha: float = 0.05, reps: int = 1000, seed: Seed = None) -> "Dataset":
        """Return bands that cover each whole cumulative coefficient.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% bands.
        reps : int
            The number of multiplier draws.
        seed : int, optional
            Makes the draws repeatable.

        Returns
        -------
        xarray.Dataset
            As `cumulative`, with the bands in ``lower`` and ``upper``.
        """
        critical_value(alpha)
        table = self._cached(CUMULATIVE)
        margin = self._errors.band_margin(table, alpha, reps, seed)
        return self._dataset(table.time, table.estimate, table.se, margin, alpha=alpha, reps=reps)

    def plot_cumulative(
        self, columns: Names = None, *, bands: "bool | Dataset" = False, smoothed: bool = False,
        ax: "Axes | None" = None, labels: Mapping[str, str] | None = None,
    ) -> "Drawn":  # fmt: skip
        """Plot the cumulative coefficients with their 95% pointwise limits and a line at zero.

        Parameters
        ----------
        columns : name or list of names, optional
            Columns or terms; by default all, each in a panel.
        bands : bool or xarray.Dataset
            Add simultaneous bands: true draws them with seed 0, or pass the result of `bands`.
        smoothed : bool
            Plot `smoothed` instead.
        ax : matplotlib Axes, optional
            Where to draw a single column.
        labels : dict, optional
            The text to show for each column, over that which the model has.

        Returns
        -------
        The Axes if there is one panel, or else the Figure.
        """
        from survformula.reporting.plots.coefficients import time_varying

        if smoothed and bands is not False:
            raise ValueError("Bands belong to the cumulative coefficients. Leave out smoothed=True.")
        curves = self.smoothed() if smoothed else self.cumulative
        origin = None if smoothed else self._cached(CUMULATIVE).origin
        drawn_bands = self.bands(seed=0) if bands is True else None if bands is False else bands
        words = self._coefficients.with_labels(labels).in_words()
        titles = {name: words[name] for name in self._chosen_curves(columns, curves)}
        return time_varying(curves, titles, origin, drawn_bands, ax)

    def _chosen_curves(self, columns: Names, curves: "Dataset") -> list[str]:
        """Return the time-varying columns that ``columns=`` names; by default, all that have estimates."""
        design = self._inputs.encoding.design
        known = [name for name in curves.term.values if curves.estimate.sel(term=name).notnull().any()]
        terms = {
            term.name: [design.names[j] for j in term.columns if design.names[j] in known] for term in design.terms
        }
        return chosen_columns(columns, known, {name: own for name, own in terms.items() if own})

    # Their tests

    def test(self, weights: str | list[str] = "aalen") -> pd.DataFrame:
        """Test each time-varying column for no effect, by ``z = sum(K dB) / sqrt(sum(K^2 var dB))``.

        Parameters
        ----------
        weights : str or list of str
            ``K``: ``"aalen"``, one over the diagonal of ``(X'X)^-1``; ``"unit"``; ``"at_risk"``; ``"km"``, Kaplan-Meier
            just before the time; or ``"km_se"``, that over the increment's standard error, which is not a valid
            test. ``"all"`` sets the last four side by side, as Stata's ``stlh`` does.

        Returns
        -------
        pandas.DataFrame
            A row for each column, with ``statistic``, ``se``, ``z`` and ``pvalue``; for several weights, ``z`` and
            ``pvalue`` under each. The variance is robust unless the fit is model-based. With ``prop()`` terms, ``B``
            is taken at their mean over the events, so that their centring plays no part.
        """
        if weights == "all" or not isinstance(weights, str):
            names = STATA_WEIGHTS if weights == "all" else weights
            return pd.concat({name: self.test(name)[["z", "pvalue"]] for name in names}, axis=1)
        if choose("weights", weights, [*WEIGHTS, "all"]) == "km_se":
            warn(
                "weights='km_se' is a sign test when there are no ties: it rejects a true null hypothesis far too "
                "often unless the covariate is symmetric. Use it to reproduce published work, and else 'aalen' or 'km'."
            )
        statistic, se = self._cached(TESTS[weights])
        columns = {
            "statistic": statistic,
            "se": se,
            "z": statistic / se,
            "pvalue": self._inference.pvalue(statistic / se),
        }
        return pd.DataFrame(columns, self._fit.spec.varying_names)

    def test_processes(self, reps: int = 1000, seed: Seed = None, *, weighted: bool = True) -> pd.DataFrame:
        """Test each whole cumulative coefficient for no effect, and for a constant effect.

        Parameters
        ----------
        reps : int
            The number of multiplier draws.
        seed : int, optional
            Makes the draws repeatable.
        weighted : bool
            Give little weight to times with few events or few at risk. ``False`` gives the statistics of R's timereg,
            whose test of no effect rejects too often when an exposure is rare.

        Returns
        -------
        pandas.DataFrame
            A row for each column: the supremum statistics ``zero_sup`` and ``constant_sup``, and Cramér and von Mises'
            ``constant_cvm``, each followed by its p-value, as in ``zero_sup_pvalue``. With ``prop()`` terms, the
            coefficients are taken at their mean over the events, as in `test`.
        """
        columns = hypotheses.process_tests(self._errors, reps, seed, weighted)
        return pd.DataFrame(columns, self._fit.spec.varying_names)

    # Prediction and residuals

    def _predictor(self) -> AdditiveCurves:
        return replace(self._cached(self._curves_kind), is_uninformed=self._fit.is_uninformed)

    def _default_times(self) -> Array:
        return self._cached(CUMULATIVE).time

    def _forecast(self, predictor: Predictor) -> Forecast:
        """Each point takes a whole covariance matrix."""
        return replace(super()._forecast(predictor), width=len(self._fit.spec.columns.order) ** 2)

    def _delta_method(self) -> BaselineErrors:
        baseline = AdditiveBaseline(self._predictor(), self._errors)
        return self._baseline_errors(baseline, baseline.pointwise)

    def _mean_errors(self) -> MeanErrors:
        return MeanErrors(self._delta_method(), self._predictor().slots_at, self._fit.spec.columns.q)

    def _plot_over_data(self, kind: str, by: ColumnLike, ci: bool, labels: Option, ax: "Axes | None") -> "Axes":
        from survformula.families.curves.overlay import over_kaplan_meier

        return over_kaplan_meier(self._inputs, self._predictor(), self._default_times(), kind, by, ci, labels, ax)

    def _baseline_rows(self, strata: Array | None, n_rows: int) -> Array:
        columns = self._fit.spec.columns
        X = np.zeros((n_rows, len(columns.order)))
        if columns.n_baselines:
            X[np.arange(n_rows), columns.order[0 if strata is None else strata]] = 1
        return X

    def predict_survival(  # type: ignore[override]
        self, newdata: TableLike = None, times: Numbers = None, alpha: float = 0.05, id: ColumnLike = None, *,
        conf_type: str = "log", monotone: bool = False,
    ) -> "Dataset":  # fmt: skip
        """Predict survival curves. An additive hazard can be negative, so a curve can rise; a warning says so.

        Parameters
        ----------
        newdata, times, alpha, id, conf_type
            As for every model. Curves are NaN after estimation has stopped.
        monotone : bool
            Replace each curve by its lowest value so far.

        Returns
        -------
        xarray.Dataset
            On ``(obs, time)``: ``survival``, ``cumhaz``, ``se``, ``lower`` and ``upper``.
        """
        if monotone and id is not None:
            raise ValueError("monotone=True cannot be used with id=. Take the running minimum of the result.")
        predictor = replace(self._predictor(), monotone=monotone)
        curves = self._forecast(predictor).survival(newdata, self._times(times), alpha, id, conf_type)
        steps = np.diff(curves.cumhaz.values[:, np.argsort(curves.time.values)], axis=1, prepend=0)
        if rising := int(np.any(steps < -1e-12, axis=1).sum()):
            warn(f"Survival rises in {rising:,} of these curves, as an additive model allows. See monotone=True.")
        return curves

    def _residual_kinds(self, excess: float) -> Kinds:
        """The expected events may be negative, which leaves no deviance."""
        return {
            kind: each for kind, each in super()._residual_kinds(excess).items() if kind not in ("deviance", "score")
        }

    # The summary

    def _facts(self) -> list[Fact]:
        table = self._cached(CUMULATIVE)
        used = [("Events used", f"{table.n_event.sum():,.0f}"), ("Last event used", f"{table.time[-1]:g}")]
        return [*super()._facts(), *used, self._concordance_fact()]

    def _tables(self, alpha: float) -> list[Block]:
        table, tests = self._cached(CUMULATIVE), self.test()
        rows = [
            [name, number(value), number(se), statistic_text(z), pvalue_text(pvalue)]
            for name, value, se, z, pvalue in zip(
                tests.index, table.estimate[-1], table.se[-1], tests.z, tests.pvalue, strict=True
            )
        ]
        z = statistic_letter(self._coefficients)
        header = ["Time-varying term", f"cumulative at {table.time[-1]:g}", "std err", f"Aalen's {z}", f"P>|{z}|"]
        return [*super()._tables(alpha), Block(rows, "lrrrr", header)]


class AalenResults(AdditiveResults):
    """A fitted additive model.

    In ``params``, a ``const()`` term has its constant hazard difference, and any other term its average over time,
    weighted by the number at risk.
    """

    _model_name = "Aalen's additive hazards regression"

    def _predictions(self) -> Predictions:
        def risk(new: NewData) -> NoReturn:
            raise UndefinedError("An additive model has no relative risk. which='linear' gives the average hazard.")

        return super()._predictions() | {"risk": risk}

    def _notes(self) -> list[str]:
        meaning = (
            "The coefficients are hazard differences for each unit of time. Those outside const() are averages over "
            "time, weighted by the number at risk; the curves are in cumulative."
        )
        return [*super()._notes(), meaning]

    def test_ph(self, *args: Option, **kwargs: Option) -> NoReturn:
        """Not defined: the model has no hazard ratios."""
        raise UndefinedError("An Aalen model assumes no proportional hazards. test_processes() tests constant effects.")


class CoxAalenResults(AdditiveResults):
    """A fitted Cox-Aalen model. ``params`` holds the log hazard ratios of the ``prop()`` terms."""

    _model_name = "Cox-Aalen regression"

    def test_ph(self, reps: int = 1000, seed: Seed = None) -> pd.DataFrame:
        """Test that each ``prop()`` column has a constant hazard ratio, by the supremum of its score process.

        Parameters
        ----------
        reps : int
            The number of multiplier draws.
        seed : int, optional
            Makes the draws repeatable.

        Returns
        -------
        pandas.DataFrame
            A row for each column, with ``sup`` and ``pvalue``.
        """
        is_finite = np.isfinite(self._fit.estimate.limits())
        columns = hypotheses.proportionality_test(self._errors, reps, seed)
        return pd.DataFrame(
            {name: np.where(is_finite, each, np.nan) for name, each in columns.items()}, self._coefficients.names
        )
