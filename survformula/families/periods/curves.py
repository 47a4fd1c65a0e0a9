"""Predictions from a rate, or a chance, for each period.

A row with the linear predictor ``eta[k]`` in period ``k`` has::

    H(t) = sum over periods of spent[k](t) rate[k]

    rate = exp(eta)            under the log and cloglog links
    rate = log(1 + exp(eta))   under the logit link

In continuous time ``spent`` is the time in the period up to ``t`` (Friedman, 1982). In discrete time it is 1 once the
period has ended, and the chance of failing in the period is ``1 - exp(-rate)`` (Allison, 1982). A prediction that needs
a period in which nobody was at risk is NaN.

References
----------
Allison, P. D. (1982). Discrete-time methods for the analysis of event histories. Sociological Methodology, 13, 61-98.

Friedman, M. (1982). Piecewise exponential models for survival data with covariates. Annals of Statistics, 10, 101-113.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from survformula._typing import Array
from survformula.numerics.coded import Matrix, some_columns
from survformula.numerics.cumulative import Cumulative, Linearised, RiskKey

from .person_periods import PeriodFamily

_CELLS_PER_CHUNK = 2**21


class _Rates(NamedTuple):
    """Tables of rows x periods."""

    rate: Array
    slope: Array  # d rate / d eta
    is_unknown: Array  # nobody in the row's stratum was at risk


@dataclass
class PeriodCurves:
    """Predictions at given parameters. ``observed`` says, by stratum and period, where anyone was at risk."""

    family: PeriodFamily
    params: Array
    observed: Array

    def linear(self, X: Array, offset: Array) -> Array:
        """Return ``eta`` for each row in each period."""
        gamma, fixed = self.family.arguments(self.params, X, offset)
        v = (X - self.family.center)[:, : self.family.n_varying]
        return v @ gamma.T + fixed[:, None]

    def _rates(self, X: Array, offset: Array, strata: Array | None, rows: slice = slice(None)) -> _Rates:
        """Return the rates of some of the rows."""
        eta = self.linear(X[rows], offset[rows])
        is_unknown = np.broadcast_to(~self.observed[0 if strata is None else strata[rows]], eta.shape)
        if self.family.link == "logit":
            return _Rates(rate=np.logaddexp(0, eta), slope=special.expit(eta), is_unknown=is_unknown)
        rate = np.exp(eta)
        return _Rates(rate=rate, slope=rate, is_unknown=is_unknown)

    def _spent(self, times: Array) -> Array:
        """Return ``spent``, with the periods along a third axis."""
        family = self.family
        if family.is_discrete:
            return (times[:, :, None] >= family.edges[1:]).astype(float)
        return np.clip(times[:, :, None] - family.edges[:-1], 0, family.widths)

    def _columns(self, X: Array) -> Array:
        """Return rows x 1 x parameters of covariates. Times ``contrast[k]``, they are the gradient of ``eta[k]``."""
        return (X - self.family.center)[:, None, self.family.column]

    def _chunks(self, n_rows: int, n_times: int) -> list[slice]:
        """Split the rows, so that a table of rows x times x periods stays small."""
        step = max(_CELLS_PER_CHUNK // (n_times * self.family.n_periods), 1)
        return [slice(first, first + step) for first in range(0, n_rows, step)]

    def cumulative(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return ``H`` of each row at its own row of ``times``."""
        value = np.empty(times.shape)
        gradient = np.empty((*times.shape, len(self.params))) if errors else None
        for rows in self._chunks(*times.shape):
            rates = self._rates(X, offset, strata, rows)
            spent = self._spent(times[rows])
            is_unknown = (times[rows] > self.family.edges[-1]) | (_sum_over_periods(spent, rates.is_unknown) > 0)
            value[rows] = np.where(is_unknown, np.nan, _sum_over_periods(spent, rates.rate))
            if gradient is not None:
                by_eta = spent * rates.slope[:, None, :]
                gradient[rows] = by_eta @ self.family.contrast * self._columns(X[rows])
        return Cumulative(value, gradient)

    def linearised(self, X: Array, offset: Array, strata: Array | None, times: Array) -> Linearised:
        """Return the cumulative hazards of all the rows at the same times, for an average of them.

        The gradient of ``H`` is the sum over periods of ``spent slope contrast x``.
        """
        family, rates = self.family, self._rates(X, offset, strata)
        [spent], x = self._spent(times[None]), X - self.family.center
        is_unknown = (times > family.edges[-1]) | (rates.is_unknown @ spent.T > 0)

        def gradient_of_sum(A: Array) -> Array:
            gradient = ((A * (rates.slope @ spent.T)).T @ x)[:, family.column] * family.contrast[0]
            for column in range(family.n_varying):
                own = family.column == column
                gradient[:, own] = (spent * ((A.T * x[:, column]) @ rates.slope)) @ family.contrast[:, own]
            return gradient

        return Linearised(np.where(is_unknown, np.nan, rates.rate @ spent.T), gradient_of_sum)

    def risk_key(self, X: Matrix, offset: Array, strata: Array | None) -> RiskKey:
        """Return what tells the rows' curves apart."""
        return RiskKey(self.family.arguments(self.params, X, offset)[1], some_columns(X, slice(self.family.n_varying)))

    def log_hazard(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return the log of the hazard or, in discrete time, of the chance of failing in each time's period."""
        family = self.family
        rates = self._rates(X, offset, strata)
        if family.is_discrete:
            hazard = -np.expm1(-rates.rate)
            slope = rates.slope * np.exp(-rates.rate)
        else:
            hazard = rates.rate
            slope = rates.slope
        period = np.minimum(family.intervals.of(times), family.n_periods - 1)
        value = np.take_along_axis(np.where(rates.is_unknown, np.nan, np.log(hazard)), period, axis=1)
        by_eta = np.take_along_axis(slope / hazard, period, axis=1)
        gradient = by_eta[:, :, None] * family.contrast[period] * self._columns(X)
        is_outside = (times < 0) | (times > family.edges[-1])
        return Cumulative(np.where(is_outside, np.nan, value), gradient)

    def _by_period(self, X: Array, offset: Array, strata: Array | None, rows: slice) -> tuple[Array, Array]:
        """Return the rates, and ``H`` at each period's end."""
        rates = self._rates(X, offset, strata, rows)
        rate = np.where(rates.is_unknown, np.nan, rates.rate)
        return rate, np.cumsum(rate * self.family.widths, axis=1)

    def time_at(self, X: Array, offset: Array, strata: Array | None, cumhaz: Array) -> Array:
        """Return when each row's ``H`` reaches a value, or NaN if it never does. A discrete time is a period's end."""
        edges = self.family.edges
        found = np.empty(len(X))
        for rows in self._chunks(len(X), n_times=1):
            rate, H_at_end = self._by_period(X, offset, strata, rows)
            has_reached = H_at_end >= cumhaz[rows, None] * (1 - 1e-12)  # a tie must survive rounding
            k = has_reached.argmax(axis=1)
            if self.family.is_discrete:
                time = edges[k + 1]
            else:
                row = np.arange(len(rate))
                H_at_start = np.where(k > 0, H_at_end[row, k - 1], 0)
                time = edges[k] + (cumhaz[rows] - H_at_start) / rate[row, k]
            found[rows] = np.where(has_reached.any(axis=1), time, np.nan)
        return found

    def mean(self, X: Array, offset: Array, strata: Array | None) -> Array:
        """Return each row's mean time under the log link, whose last period has no end.

        It is the area under the survival curve: the sum over periods of the fall in survival, divided by the rate.
        """
        found = np.empty(len(X))
        for rows in self._chunks(len(X), n_times=1):
            rate, H_at_end = self._by_period(X, offset, strata, rows)
            fall = -np.diff(np.exp(-H_at_end), axis=1, prepend=1)
            found[rows] = np.sum(fall / rate, axis=1)
        return found


def _sum_over_periods(spent: Array, by_period: Array) -> Array:
    """Return rows x times of the sum of ``spent[k] * by_period[k]``."""
    return (spent @ by_period[:, :, None]).squeeze(axis=2)
