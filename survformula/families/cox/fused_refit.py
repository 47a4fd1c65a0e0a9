"""Cox refits for resampling, compiled as one call so that replicates on different threads overlap.

This second likelihood pays: on two cores, 1,000 bootstrap samples of 2,000 births take 0.8 s with it, and 6.9 s through
the general solver.

The likelihood and the symbols are those of `likelihood`. `_evaluate` takes these steps, each of which has a
counterpart there::

    step                     computes                            counterpart
    _tally_rows              w r, d, W, sum of w log r           PartialLikelihood.weighted_risk, Deaths
    sweeps.add_rows          D0, D1                              PartialLikelihood.slot_sums
    _risk_set_sums           S0, S1                              RiskSets.sums
    reduce_slots             sum of (W / d) log(S0 - f D0)       the same kernel
    _multiply_by_row_cumhaz    w e = w r H                         row_cumhaz
    _gradient                sum of w (event - e) x              assemble
    _gram                    X' diag(w e) X                      PartialLikelihood.gram
    _subtract_mean_products  sum of (W / d) m(l) m(l)'           SlotTerms.mean_products

The gradient is in its martingale form, which is the same because the sum of ``w e x`` over the rows is that of
``(W / d) m(l)`` over the slots [1]_.

Newton steps ``b <- b + information^-1 gradient`` from the whole sample's estimate settle an ordinary replicate, and
one in which a level has no events, where the likelihood is monotone [2]_. Anything else, such as a lost reference
level, goes to the general solver.

References
----------
.. [1] Therneau, T. M., Grambsch, P. M. and Fleming, T. R. (1990). Martingale-based residuals for survival models.
   Biometrika, 77, 147-160.
.. [2] Bryson, M. C. and Johnson, M. E. (1981). The incidence of monotone likelihood in the Cox model.
   Technometrics, 23, 381-383.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.numerics import sweeps
from survformula.numerics.coded import dense
from survformula.numerics.jit import inlined, kernel
from survformula.numerics.newton import Estimate, Point
from survformula.numerics.risksets import MOST_CANCELLATION

from .likelihood import A0, A1, B0, B1, B2, INVERSE_S0, N_TERMS, CoxRows, reduce_slots

_MOST_STEPS = 12
# The size of a step is the most that one coefficient's change moves a linear predictor.
_LONGEST_STEP = 2.0
_LAST_STEP = 1e-5  # the error after it is about its square
_LEAST_PIVOT = 1e-7  # as a share of the magnitude; nearer to collinearity, the general solver decides
_MOST_DRAWN = 0.8  # as a share of the rows
_ROWS_PER_BLOCK = 512


class _Rows(NamedTuple):
    """`CoxRows` and its `RiskSets`, in a form that a kernel accepts."""

    X: Array
    offset: Array
    weight: Array  # w
    frequency: Array  # `CoxRows.count`
    entry: Array
    exit: Array
    death_slot: Array
    center: Array
    first: Array  # for each slot, the first slot of its stratum


class FusedLikelihood:
    """`PartialLikelihood` in one compiled call. Where late entry would cost digits, its value is NaN."""

    def __init__(self, rows: CoxRows, efron: bool) -> None:
        self._efron = efron
        sets = rows.risksets
        by_row = [dense(rows.X), rows.offset, rows.weight, rows.count, sets.entry, sets.exit, sets.death_slot]
        drawn = np.flatnonzero(rows.count)
        if len(drawn) < _MOST_DRAWN * len(sets):  # to skip rows at random, in every pass, costs more than a copy
            by_row = [each.take(drawn, axis=0) for each in by_row]
        self._rows = _Rows._make([*by_row, rows.center, sets.slots.first])

    def __call__(self, beta: Array) -> Point:
        """Return the log-likelihood, gradient and information at ``beta``."""
        _, point = _newton(self._rows, self._efron, beta, reach=beta, most_steps=0)  # only a step reads the reach
        return point

    def settle(self, start: Array, reach: Array) -> Array | None:
        """Return the maximum if plain Newton steps find it."""
        beta = start.copy()
        converged, _ = _newton(self._rows, self._efron, beta, reach, _MOST_STEPS)
        return beta if converged else None


class FusedRefit:
    """Settles the replicates that plain Newton steps can.

    Call a column whose least value is zero a *level*, and the rows where it is positive its *members*. If no member
    has an event, the likelihood rises as the coefficient falls, so the estimate is minus infinity. At that limit the
    members have ``r = 0``, so the other estimates are those of the other rows, and no solver need walk there.
    """

    def __init__(self, rows: CoxRows, efron: bool, full: Estimate, reach: Array) -> None:
        self._efron = efron
        self._full = full
        self._reach = reach
        self._events = np.flatnonzero(rows.risksets.event)
        self._levels = np.flatnonzero(full.estimable & (dense(rows.X).min(axis=0) == 0))
        self._levels_at_events = dense(rows.X)[np.ix_(self._events, self._levels)]
        self._has_complete_start = bool(full.estimable.all() and not full.infinite.any())

    def __call__(self, rows: CoxRows) -> Array | None:
        """Return a replicate's estimates, or None to leave the replicate to the general solver."""
        total_at_events = rows.count[self._events] @ self._levels_at_events
        eventless = self._levels[total_at_events == 0]
        if self._has_complete_start and not len(eventless):
            return FusedLikelihood(rows, self._efron).settle(self._full.params, self._reach)
        return self._at_limit(rows, eventless)

    def _at_limit(self, rows: CoxRows, eventless: Array) -> Array | None:
        """Fit the other estimable columns to the rows that are in no ``eventless`` level.

        An eventless level gets minus infinity, or NaN if the replicate has none of its members.
        """
        free = self._full.estimable.copy()
        free[eventless] = False
        if not free.any() or self._full.infinite[free].any():  # nothing to fit, or nowhere to start
            return None
        is_member = (dense(rows.X)[:, eventless] > 0) & (rows.count > 0)[:, None]
        is_present = is_member.any(axis=0)
        if not np.array_equal(_must_diverge(rows, is_member), is_present):
            return None
        weight = rows.weight * ~is_member.any(axis=1)
        others = replace(rows, X=dense(rows.X).compress(free, axis=1), center=rows.center[free], weight=weight)
        beta = FusedLikelihood(others, self._efron).settle(self._full.params[free], self._reach[free])
        if beta is None:
            return None
        estimates = np.full(len(free), np.nan)
        estimates[free] = beta
        estimates[eventless[is_present]] = -np.inf
        return estimates


