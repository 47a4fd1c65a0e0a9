"""The members of a fit that predict, and the hooks by which a family supplies its curves."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from survformula._errors import UndefinedError, check_size, choose
from survformula._typing import Array, ColumnLike, Level, Numbers, Option, TableLike
from survformula.formula.cuts import read_grid
from survformula.formula.design.encoding import NewData
from survformula.inference.baselines import Baseline, BaselineErrors, Pointwise
from survformula.inference.covariance import Covariance
from survformula.inference.delta import DeltaMethod, ParameterErrors
from survformula.inference.uncertainty import Inference
from survformula.numerics.coded import Matrix

from . import conventions as habits
from .fitting.fit import Fit
from .fitting.inputs import Inputs, Sample
from .prediction import rows as prediction
from .prediction import terms
from .prediction.adjusted.cautions import Cautions
from .prediction.adjusted.curves import AdjustedCurves
from .prediction.adjusted.means import Averager, MeanErrors, MeanSurvival
from .prediction.curves import Predictor, expected_events, time_of_survival
from .prediction.forecast import Forecast
from .prediction.rows import Errors, Prediction
from .ratios import Ratios
from .saving.cache import GRID, Kept, Summaries, Summarisers, Value

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


CurveLabels: TypeAlias = Mapping[str, str] | Sequence[Level] | None
Predictions: TypeAlias = dict[str, Callable[[NewData], Array]]


class Predicting(Ratios):
    """A fit with what it keeps of its rows, and its predictions."""

    _fit: Fit
    _summaries: Summaries
    _has_steps: ClassVar[bool] = True  # whether its survival curves are step functions
    cov_type: str

    @property
    def _inputs(self) -> Inputs:
        return self._fit.spec.inputs

    @property
    def _covariance(self) -> Covariance:
        return self._coefficients.covariance

    @property
    def _inference(self) -> Inference:
        inputs = self._inputs
        rows = partial(getattr, inputs, "rows")
        return Inference.of_fit(self._covariance, inputs.facts, inputs.units, rows, self._fit.pseudo_likelihood)

    def _summarisers(self) -> Summarisers:
        """Return how each summary that must outlive the rows is computed."""
        return self._prediction_summarisers()

    def _prediction_summarisers(self) -> Summarisers:
        """Return those of the `_summarisers` that predictions and their errors need."""
        return {}

    def _kept(self, kind: Kept[Value]) -> Value:
        """Return one of those summaries."""
        return self._summaries.get(kind, self._summarisers())

    def _predictor(self) -> Predictor:
        """Return what predicts for a subject whose frailty, if the model has any, is 1."""
        raise NotImplementedError

    def _population_predictor(self) -> Predictor:
        """Return what predicts for a subject drawn from the population."""
        return self._predictor()

    def _default_times(self) -> Array:
        """Return the times of a curve for which the user gave none."""
        raise NotImplementedError

    def _times(self, times: Numbers) -> Array:
        return self._default_times() if times is None else read_grid(times)

    @property
    def _curve_covariance(self) -> Array:
        """The covariance of the parameters by which the curves are differentiated."""
        return self._covariance.matrix if self._covariance.auxiliary is None else self._covariance.auxiliary

    def _delta_method(self) -> DeltaMethod:
        """Return what turns the derivatives of predicted curves into variances."""
        return ParameterErrors(self._curve_covariance)

    def _baseline_errors(self, baseline: Baseline, pointwise: Callable[[], Pointwise]) -> BaselineErrors:
        """Return the `_delta_method` of a family that has a nonparametric baseline, and keeps its `GRID`."""
        source = self._inputs.source
        n_rows = len(source.data) if isinstance(source, Sample) else None
        return BaselineErrors(baseline, self._inference, pointwise, partial(self._kept, GRID), n_rows)

    @property
    def _attributes(self) -> dict[str, object]:
        """What every Dataset says of the fit."""
        return {"formula": self._inputs.formula, "cov_type": self.cov_type}

    def _forecast(self, predictor: Predictor) -> Forecast:
        """Join a predictor to what gives its errors and limits."""
        spec, width, times = self._fit.spec, len(self._fit.names), self._default_times()
        return Forecast(spec, predictor, self._delta_method(), width, self._attributes, times, self._inference)

    def _predictions(self) -> Predictions:
        """Return each kind of `predict`."""
        return {
            "linear": self._fit.linear,
            "risk": lambda new: np.exp(self._fit.linear(new)),
            "expected": lambda new: expected_events(self._population_predictor(), new),
            "median": lambda new: time_of_survival(self._population_predictor(), new, 0.5),
        }

    def predict(
        self, newdata: TableLike = None, which: str = "linear", *, exog: TableLike = None, transform: bool = True,
        **unknown: Option,
    ) -> pd.Series | pd.DataFrame:  # fmt: skip
        """Predict one number for each row.

        Parameters
        ----------
        newdata : table, optional
            By default, the fitted rows. An incomplete row gives NaN.
        which : {"linear", "risk", "expected", "median", "mean", "terms"}
            ``x'b + offset``, measured from covariates at zero; its exponential; the expected number of events in
            the row's own follow-up; or the median survival time, NaN where the curve stays above one half.
            Parametric and piecewise fits give the mean time too. A frailty is left out of the first two, and the
            median is the population's. So is ``"expected"``, unless the data name each row's group.
            ``"terms"`` has each term's part of ``x'b``; unlike R's, those are not centred.
        exog : table, optional
            statsmodels' name for ``newdata``.
        transform : bool
            Must be true: new data always go through the formula.

        Returns
        -------
        pandas.Series, or for the terms a DataFrame
        """
        habits.check_predict_options(transform, unknown)
        newdata = habits.either(newdata=newdata, exog=exog)
        return self._terms(newdata) if which == "terms" else self._predicted(newdata, which)

    def _new_rows(self, newdata: TableLike, which: str) -> NewData:
        """Return the rows that `predict` works on."""
        spec = self._fit.spec
        if which == "expected":
            return spec.new_rows(newdata, with_times=True)
        return spec.rows_of_curves(newdata) if which in ("median", "mean") else spec.rows_of_predictors(newdata)

    def _predicted(self, newdata: TableLike, which: str) -> pd.Series:
        predictions = self._predictions()
        new = self._new_rows(newdata, choose("which", which, [*predictions, "terms"]))
        with np.errstate(all="ignore"):
            return pd.Series(new.spread(predictions[which](new)), new.index, name=which)

    def _design_of_terms(self, new: NewData) -> Matrix:
        return self._fit.linear_design(new)

    def _terms(self, newdata: TableLike) -> pd.DataFrame:
        own, new = self._coefficients, self._new_rows(newdata, "terms")
        names = pd.Index([term.name for term in terms.covariate_terms(own)], name="term")
        return pd.DataFrame(new.spread(terms.parts(own, self._design_of_terms(new))), new.index, names)

    def get_prediction(
        self, newdata: TableLike = None, which: str = "linear", *, exog: TableLike = None, **unknown: Option
    ) -> Prediction:
        """Return what `predict` does, with standard errors and limits from the fit's covariance.

        The errors are by the delta method. The limits of a risk, an expected number or a time are symmetric in the
        log. The median of a step curve, such as Cox's, has no error; its limits are where the curve's own limits
        fall to one half, and NaN if one never does. A Cox model's ``"linear"`` and ``"risk"`` compare with covariates
        of zero, which may be no real subject; `plot_term` compares with a value of your choice.

        Parameters
        ----------
        newdata, which, exog
            As for `predict`.

        Returns
        -------
        Prediction
            It has ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.
        """
        newdata = habits.either(newdata=newdata, exog=exog)
        predicted, new = self.predict(newdata, which, **unknown), self._new_rows(newdata, which)
        with np.errstate(all="ignore"):
            if which == "terms":
                errors = Errors(terms.errors_of_parts(self._coefficients, self._design_of_terms(new)))
            else:
                errors = self._errors_of(which, new, newdata)
            return Prediction(predicted, errors, new, self._covariance.df)

    def _errors_of(self, which: str, new: NewData, newdata: TableLike) -> Errors:
        """Return those of a kind of `predict`."""
        if which == "expected":
            return prediction.of_expected_events(self._forecast_of_expected(newdata), new)
        if which == "median":
            of_medians = prediction.of_step_medians if self._has_steps else prediction.of_smooth_medians
            return of_medians(self._forecast(self._population_predictor()), new)
        se = prediction.of_combinations(self._fit.linear_design(new), self._covariance.matrix)
        return Errors(se, is_of_log=which == "risk")

    def _forecast_of_expected(self, newdata: TableLike) -> Forecast:
        return self._forecast(self._population_predictor())

    def predict_survival(
        self, newdata: TableLike = None, times: Numbers = None, alpha: float = 0.05, id: ColumnLike = None, *,
        conf_type: str = "log",
    ) -> "Dataset":  # fmt: skip
        """Predict survival curves.

        Parameters
        ----------
        newdata : table, optional
            By default, the fitted rows. An incomplete row gives NaN. Without the columns of the strata, each row has a
            curve in each stratum.
        times : array, optional
            By default, the event times, or a grid for a smooth model.
        alpha : float
            0.05 gives 95% pointwise limits.
        id : column name or array, optional
            Rows with one id are a covariate path, with the response's start and stop columns (``start`` and
            ``stop``, after a fit without them). The curve is conditional on survival to the path's start,
            and NaN after its end.
        conf_type : {"log", "log-log", "plain", "logit", "arcsin"}
            The scale on which the limits are symmetric.

        Returns
        -------
        xarray.Dataset
            On ``(obs, time)``: ``survival``, ``cumhaz``, ``se`` (of the survival), ``lower`` and ``upper``.
        """
        return self._forecast(self._population_predictor()).survival(newdata, self._times(times), alpha, id, conf_type)

    def _mean_errors(self) -> MeanErrors:
        """Return what gives the variance of a mean of curves."""
        return MeanErrors(self._delta_method())

    def _averager(self) -> Averager:
        return MeanSurvival(self._population_predictor(), self._mean_errors(), self._default_times(), self._has_steps)

    def adjusted_curves(
        self, variable: str, values: Sequence[Level] | None = None, data: TableLike = None, *, alpha: float = 0.05
    ) -> AdjustedCurves:
        """Return the mean of the rows' predicted curves, with one column set to each of some values.

        This is regression standardisation, the job of Stata's ``standsurv``. The column is set in the data, so its
        transformations and interactions follow. The mean uses the fit's weights, and averages over any frailty.

        Parameters
        ----------
        variable : str
            A column that the formula uses.
        values : list, optional
            By default its levels, with the reference first; of a number with over ten values, its quartiles, or
            the median of each band of a ``cut()``.
        data : table, optional
            The rows to average over; by default, the fitted ones. Weights are read from the columns of the same names.
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        AdjustedCurves
            It has ``table``, ``contrast``, ``rmst``, ``rmst_contrast``, ``attributable_fraction``, ``summary`` and
            ``plot``.
        """
        averager, cautions = self._averager(), self._adjustment_cautions()
        return AdjustedCurves(self._fit.spec, averager, self._inference, cautions, variable, values, data, alpha)

    def _adjustment_cautions(self) -> Cautions:
        has_infinite_estimates = bool(self._fit.estimate.infinite[self._fit.is_covariate].any())
        return Cautions(has_infinite_estimates, self._fit.is_uninformed)

    def _baseline_rows(self, strata: Array | None, n_rows: int) -> Array:
        """Return the design of subjects whose covariates are all zero."""
        return np.zeros((n_rows, len(self._inputs.encoding.design.names)))

    def _baseline_points(self, times: Numbers) -> tuple[Array, Array]:
        """Return the stratum and the time of each row of the baseline table."""
        grid, n_strata = self._times(times), self._inputs.n_strata
        check_size(8 * n_strata * len(grid), f"A baseline for {n_strata:,} strata", "Pass fewer times=.")
        return np.repeat(np.arange(n_strata), len(grid)), np.tile(grid, n_strata)

    def baseline(self, times: Numbers = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the curve of a subject whose covariates and offset are all zero.

        Parameters
        ----------
        times : array, optional
            By default, each stratum's event times, or a grid for a smooth model.
        alpha : float
            0.05 gives 95% pointwise limits.

        Returns
        -------
        pandas.DataFrame
            ``stratum`` (if there are strata), ``time``, ``survival``, ``cumhaz``, ``se``, ``lower`` and ``upper``.
        """
        codes, time = self._baseline_points(times)
        strata = codes if self._inputs.encoding.strata_levels else None
        X = self._baseline_rows(strata, len(time))
        return self._forecast(self._predictor()).baseline(X, strata, time, alpha, is_whole=times is None)

    # Plots. Each returns what it drew on, none calls show, and matplotlib is imported when one is first called.

    def _plot_over_data(self, kind: str, by: ColumnLike, ci: bool, labels: Option, ax: "Axes | None") -> "Axes":
        """Draw the fitted survival or hazard over the data's own."""
        raise UndefinedError("This model's curves cannot be drawn over Kaplan and Meier's. Pass newdata.")

    def plot_survival(
        self, newdata: TableLike = None, times: Numbers = None, *, labels: CurveLabels = None, ci: bool = True,
        ax: "Axes | None" = None, by: ColumnLike = None, **options: Option,
    ) -> "Axes":  # fmt: skip
        """Plot predicted survival curves or, without ``newdata``, the fit over the Kaplan-Meier curve.

        Parameters
        ----------
        newdata, times
            As for ``predict_survival``.
        labels : dict, or list of str, optional
            The text to show for each column, or a name for each row of ``newdata``. By default a curve is named by
            the values of the columns in which the rows differ.
        ci : bool
            Shade the pointwise limits.
        ax : matplotlib Axes, optional
            Where to draw.
        by : column name or array, optional
            Without ``newdata``, compare within groups. The fitted curve is that of the average hazard of those at risk.
        **options
            Passed to ``predict_survival``.

        Returns
        -------
        matplotlib Axes
        """
        from . import figures

        if figures.is_over_data(newdata, by, options):
            return self._plot_over_data("survival", by, ci, labels, ax)
        times = np.union1d(self._default_times(), 0) if times is None else times
        predict = partial(self.predict_survival, newdata, times, **options)
        rows = None if "id" in options else newdata
        return figures.predictions(predict, "survival", rows, self._inputs.encoding, labels, self._has_steps, ci, ax)

    def plot_term(
        self, name: str, reference: float | None = None, *, values: Numbers = None, alpha: float = 0.05,
        ci: bool = True, rug: bool = True, labels: Mapping[str, str] | None = None, ax: "Axes | None" = None,
    ) -> "Axes":  # fmt: skip
        """Plot the hazard ratio, or the model's other ratio, along a variable.

        It adds up all the terms that use that column, such as a spline or ``age + I(age^2)``. A column that it
        interacts with is held at its median or its first level, which the title names.

        Parameters
        ----------
        name : str
            The column, or one of its terms.
        reference : float, optional
            The value that the others are compared with; by default the median.
        values : array, optional
            Where to evaluate the curve; by default, across the fitted values.
        alpha : float
            0.05 gives 95% pointwise limits. They allow for the bias of a penalty.
        ci : bool
            Shade the limits.
        rug : bool
            Mark where the fitted values lie.
        labels : dict, optional
            The text to show for each column, over that which the model has.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes
        """
        from . import figures

        own = self._coefficients.with_labels(labels)
        found = terms.effect_along(self._inputs, own, name, values, reference, alpha)
        return figures.effect(found, own.ratio, own.labels, ci, rug, ax)
