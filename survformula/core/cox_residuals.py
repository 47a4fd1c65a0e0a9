"""Residuals of a Cox fit, under its own tie method and entry times. The symbols are those of `cox`."""

from functools import cached_property

import numpy as np

from .._typing import Array
from .cox import CoxRows, PartialLikelihood, SlotTerms, exposure
from .jit import kernel


class CoxState:
    """A Cox model at given coefficients. Its residuals are per subject, without the weights."""

    def __init__(self, rows: CoxRows, risk: Array, terms: SlotTerms) -> None:
        self.rows, self.risk, self.terms = rows, risk, terms

    @classmethod
    def at(cls, likelihood: PartialLikelihood, beta: Array) -> "CoxState":
        """Evaluate a likelihood's slots at ``beta``."""
        risk = np.exp(likelihood.rows.linear(beta))
        return cls(likelihood.rows, risk, likelihood.slot_terms(risk * likelihood.rows.weight))

    @cached_property
    def expected(self) -> Array:
        """Each row's expected number of events."""
        return self.risk * exposure(self.rows.risksets, self.terms.hazard, self.terms.relief)

    def schoenfeld(self) -> Array:
        """Return ``x - mean of m(l)`` for each row with an event."""
        rows, died = self.rows, np.flatnonzero(self.rows.risksets.event)
        out = rows.X[died]
        out -= rows.center
        out -= self.terms.event_means()[rows.risksets.exit[died]]
        return out

    def score(self) -> Array:
        """Return each row's integral of ``x - m(t)`` over its martingale residual."""
        rows, terms = self.rows, self.terms
        out = rows.risksets.totals(terms.hazard_gradient(), guide=terms.hazard)
        relief = terms.relief_gradient()[terms.tied]
        death_slot, tied = rows.risksets.death_slot, terms.deaths.tied
        _finish_scores(
            rows.X, rows.center, self.risk, self.expected, death_slot, terms.event_means(), tied, relief, out
        )
        return out


@kernel
def _finish_scores(
    X: Array,
    center: Array,
    risk: Array,
    expected: Array,
    death_slot: Array,
    event_means: Array,
    tied: Array,
    relief: Array,
    out: Array,
) -> None:
    for i in range(len(X)):
        for j in range(X.shape[1]):
            out[i, j] = risk[i] * out[i, j] - expected[i] * (X[i, j] - center[j])
        k = death_slot[i]
        if k >= 0:
            for j in range(X.shape[1]):
                out[i, j] += X[i, j] - center[j] - event_means[k, j]
            if tied[k] >= 0:
                for j in range(X.shape[1]):
                    out[i, j] -= risk[i] * relief[tied[k], j]