def _must_diverge(rows: CoxRows, is_member: Array) -> Array:
    """Say which eventless levels have a member that is at risk at an event, and is in no other such level.

    Only that level's coefficient can take such a row out of the risk set. ``is_member`` is rows x levels.
    """
    sets = rows.risksets
    in_one_level = np.flatnonzero(is_member.sum(axis=1) == 1)
    deaths_before = np.append(0, np.cumsum(sets.deaths(rows.count)))
    first, after_last = sets.span
    sees_a_death = deaths_before[after_last[in_one_level]] > deaths_before[first[in_one_level]]
    return is_member[in_one_level[sees_a_death]].sum(axis=0) > 0


@kernel
def _newton(rows: _Rows, efron: bool, beta: Array, reach: Array, most_steps: int) -> tuple[bool, Point]:
    """Take Newton steps on ``beta`` in place, and say whether they converged.

    The point is of use only with ``most_steps=0``, as a step overwrites it. One kernel does both jobs so that
    `_evaluate` is compiled once.

    This loop stays apart from `maximize`, which would return to Python, and so take the GIL, at every step. It needs
    none of that solver's safeguards, because it hands over whatever does not converge.
    """
    steps_left = most_steps
    while True:
        point = _evaluate(rows, efron, beta)
        if steps_left == 0 or not np.isfinite(point.loglik):
            return False, point
        factor = point.information
        if not sweeps.cholesky(factor, point.magnitude, _LEAST_PIVOT):
            return False, point
        step = point.gradient
        sweeps.cholesky_solve(factor, step)
        size = 0.0
        for j in range(len(beta)):
            size = max(size, abs(step[j]) * reach[j])
        for j in range(len(beta)):
            beta[j] += step[j] * min(1.0, _LONGEST_STEP / size)
        if size < _LAST_STEP:
            return True, point
        steps_left -= 1


