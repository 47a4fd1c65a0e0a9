"""Residuals of a Cox fit, under its own tie method and entry times.

The symbols are those of `likelihood`. Let ``mbar`` be the mean of ``m(l)`` in the slot of a row's death, and ``u``
minus the gradient of its cumulative hazard ``H``. Schoenfeld's residuals [1]_ and those from martingales [2]_ are::

    Schoenfeld = x - mbar                       for a row with an event
    martingale = event - e
    score      = event (x - mbar) - e x + r u

where::

    u = sum over the row's slots and l of (W / d) m(l) / (S0 - f D0)
        -  sum over l of (W / d) f m(l) / (S0 - f D0) in the slot of its own death

The weighted sum of the score residuals is the gradient of the log-likelihood.

References
----------
.. [1] Schoenfeld, D. (1982). Partial residuals for the proportional hazards regression model. Biometrika, 69, 239-241.
.. [2] Therneau, T. M., Grambsch, P. M. and Fleming, T. R. (1990). Martingale-based residuals for survival models.
   Biometrika, 77, 147-160.
"""

from collections.abc import Callable, Iterator
from copy import copy
from functools import reduce

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.inference.influence import RowInfluence
from survformula.numerics.coded import dense, side_by_side
from survformula.numerics.concordance import Pairs, count_pairs
from survformula.numerics.jit import kernel
from survformula.numerics.linalg import group_sums, membership, scores_by

from .likelihood import CoxRows, PartialLikelihood, SlotTerms, row_cumhaz
from .tiers import Tiers
from .time_transform import Expansion


class CoxState:
    """A Cox model at given coefficients. Its residuals are per subject, without the weights.

    With ``tiers``, the risks and the terms are the narrowed ones, which give the same residuals.
    """

    def __init__(self, rows: CoxRows, risk: Array, terms: SlotTerms, tiers: Tiers | None = None) -> None:
        self.tiers = tiers
        self.rows = rows
        self.risk = risk  # r
        self.terms = terms

    @classmethod
    def at(cls, likelihood: PartialLikelihood, beta: Array) -> "CoxState":
        """Evaluate a likelihood's slots at ``beta``."""
        log_r = likelihood.rows.linear(beta)
        tiers = Tiers.of(log_r)
        risk = np.exp(log_r if tiers is None else tiers.narrowed(log_r))
        return cls(likelihood.rows, risk, likelihood.slot_terms(risk * likelihood.rows.weight), tiers)

    @classmethod
    def in_tiers(cls, likelihood: PartialLikelihood, beta: Array) -> "CoxState":
        """Return the state at ``beta`` with covariates measured within tiers, so that moments keep their digits."""
        state = cls.at(likelihood, beta)
        if state.tiers is None:
            return state
        return cls.at(likelihood.of_rows(likelihood.rows.within(state.tiers, beta)), np.zeros(len(beta)))

    @cached_property
    def expected(self) -> Array:
        """Each row's expected number of events, ``e = r H``."""
        return self.risk * row_cumhaz(self.rows.risksets, self.terms.hazard, self.terms.tie_correction)

    def baseline_terms(self) -> tuple[SlotTerms, float]:
        """Return the terms with no gap narrowed, and the log risk of the subject whose hazard they give."""
        if (tiers := self.tiers) is None:
            return self.terms, 0.0
        shift = float(tiers.excess[tiers.main])
        excess = (tiers.excess - shift)[tiers.of_row, None]
        S0, S1 = self.rows.risksets.sums(self.risk * self.rows.weight, excess, np.zeros(1)).T
        terms = copy(self.terms)
        terms.inverse_s0 = terms.inverse_s0 * np.exp(-S1 / S0)  # the mean excess is that of the highest tier at risk
        return terms, shift

    def schoenfeld(self) -> Array:
        """Return ``x - mbar`` for each row with an event."""
        rows = self.rows
        died = np.flatnonzero(rows.risksets.event)
        out = dense(rows.X[died])
        out -= rows.center
        out -= self.terms.event_means()[rows.risksets.exit[died]]
        return out

    def score(self) -> Array:
        """Return each row's ``event (x - mbar) - e x + r u``."""
        rows = self.rows
        terms = self.terms
        out = rows.risksets.totals(terms.hazard_gradient(), guide=terms.hazard)
        _finish_scores(
            X=dense(rows.X),
            center=rows.center,
            r=self.risk,
            e=self.expected,
            death_slot=rows.risksets.death_slot,
            tied=terms.deaths.tied,
            tie_correction_gradient=terms.tie_correction_gradient()[terms.tied],
            mbar=terms.event_means(),
            out=out,
        )
        return out

    def influence(self, covariance: Array) -> RowInfluence:
        """Return the score residuals times a covariance.

        For a coded design they stay a product: a row takes its own ``x``, and a few rows of the slots' tables.
        """
        rows, terms, sets = self.rows, self.terms, self.rows.risksets
        if isinstance(rows.X, np.ndarray) or (at_risk := sets.totals_as_product(self.risk, terms.hazard)) is None:
            return RowInfluence(self.score(), covariance)
        n_rows, n_slots = len(sets), len(sets.slots)
        parts = [
            (scores_by(np.arange(n_rows), n_rows, sets.event - self.expected, rows.X, rows.center), covariance),
            (at_risk, sets.slots.running(terms.hazard_gradient()) @ covariance),
            (membership(sets.death_slot, n_slots, -np.ones(n_rows)).T, terms.event_means() @ covariance),
            (membership(sets.death_slot, n_slots, -self.risk).T, terms.tie_correction_gradient() @ covariance),
        ]
        return RowInfluence(side_by_side([own for own, _ in parts]), np.vstack([table for _, table in parts]))


