"""Curves of a discrete-time model, averaged over a normal effect ``v`` on its link.

With ``H(v)`` the cumulative hazard at that effect, and ``w`` the weights of a trapezoid rule in
``z = v / sqrt(theta)``::

    S = sum of w exp(-H(v))                    the population's cumulative hazard is G = -log S

    grad G      =  sum of w exp(-H) grad H / S
    dG / dtheta = -sum of w exp(-H) (z^2 - 1) / (2 theta S)
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.formula.design.encoding import NewData
from survformula.numerics.coded import Matrix
from survformula.numerics.cumulative import Cumulative, Linearised, RiskKey
from survformula.regression.frailty.curves import FrailtyCurves
from survformula.regression.frailty.population import with_theta
from survformula.regression.prediction.curves import Paths, Predictor
from survformula.regression.prediction.forecast import Chunks, Forecast

from .curves import PeriodCurves

_FARTHEST_Z = 8


@dataclass(frozen=True)
class NormalEffect:
    """A normal effect of variance ``theta``: the sum of the variances at some ``positions`` of a gradient."""

    theta: float
    positions: range

    @cached_property
    def _z(self) -> Array:
        """The nodes, close enough for the normal density and for a survival that falls over a unit of ``v``."""
        n = int(_FARTHEST_Z * np.sqrt(3 + 6 * self.theta)) if self.theta else 0
        return np.arange(-n, n + 1) * _FARTHEST_Z / max(n, 1)

    @property
    def nodes(self) -> Array:
        """The effects ``v`` at the nodes of the quadrature."""
        return np.sqrt(self.theta) * self._z

    def mixed(self, curves: Iterable[Cumulative]) -> Cumulative:
        """Return ``G``, given ``H`` at each of the `nodes`."""
        if not self.theta:
            return next(iter(curves))
        density = np.exp(-(self._z**2) / 2)
        S = risk = by_theta = gradient = np.zeros(())
        for z, w, H in zip(self._z, density / density.sum(), curves, strict=True):
            own_S, own_risk = w * np.exp(-H.value), -w * np.expm1(-H.value)
            S, risk = S + own_S, risk + own_risk
            by_theta = by_theta + own_risk * (z**2 - 1) / (2 * self.theta)  # the sum of w (z^2 - 1) is zero
            gradient = gradient if H.gradient is None else gradient + own_S[:, :, None] * H.gradient
        G = np.where(risk < 0.5, -np.log1p(-np.minimum(risk, 0.5)), -np.log(S))
        if not gradient.ndim:
            return Cumulative(G)
        return Cumulative(G, with_theta(gradient / S[:, :, None], by_theta / S, self.positions))


@dataclass(frozen=True)
class DiscretePopulation:
    """Predictions for a subject whose effect is unknown."""

    conditional: PeriodCurves
    effect: NormalEffect

    def cumulative(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return ``G`` of each row at its own row of ``times``."""
        given = self.conditional.cumulative
        return self.effect.mixed(given(X, offset + v, strata, times, errors) for v in self.effect.nodes)

    def linearised(self, X: Array, offset: Array, strata: Array | None, times: Array) -> Linearised:
        """Return the cumulative hazards of all the rows at the same times, for an average of them."""
        return Linearised.of(self.cumulative(X, offset, strata, np.broadcast_to(times, (len(X), len(times))), True))

    def risk_key(self, X: Matrix, offset: Array, strata: Array | None) -> RiskKey:
        """Return what tells the rows' curves apart."""
        return self.conditional.risk_key(X, offset, strata)

    def log_hazard(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return the log of the chance that a survivor to the start of each time's period fails in it."""
        family = self.conditional.family
        period = np.minimum(family.intervals.of(times), family.n_periods - 1)
        limits = np.where(period > 0, family.edges[period], -np.inf), family.edges[period + 1]
        before, after = (self.cumulative(X, offset, strata, each, True) for each in limits)
        assert before.gradient is not None and after.gradient is not None
        growth = np.where((times < 0) | (times > family.edges[-1]), np.nan, after.value - before.value)
        return Cumulative(np.log(-np.expm1(-growth)), (after.gradient - before.gradient) / np.expm1(growth)[:, :, None])

    def time_at(self, X: Array, offset: Array, strata: Array | None, cumhaz: Array) -> Array:
        """Return the end of the period in which each row's ``G`` reaches a value, or NaN if it never does."""
        ends = self.conditional.family.edges[1:]
        G = self.cumulative(X, offset, strata, np.broadcast_to(ends, (len(X), len(ends))), False).value
        has_reached = cumhaz[:, None] <= G
        return np.where(has_reached.any(axis=1), ends[has_reached.argmax(axis=1)], np.nan)


@dataclass(frozen=True, kw_only=True)
class ShiftedForecast(Forecast):
    """Adds each row's ``known`` effect to its link, and averages over an ``unknown`` one, which lasts a whole path."""

    known: Array | None
    unknown: NormalEffect

    def _of_rows(self, new: NewData, times: Array) -> Chunks:
        given = super()._of_rows
        return self._averaged(lambda shifted: given(shifted, times), new)

    def _of_paths(self, new: NewData, paths: Paths, times: Array) -> Chunks:
        given = super()._of_paths
        return self._averaged(lambda shifted: given(shifted, paths, times), new)

    def _averaged(self, chunks: Callable[[NewData], Chunks], new: NewData) -> Chunks:
        offset = new.offset if self.known is None else new.offset + self.known[new.complete]
        for parts in zip(*(chunks(replace(new, offset=offset + v)) for v in self.unknown.nodes), strict=True):
            place, rows, _ = parts[0]
            yield place, rows, self.unknown.mixed(curves for _, _, curves in parts)


class ShiftedCurves(FrailtyCurves):
    """The curves of a discrete-time fit, whose normal effects add to the link and do not multiply the hazard."""

    def _unknown(self, n_known: int) -> NormalEffect:
        frailty = self.effects.frailty
        return NormalEffect(float(frailty.variances[n_known:].sum()), frailty.positions[n_known:])

    def population_predictor(self) -> Predictor:
        assert isinstance(self.conditional, PeriodCurves)
        return DiscretePopulation(self.conditional, self._unknown(0))

    def _forecast_given(self, frailty: Array | None, n_known: int) -> Forecast:
        at_one = self.forecast(self.conditional)
        shared = {each.name: getattr(at_one, each.name) for each in fields(at_one)}
        known = None if frailty is None else np.log(frailty)
        return ShiftedForecast(**shared, known=known, unknown=self._unknown(n_known))

    def _expected_given(self, new: NewData, frailty: Array) -> Array:
        return super()._expected_given(replace(new, offset=new.offset + np.log(frailty)), np.ones(len(frailty)))