@inlined
def _evaluate(rows: _Rows, efron: bool, beta: Array) -> Point:
    """Return the likelihood at ``beta``, by the steps in the module's table. Its value is NaN if digits were lost."""
    n_slots = len(rows.first)
    width = len(beta)

    by_row = np.empty(len(rows.X))  # log r, then w r, then w e
    sweeps.linear_predictor(rows.X, rows.center, beta, rows.offset, by_row)
    d = np.zeros(n_slots)
    W = np.zeros(n_slots)
    log_numerators = _tally_rows(rows, by_row, d, W)
    weighted_risk = by_row

    dying = np.zeros((n_slots, 1 + width))
    sweeps.add_rows(rows.death_slot, weighted_risk, rows.X, rows.center, dying)
    at_risk = np.zeros((n_slots, 1 + width))
    sums_are_accurate = _risk_set_sums(rows, weighted_risk, W, at_risk)

    tied = np.empty(n_slots, np.intp)
    for k in range(n_slots):
        tied[k] = k if efron and d[k] > 1 else -1  # here ``dying`` has a row for every slot
    terms = np.zeros((N_TERMS, n_slots))
    log_denominators = reduce_slots(at_risk, dying, d, W, tied, terms)

    cumhaz_is_accurate = _multiply_by_row_cumhaz(rows, terms, by_row)
    weighted_expected = by_row

    information = _gram(rows.X, rows.center, weighted_expected)
    gradient = _gradient(rows, weighted_expected)
    magnitude = np.empty(width)
    for j in range(width):
        magnitude[j] = information[j, j]
    _subtract_mean_products(at_risk, dying, terms, information)

    loglik = log_numerators - log_denominators if sums_are_accurate and cumhaz_is_accurate else np.nan
    return Point(loglik, gradient, information, magnitude)


@inlined
def _tally_rows(rows: _Rows, by_row: Array, d: Array, W: Array) -> float:
    """Turn ``log r`` into ``w r``, add each death to ``d`` and ``W``, and return the deaths' sum of ``w log r``."""
    log_numerators = 0.0
    for i in range(len(by_row)):
        log_r = by_row[i]
        w = rows.weight[i]
        k = rows.death_slot[i]
        if k >= 0:
            log_numerators += w * log_r
            d[k] += rows.frequency[i]
            W[k] += w
        by_row[i] = w * np.exp(log_r) if w > 0 else 0.0  # the risk of a row that is left out may overflow
    return log_numerators


@inlined
def _risk_set_sums(rows: _Rows, weighted_risk: Array, W: Array, out: Array) -> bool:
    """Write ``(S0, S1)`` to a zeroed ``out``, and say whether they kept their digits in every slot with deaths.

    Going back in time, a row is added at its exit and subtracted at its entry.
    """
    backward = np.bool_(True)  # a literal would compile `accumulate` a second time
    sweeps.add_rows(rows.exit, weighted_risk, rows.X, rows.center, out)
    gross = np.zeros((len(out), 1))  # S0 without the subtractions
    for k in range(len(out)):
        gross[k, 0] = out[k, 0]
    negated = np.empty(len(weighted_risk))
    for i in range(len(weighted_risk)):
        negated[i] = -weighted_risk[i]
    sweeps.add_rows(rows.entry, negated, rows.X, rows.center, out)
    sweeps.accumulate(out, rows.first, backward)
    sweeps.accumulate(gross, rows.first, backward)
    is_accurate = True
    for k in range(len(out)):
        S0 = out[k, 0]
        is_accurate &= W[k] == 0 or gross[k, 0] <= MOST_CANCELLATION * S0
    return is_accurate


