"""Results of the models whose hazard is known up to its parameters."""

from functools import partial
from typing import TYPE_CHECKING, ClassVar, Protocol, cast

import numpy as np
import pandas as pd

from survformula._errors import UndefinedError, check_size
from survformula._typing import Array, ColumnLike, Numbers, Option, TableLike
from survformula.formula.cuts import read_grid
from survformula.formula.design.encoding import NewData
from survformula.regression.prediction.curves import HasHazard, Predictor, by_row_and_time, row_curves, time_of_survival
from survformula.regression.prediction.forecast import Forecast
from survformula.regression.prediction.rows import Errors, by_differences
from survformula.regression.results import CurveLabels, Predictions, Results
from survformula.regression.saving.cache import Cached, Computations
from survformula.storage.layouts import NUMBER

from .fit import HazardFit
from .specification import HazardSpecification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

LAST_TIME: Cached[float] = Cached("last_time", NUMBER)


class PredictorWithMean(Predictor, Protocol):
    """A predictor that knows the whole distribution."""

    def mean(self, X: Array, offset: Array, strata: Array | None) -> Array:
        """Return each row's mean time."""


class HazardResults(Results):
    """What parametric, piecewise and discrete-time fits share."""

    _fit: HazardFit[HazardSpecification]
    _hazard_has_steps: ClassVar[bool] = False

    @property
    def _has_steps(self) -> bool:
        return False

    def _computations(self) -> Computations:
        return super()._computations() | {LAST_TIME: self._last_time}

    def _last_time(self) -> float:
        """Return where the default grid of times ends."""
        return self._inputs.last_time()

    def _default_times(self) -> Array:
        return self._cached(LAST_TIME) * np.linspace(0, 1, 101)

    def _hazard_times(self) -> Array:
        """Return the default times of a hazard, which may be infinite at 0."""
        return self._default_times()[1:]

    def _predictor(self) -> PredictorWithMean:
        raise NotImplementedError

    def _baseline_rows(self, strata: Array | None, n_rows: int) -> Array:
        encoding = self._inputs.encoding
        design, names = encoding.row_design or encoding.design, encoding.names_of("strata")
        values = {
            name: np.zeros(n_rows if coding.levels else (n_rows, coding.width), dtype=int)
            for name, coding in design.codings.items()
        }
        if strata is not None:
            values |= dict.fromkeys(names, strata)
        is_baseline = [set(term.variables) <= set(names) for term in design.terms for _ in term.columns]
        return design.matrix(values, n_rows) * is_baseline

    def _predictions(self) -> Predictions:
        return super()._predictions() | {"mean": self._mean}

    def _mean(self, new: NewData) -> Array:
        if self._random_effects:
            raise UndefinedError(
                "Under a frailty the population's mean time is often infinite. Use predict_quantile()."
            )
        return new.by_parts(self._predictor().mean)

    def _errors_of(self, which: str, new: NewData, newdata: TableLike) -> Errors:
        if which != "mean":
            return super()._errors_of(which, new, newdata)

        def log_mean(params: Array) -> Array:
            return np.log(new.by_parts(cast(PredictorWithMean, self._fit.spec.predictor(params)).mean))

        return Errors(
            by_differences(log_mean, self._fit.baseline_params, self._curve_covariance),
            is_of_log=True,
        )

    def predict_quantile(self, newdata: TableLike = None, q: Numbers = 0.5) -> pd.Series | pd.DataFrame:
        """Predict the time by which a share ``q`` has had the event.

        Parameters
        ----------
        newdata : table, optional
            By default, the fitted rows.
        q : float or list of floats
            Between 0 and 1.

        Returns
        -------
        pandas.Series, or for a list a DataFrame with a column for each ``q``
            NaN where the curve never falls that far.
        """
        if not np.all((np.asarray(q) > 0) & (np.asarray(q) < 1)):
            raise ValueError(f"q={q!r} must lie between 0 and 1; 0.5 is the median.")
        new, predictor = self._fit.spec.rows_of_curves(newdata), self._population_predictor()
        times = {share: new.spread(time_of_survival(predictor, new, 1 - share)) for share in np.atleast_1d(q)}
        table = pd.DataFrame(times, new.index)
        return table if np.ndim(q) else table.iloc[:, 0]

    def predict_hazard(self, newdata: TableLike = None, times: Numbers = None, alpha: float = 0.05) -> "Dataset":
        """Predict the hazard; in discrete time, the chance of failing in each time's period.

        Parameters
        ----------
        newdata, times, alpha
            As for ``predict_survival``.

        Returns
        -------
        xarray.Dataset
            On ``(obs, time)``: ``hazard``, ``se``, and ``lower`` and ``upper``, which are symmetric on the log scale.
        """
        new = self._fit.spec.rows_of_curves(newdata)
        grid = self._hazard_times() if times is None else read_grid(times)
        return _hazards(self._forecast(self._population_predictor()), new, grid, alpha)

    def _plot_over_data(self, kind: str, by: ColumnLike, ci: bool, labels: Option, ax: "Axes | None") -> "Axes":
        from survformula.families.curves.overlay import over_kaplan_meier

        if not self._fit.has_exact_times:
            raise UndefinedError("A Kaplan-Meier curve needs individual times. Pass newdata to plot predicted curves.")
        return over_kaplan_meier(
            self._inputs, self._population_predictor(), self._default_times(), kind, by, ci, labels, ax,
            survival_steps=self._has_steps, hazard_steps=self._hazard_has_steps,
        )  # fmt: skip

    def plot_hazard(
        self, newdata: TableLike = None, times: Numbers = None, *, labels: CurveLabels = None,
        ci: bool = True, ax: "Axes | None" = None, by: ColumnLike = None,
    ) -> "Axes":  # fmt: skip
        """Plot predicted hazards or, without ``newdata``, the fit over the smoothed hazard of the data.

        Parameters
        ----------
        newdata, times, labels, ci, ax, by
            As for `plot_survival`.

        Returns
        -------
        matplotlib Axes
        """
        from survformula.regression import figures

        if figures.is_over_data(newdata, by, {}):
            return self._plot_over_data("hazard", by, ci, labels, ax)
        if times is None:
            grid = self._hazard_times()
            just_after = np.nextafter(self._default_times()[:-1], np.inf)  # so that a step is drawn upright
            times = np.union1d(grid, just_after) if self._hazard_has_steps else grid
        predict = partial(self.predict_hazard, newdata, times)
        return figures.predictions(predict, "hazard", newdata, self._inputs.encoding, labels, self._has_steps, ci, ax)


def _hazards(forecast: Forecast, new: NewData, times: Array, alpha: float) -> "Dataset":
    """Return hazards with limits that are symmetric in the log, by the delta method."""
    check_size(6 * len(new.X) * len(times), f"Hazards for {len(new.X):,} rows", "Pass fewer times=.")
    predictor = forecast.predictor
    assert isinstance(predictor, HasHazard)
    log_hazard, log_se = np.empty((2, len(new.X), len(times)))
    chunks = row_curves(
        lambda rows, at, _: predictor.log_hazard(*new.part(rows), at, True), len(new.X), times, forecast.width
    )
    for rows, part in chunks:
        log_hazard[rows] = part.value
        log_se[rows] = forecast.standard_errors(part)
    with np.errstate(over="ignore"):
        hazard = np.exp(log_hazard)
        factor = np.exp(forecast.inference.margin(log_se, alpha))
    arrays = {"hazard": hazard, "se": hazard * log_se, "lower": hazard / factor, "upper": hazard * factor}
    spread = {name: new.spread(values) for name, values in arrays.items()}
    return by_row_and_time(spread, new.index, times, {**forecast.attributes, "alpha": alpha})