@kernel
def _finish_scores(
    X: Array,
    center: Array,
    r: Array,
    e: Array,
    death_slot: Array,
    tied: Array,
    tie_correction_gradient: Array,
    mbar: Array,
    out: Array,
) -> None:
    """Turn the first sum of ``u``, in ``out``, into the score residuals.

    The second sum of ``u`` in a tied slot ``k`` is row ``tied[k]`` of ``tie_correction_gradient``.
    """
    for i in range(len(X)):
        for j in range(X.shape[1]):
            out[i, j] = r[i] * out[i, j] - e[i] * (X[i, j] - center[j])
        k = death_slot[i]
        if k >= 0:
            for j in range(X.shape[1]):
                out[i, j] += X[i, j] - center[j] - mbar[k, j]
            if tied[k] >= 0:
                for j in range(X.shape[1]):
                    out[i, j] -= r[i] * tie_correction_gradient[tied[k], j]


class ExpandedState:
    """The residuals of `CoxState` for a model with ``tt()`` terms, summed from its batches of risk sets."""

    def __init__(self, expansion: Expansion, efron: bool, beta: Array) -> None:
        self.rows = expansion.rows
        self._expansion = expansion
        self._efron = efron
        self._beta = beta

    def _states(self) -> Iterator[tuple[CoxState, Array]]:
        """Yield each batch's state, and the original row of each of its entries."""
        for batch in self._expansion:
            yield CoxState.at(PartialLikelihood(batch.rows, self._efron), self._beta), batch.owner

    def _by_row(self, residual: Callable[[CoxState], Array]) -> Array:
        """Return each original row's sum of a residual over its entries in all batches."""
        n_rows = len(self.rows.X)
        return reduce(np.add, (group_sums(residual(state), owner, n_rows) for state, owner in self._states()))

    @cached_property
    def expected(self) -> Array:
        """Each row's expected number of events, summed over its risk sets."""
        return self._by_row(lambda state: state.expected)

    def score(self) -> Array:
        """Return each row's score residual, summed over its risk sets."""
        return self._by_row(CoxState.score)

    def influence(self, covariance: Array) -> RowInfluence:
        """Return the score residuals times a covariance."""
        return RowInfluence(self.score(), covariance)

    def schoenfeld(self) -> Array:
        """Return ``x - mbar`` for each row with an event, with ``x`` taken at the time of that event."""
        out = np.zeros(self.rows.X.shape)
        for state, owner in self._states():
            out[owner[state.rows.risksets.event]] = state.schoenfeld()
        return out[self.rows.risksets.event]

    def pairs(self) -> Pairs:
        """Count the concordant pairs, with each pair's risks taken at the time of its death."""
        n_rows = len(self.rows.X)
        total = Pairs(0.0, 0.0, np.zeros(n_rows), np.zeros(n_rows))
        for batch in self._expansion:
            part = count_pairs(batch.rows.risksets, batch.rows.linear(self._beta), batch.rows.weight)
            total = Pairs(
                concordant=total.concordant + part.concordant,
                comparable=total.comparable + part.comparable,
                row_concordant=total.row_concordant + group_sums(part.row_concordant, batch.owner, n_rows),
                row_comparable=total.row_comparable + group_sums(part.row_comparable, batch.owner, n_rows),
            )
        return total
