"""Predictions of one number for each row, with their errors and limits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._progress import progress
from survformula._typing import Array
from survformula.formula.design.encoding import NewData
from survformula.inference.delta import through_parameters
from survformula.inference.hypotheses import critical_value
from survformula.numerics.coded import Matrix, some_columns
from survformula.numerics.pooling import Cells

from .curves import HasHazard, hazard_of, row_curves, time_of_survival
from .forecast import Forecast

_CELLS_PER_PART = 2**21
_STEP = 1e-4  # in standard errors


class Errors(NamedTuple):
    """The ``se`` of some complete rows' predictions, or of their logs. ``limits`` gives other limits, from ``z``."""

    se: Array
    is_of_log: bool = False
    limits: Callable[[float], Array] | None = None


class Prediction:
    """Predictions with their standard errors, as statsmodels' ``get_prediction`` gives them.

    Attributes
    ----------
    predicted, se : pandas.Series
        They are data frames where ``predict`` gives one. ``predicted_mean`` and ``se_mean`` are the same.
    """

    def __init__(self, predicted: pd.Series | pd.DataFrame, errors: Errors, new: NewData, df: float | None) -> None:
        self._errors, self._new, self._df = errors, new, df
        self._own_se = new.spread(errors.se)
        self.predicted = self.predicted_mean = predicted
        self.se = self.se_mean = (predicted.abs() if errors.is_of_log else predicted * 0 + 1) * self._own_se

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the confidence limits of the predictions.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        numpy.ndarray
            A lower and an upper limit for each row of `summary_frame`.
        """
        z, predicted = critical_value(alpha, self._df), self.predicted.to_numpy().reshape(-1, 1)
        if self._errors.limits is not None:
            return self._new.spread(self._errors.limits(z))
        margins = np.outer(self._own_se, [-z, z])
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sort(predicted * np.exp(margins)) if self._errors.is_of_log else predicted + margins

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions as a table.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            ``predicted``, ``se``, ``lower`` and ``upper``. Terms or transitions are a further level of the index.
        """
        index = self.predicted.index
        if isinstance(self.predicted, pd.DataFrame):
            columns = self.predicted.columns
            index = pd.MultiIndex.from_arrays(
                [index.to_flat_index().repeat(len(columns)), np.tile(columns, len(index))],
                names=[index.name, columns.name],
            )
        values = np.column_stack([np.ravel(self.predicted), np.ravel(self.se), self.conf_int(alpha)])
        return pd.DataFrame(values, index, ["predicted", "se", "lower", "upper"])

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def of_combinations(X: Matrix, covariance: Array, columns: slice = slice(None)) -> Array:
    """Return the standard error of each row's ``x'b``, over some of the columns."""
    se, step = np.empty(len(X)), max(_CELLS_PER_PART // max(X.shape[1], 1), 1)
    for rows in (slice(first, first + step) for first in range(0, len(X), step)):
        x = some_columns(X[rows], columns)
        se[rows] = np.sqrt(np.maximum(through_parameters(x, covariance[columns, columns]), 0))
    return se


def by_differences(function: Callable[[Array], Array], params: Array, covariance: Array) -> Array:
    """Return the standard errors of a function's values, with its gradient by central differences."""
    steps = np.diag(_STEP * np.sqrt(np.nan_to_num(np.diag(covariance))[: len(params)]))
    slopes = [(function(params + step) - function(params - step)) / (2 * step.sum() or 1.0) for step in steps]
    return of_combinations(np.column_stack(slopes), covariance)


def _at_own_times(forecast: Forecast, new: NewData, times: Array) -> tuple[Array, Array]:
    """Return each row's cumulative hazard and its error at its own time, or from the first of two to the second."""
    H, se, hazard = np.empty(len(times)), np.empty(len(times)), hazard_of(forecast.predictor, new)
    for rows, curves in row_curves(
        lambda rows, _, errors: hazard(rows, times[rows], errors), len(times), np.zeros(2), forecast.width
    ):
        own = curves if times.shape[1] == 1 else curves.since_first()
        H[rows], se[rows] = own.value[:, 0], forecast.standard_errors(own)[:, 0]
    return H, se


def of_expected_events(forecast: Forecast, new: NewData) -> Errors:
    """Return the standard errors of the log cumulative hazard over each row's own follow-up."""
    assert new.outcome is not None
    start, stop = new.outcome.start, new.outcome.stop
    H, se = _at_own_times(forecast, new, stop[:, None] if start is None else np.column_stack([start, stop]))
    return Errors(np.where(H == 0, 0.0, se / np.abs(H)), is_of_log=True)


def of_smooth_medians(forecast: Forecast, new: NewData) -> Errors:
    """The median ``m`` solves ``H(m) = log 2``, and so by the delta method ``se(m) = se(H(m)) / h(m)``."""
    predictor = forecast.predictor
    assert isinstance(predictor, HasHazard)
    median = time_of_survival(predictor, new, 0.5)
    at = np.nan_to_num(median, nan=1.0, posinf=1.0)[:, None]
    log_hazard = predictor.log_hazard(*new.part(slice(None)), at, False).value[:, 0]
    return Errors(_at_own_times(forecast, new, at)[1] / np.exp(log_hazard) / median, is_of_log=True)


def of_step_medians(forecast: Forecast, new: NewData) -> Errors:
    """A step curve has no density. The limits are where its own limits fall to one half (Brookmeyer and Crowley)."""

    def limits(z: float) -> Array:
        cells, times = Cells.of(len(new.X), new.X, new.offset, new.strata), forecast.event_times
        found, hazard = np.empty((cells.number, 2)), hazard_of(forecast.predictor, new)
        chunks = row_curves(
            lambda rows, at, _: hazard(cells.first_row[rows], at, True), cells.number, times, forecast.width
        )
        with progress("Predicting"), np.errstate(all="ignore"):
            for rows, curves in chunks:
                margin = z * forecast.standard_errors(curves)
                is_reached = np.array([curves.value + margin, curves.value - margin]) >= np.log(2)
                found[rows] = np.where(is_reached.any(axis=2), times[is_reached.argmax(axis=2)], np.nan).T
        return found[cells.of_row]

    return Errors(np.full(len(new.X), np.nan), limits=limits)