@inlined
def _multiply_by_row_cumhaz(rows: _Rows, terms: Array, by_row: Array) -> bool:
    """Turn ``w r`` into ``w e = w r H``, and say whether every ``H`` kept its digits.

    With ``cumhaz`` the running sum of ``a0 / S0`` in a stratum, ``H = cumhaz[exit] - cumhaz[entry]``, less ``a1 / S0``
    in the slot of the row's own death.
    """
    n_slots = len(rows.first)
    cumhaz = np.zeros(n_slots + 1)  # slot -1 reads the last entry, which stays zero
    for k in range(n_slots):
        hazard = terms[A0, k] * terms[INVERSE_S0, k]
        cumhaz[k] = hazard + (cumhaz[k - 1] if rows.first[k] < k else 0.0)
    is_accurate = True
    for i in range(len(by_row)):
        before_entry = cumhaz[rows.entry[i]]
        while_at_risk = cumhaz[rows.exit[i]] - before_entry
        is_accurate &= while_at_risk == 0 or before_entry <= MOST_CANCELLATION * while_at_risk
        k = rows.death_slot[i]
        tie_correction = terms[A1, k] * terms[INVERSE_S0, k] if k >= 0 else 0.0
        by_row[i] *= while_at_risk - tie_correction
    return is_accurate


@inlined
def _gradient(rows: _Rows, weighted_expected: Array) -> Array:
    """Return the sum of ``w (event - e) x``."""
    X, center = rows.X, rows.center
    gradient = np.zeros(X.shape[1])
    for i in range(len(X)):
        event = rows.death_slot[i] >= 0
        residual = rows.weight[i] * event - weighted_expected[i]
        for j in range(X.shape[1]):
            gradient[j] += residual * (X[i, j] - center[j])
    return gradient


@inlined
def _gram(X: Array, center: Array, weight: Array) -> Array:
    """Return ``(X - center)' diag(weight) (X - center)``, from blocks of rows scaled by ``sqrt(weight)``."""
    width = X.shape[1]
    if width <= sweeps.NARROW:
        return sweeps.narrow_gram(X, center, weight)
    gram = np.zeros((width, width))
    buffer = np.empty((_ROWS_PER_BLOCK, width))
    for low in range(0, len(X), _ROWS_PER_BLOCK):
        high = low + _ROWS_PER_BLOCK
        n_filled = sweeps.scaled_rows(X[low:high], center, weight[low:high], buffer)
        block = buffer[:n_filled]
        part = np.dot(block.T, block)
        for j in range(width):
            for m in range(width):
                gram[j, m] += part[j, m]
    return gram


@inlined
def _subtract_mean_products(mean: Array, dying: Array, terms: Array, information: Array) -> None:
    """Subtract each slot's ``(b0 mean - b1 dying) mean' + (b2 dying - b1 mean) dying'``.

    That is its sum of ``(W / d) m(l) m(l)'``. After `reduce_slots`, ``mean`` holds ``S1 / S0`` from column 1 on, and
    ``dying`` holds ``D1 / S0`` in the tied slots.
    """
    width = len(information)
    for k in range(len(mean)):
        b0, b1, b2 = terms[B0, k], terms[B1, k], terms[B2, k]
        if not b0 > 0:  # no deaths under these weights
            continue
        for j in range(width):
            of_mean = b0 * mean[k, 1 + j]
            of_dying = 0.0
            if b1 > 0:  # a tied slot
                of_mean -= b1 * dying[k, 1 + j]
                of_dying = b2 * dying[k, 1 + j] - b1 * mean[k, 1 + j]
            for m in range(width):
                information[j, m] -= of_mean * mean[k, 1 + m] + of_dying * dying[k, 1 + m]
