"""The baseline hazard of a Cox fit, as plain arrays that predict without the fitted rows.

In the symbols of `likelihood`, these are sums over Efron's steps in a stratum's slots up to a time. Under Breslow's
ties the first is Breslow's estimator [1]_::

    cumhaz   = sum of (W / d) / (S0 - f D0)
    variance = sum of (W / d) / (S0 - f D0)^2
    gradient = sum of (W / d) m(l) / (S0 - f D0)

A subject with centred covariates ``x`` and risk ``r`` has the cumulative hazard ``r cumhaz``. Its derivative by the
baseline is ``r``, and that by the coefficients is ``v = r (cumhaz x - gradient)``. With ``C`` their covariance, its
model-based variance is ``r^2 variance + v' C v`` [2]_.

References
----------
.. [1] Breslow, N. E. (1974). Covariance analysis of censored survival data. Biometrics, 30, 89-99.
.. [2] Tsiatis, A. A. (1981). A large sample study of Cox's regression model. Annals of Statistics, 9, 93-108.
"""

from dataclasses import dataclass

import numpy as np

from survformula._typing import Array
from survformula.numerics.coded import Matrix
from survformula.numerics.cumulative import BaselineTerms, Cumulative, Linearised, RiskKey
from survformula.numerics.linalg import group_sums
from survformula.numerics.risksets import Slots

from .likelihood import SlotTerms
from .residuals import CoxState

_JUST_BELOW = 1 - 1e-12  # a cumulative hazard that misses its target by rounding error has reached it


@dataclass
class CoxBaseline:
    """Running sums over the slots, for a subject at the centre. Each ends in a row of zeros, for slot -1."""

    slots: Slots
    cumhaz: Array
    variance: Array  # model-based, with the coefficients taken as known
    gradient: Array  # minus that of cumhaz; a frailty adds columns
    center: Array
    beta: Array
    offset: float

    @classmethod
    def of(cls, state: CoxState, beta: Array, offset: float) -> "CoxBaseline":
        """Accumulate the increments of a fit whose offset was centred at ``offset``."""
        # Where only a vanishing risk is left, the hazard is infinite.
        with np.errstate(over="ignore", invalid="ignore"):
            terms, shift = state.baseline_terms()
            return cls.of_terms(state.rows.risksets.slots, terms, state.rows.center, beta, offset + shift)

    @classmethod
    def of_terms(cls, slots: Slots, terms: SlotTerms, center: Array, beta: Array, offset: float) -> "CoxBaseline":
        """Return the baseline from the sums over the risk sets alone, without the rows."""
        cumhaz = _accumulated(slots, terms.hazard)
        variance = _accumulated(slots, terms.b0 * terms.inverse_s0**2)
        gradient = _accumulated(slots, terms.hazard_gradient())
        return cls(slots, cumhaz, variance, gradient, center, beta, offset)

    def risk(self, X: Array, offset: Array) -> Array:
        """Return ``r``, the risk relative to the centre."""
        return np.exp((X - self.center) @ self.beta + offset - self.offset)

    def cumulative(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return ``r cumhaz`` for each row at its own row of ``times``; with ``errors``, its derivatives too."""
        slot = self.slots.grid_up_to(times, strata)
        r = self.risk(X, offset)[:, None]
        value = r * self.cumhaz[slot]
        if not errors:
            return Cumulative(value)
        v = -r[:, :, None] * self.gradient[slot]
        v[:, :, : len(self.center)] += value[:, :, None] * (X - self.center)[:, None, :]
        return Cumulative(
            value, v, BaselineTerms(slot[:, :, None], np.broadcast_to(r[:, :, None, None], (*slot.shape, 1, 1)))
        )

    def slots_at(self, times: Array) -> Array:
        """Return times x strata of the last slot so far, whose values `linearised` differentiates by."""
        strata = np.arange(self.n_strata)
        return self.slots.grid_up_to(np.broadcast_to(times, (len(strata), len(times))), strata).T

    @property
    def n_strata(self) -> int:
        """The strata up to the last that has events. Any later one has no hazard."""
        return int(self.slots.stratum[-1]) + 1

    def linearised(self, X: Array, offset: Array, strata: Array | None, times: Array) -> Linearised:
        """Return the cumulative hazards of all the rows at the same times, for an average of them.

        The baseline's values are ``cumhaz`` in each stratum.
        """
        strata = np.zeros(len(X), dtype=np.intp) if strata is None else strata
        present, stratum = np.unique(strata, return_inverse=True)
        slot = self.slots.grid_up_to(np.broadcast_to(times, (len(present), len(times))), present)
        r = self.risk(X, offset)[:, None]
        H = r * self.cumhaz[slot][stratum]

        def gradient_of_sum(A: Array) -> Array:
            by_cumhaz = group_sums(A * r, stratum, len(present))
            by_parameters = -np.einsum("st,stj->tj", by_cumhaz, self.gradient[slot])
            by_parameters[:, : len(self.center)] += (A * H).T @ (X - self.center)
            by_baseline, has_events = np.zeros((len(times), self.n_strata)), present < self.n_strata
            by_baseline[:, present[has_events]] = by_cumhaz[has_events].T
            return np.hstack([by_baseline, by_parameters])

        return Linearised(H, gradient_of_sum, self.n_strata)

    def risk_key(self, X: Matrix, offset: Array, strata: Array | None) -> RiskKey:
        """Return what tells the rows' curves apart."""
        return RiskKey(X @ self.beta + offset)

    def time_at(self, X: Array, offset: Array, strata: Array | None, cumhaz: Array) -> Array:
        """Return the first time at which each row's cumulative hazard reaches a value, or NaN if it never does."""
        target = cumhaz / self.risk(X, offset) * _JUST_BELOW
        stratum = np.zeros(len(X), dtype=np.intp) if strata is None else strata
        # The baseline rises within a stratum, so it can be searched as the times are.
        last_below = Slots(self.cumhaz[:-1], self.slots.stratum).last_up_to(target, strata)
        first_of_stratum = np.searchsorted(self.slots.stratum, stratum)
        slot = np.where(last_below < 0, first_of_stratum, last_below + 1)
        is_reached = np.append(self.slots.stratum, -1)[slot] == stratum  # or else the slot is past the stratum's end
        return np.where(is_reached, np.append(self.slots.time, np.nan)[slot], np.nan)


def _accumulated(slots: Slots, increments: Array) -> Array:
    """Return the running sums within each stratum, and after them a row of zeros."""
    return np.concatenate([slots.running(increments), np.zeros((1, *increments.shape[1:]))])
