"""Tests of the time-varying coefficients of an additive model, and of its proportional ones.

A weighted test refers ``z = sum of K dB / se`` to the normal law. The others compare a statistic of a whole curve with
its values when each unit's influence is multiplied by a standard normal draw.

References
----------
Martinussen, T. and Scheike, T. H. (2006). *Dynamic Regression Models for Survival Data*. Springer.

Test statistics of a whole cumulative coefficient, for many draws of its increments at once.

With the weight ``K`` in each slot, and all sums over slots::

    B(t) = sum up to t of dB
    Z(t) = sum up to t of K dB  -  share(t) * sum over all slots of K dB

    no effect:                             max over t of |scale(t) B(t)|
    constant effect, Kolmogorov-Smirnov:   max over t of |Z(t)|
    constant effect, Cramer-von Mises:     sum over t of step(t) Z(t)^2

``share(t)`` is the part of the total that a constant effect would have reached by ``t``. With ``K = 1`` and
``share = t / end``, ``Z(t) = B(t) - B(end) t / end``.

References
----------
Martinussen, T. and Scheike, T. H. (2006). *Dynamic Regression Models for Survival Data*. Springer.
"""

from typing import NamedTuple

import numpy as np

from survformula._typing import Array, Seed
from survformula.inference.multipliers import band_shape, simulated_pvalue
from survformula.numerics.jit import kernel
from survformula.numerics.linalg import running_sums
from survformula.numerics.product_limit import ProductLimit, ratio

from .cumulative import CumulativeTable, CurveErrors
from .estimates import Unshifted
from .fit import ScoreInfluence

STATA_WEIGHTS = ("unit", "at_risk", "km", "km_se")
WEIGHTS = ("aalen", *STATA_WEIGHTS)
_SUMS_OF_WEIGHTS = ("aalen", "at_risk")
ZERO_SUP, CONSTANT_SUP, CONSTANT_CVM = range(3)  # of ``out``
_PROCESS_STATISTICS = {"zero_sup": ZERO_SUP, "constant_sup": CONSTANT_SUP, "constant_cvm": CONSTANT_CVM}


class WeightedTest(NamedTuple):
    """The sum of ``K dB`` for each time-varying column, and its standard error; NaN where there is no test."""

    statistic: Array
    se: Array


def weighted_test(errors: CurveErrors, weights: str) -> WeightedTest:
    """Return the test under one of the `WEIGHTS`."""
    errors = errors.for_tests()
    solution = errors.fit.solution
    K = _weights(errors, weights)
    if weights in _SUMS_OF_WEIGHTS:  # as in R, they grow with the sampling weights that were given
        K = K * errors.fit.spec.inputs.facts.mean_weight
    statistic = np.sum(K * solution.increments, axis=0)
    se = errors.errors_of_sums(K)
    is_testable = solution.state.varying & (se > 0)
    return WeightedTest(np.where(is_testable, statistic, np.nan), np.where(is_testable, se, np.nan))


def _weights(errors: CurveErrors, name: str) -> Array:
    """Return ``K`` for each slot and column."""
    solution = errors.fit.solution
    ones = np.ones(solution.increments.shape)
    if name == "unit":
        return ones
    if name == "at_risk":
        return ones * solution.rows.total_at_risk[:, None]
    inverse_diagonal = np.einsum("kja,ja->kj", solution.maps, solution.Tx)  # of X'X in the user's own columns
    if name == "aalen":
        return ratio(1.0, inverse_diagonal)
    survival = ProductLimit.of(solution.rows.risksets, solution.rows.weight).survival_before[:, None]
    if name == "km":
        return survival * ones
    squares = errors.increment_variance()
    # An increment that is zero but for rounding must not be given a sign.
    is_real = squares > 1e-18 * inverse_diagonal
    return survival * ratio(1.0, np.sqrt(np.where(is_real, squares, 0.0)))


def process_tests(errors: CurveErrors, reps: int, seed: Seed, weighted: bool) -> dict[str, Array]:
    """Return each test statistic of the whole curves, followed by its p-value."""
    errors = errors.for_tests()
    table = errors.table()
    solution = errors.fit.solution
    at = errors.event_slots()
    statistics = (_weighted_statistics if weighted else _plain_statistics)(solution, at, table)
    observed = statistics(solution.increments[:, :, None].copy())[:, :, 0]
    draws = errors.draws(statistics, reps, seed)
    pvalues = simulated_pvalue(observed, draws) + errors.fit.curves_without_variance
    columns = {}
    for name, k in _PROCESS_STATISTICS.items():
        columns[name] = np.where(solution.state.varying, observed[k], np.nan)
        columns[f"{name}_pvalue"] = np.where(solution.state.varying, pvalues[k], np.nan)
    return columns


class _Statistics:
    """The three statistics of slots x columns x draws of increments. The module gives the symbols."""

    def __init__(self, K: Array, at: Array, scale: Array, share: Array, clock: Array) -> None:
        """The steps of the integral are those of the ``clock``, at the slots ``at``."""
        self._K = np.ascontiguousarray(K)
        self._at = at
        self._reading = np.array([scale, share, np.diff(clock, axis=0, prepend=0)])

    def __call__(self, increments: Array) -> Array:
        sums, out = np.zeros((2, len(_PROCESS_STATISTICS), *increments.shape[1:]))
        add_statistics(increments, self._K, self._at, self._reading, sums, out)
        return out


def _weighted_statistics(solution: Unshifted, at: Array, table: CumulativeTable) -> _Statistics:
    """Weight by the number at risk, scale by `band_shape`, and measure time as a share of all person-time."""
    K = solution.average_weights
    K = K * ratio(1.0, np.sqrt(np.sum(K[at] ** 2 * table.increment_variance, axis=0)))
    lived = solution.of_own_stratum(solution.person_time).cumsum(axis=0)
    share = ratio(lived[:-1], np.broadcast_to(lived[-1], K.shape))[at]
    scale = ratio(1.0, band_shape(np.nan_to_num(table.se) ** 2, table.n_event))
    return _Statistics(K, at, scale, share, clock=share)


def _plain_statistics(solution: Unshifted, at: Array, table: CumulativeTable) -> _Statistics:
    """Give every slot up to the last event the same weight, and scale by the standard error, as R's timereg does."""
    K = np.ones(solution.increments.shape)
    K[at[-1] + 1 :] = 0
    time = (K * solution.state.gaps.cumsum()[:, None])[at]
    share = ratio(time, np.broadcast_to(time[-1], time.shape))
    return _Statistics(K, at, ratio(1.0, np.nan_to_num(table.se)), share, clock=time)


def proportionality_test(errors: CurveErrors, reps: int, seed: Seed) -> dict[str, Array]:
    """Return the supremum of each score process ``U(t)``, and its p-value.

    ``theta`` was estimated so that ``U(end) = 0``, so each draw is ``U(t) - J(t) J^-1 U(end)``.
    """
    solution = errors.fit.solution
    state = solution.state
    U = np.einsum("kja,ka->kj", state.score_maps, solution.rows.death_sums).cumsum(axis=0)
    observed = np.abs(U).max(axis=0)
    J_inverse = solution.fit.fixed.covariance
    share = state.rate_derivative(state.score_maps).cumsum(axis=0) @ J_inverse

    def largest(increments: Array) -> Array:
        drawn = running_sums(increments)
        return np.abs(drawn - share @ drawn[-1]).max(axis=0)

    draws = errors.draws(largest, reps, seed, ScoreInfluence)
    return {"sup": observed, "pvalue": simulated_pvalue(observed, draws)}


SCALE, SHARE, STEP = range(3)  # the first axis of ``reading``
_TOTAL, _CURVE, _WEIGHTED_CURVE = range(3)  # of ``sums``


@kernel
def add_statistics(increments: Array, weights: Array, at: Array, reading: Array, sums: Array, out: Array) -> None:
    """Write the three statistics of each column and draw.

    ``increments`` has ``dB`` as slots x columns x draws, and ``weights`` has ``K``. The times ``t`` are the slots
    ``at``, and ``reading`` has the scale, share and step at each of them, for each column. ``out`` and the working
    space ``sums`` are 3 x columns x draws, and start at zero.
    """
    total = sums[_TOTAL]
    B = sums[_CURVE]
    weighted_B = sums[_WEIGHTED_CURVE]
    n_slots, n_columns, n_draws = increments.shape
    for k in range(n_slots):
        for j in range(n_columns):
            K = weights[k, j]
            for draw in range(n_draws):
                total[j, draw] += K * increments[k, j, draw]
    for t in range(len(at)):
        first_new_slot = at[t - 1] + 1 if t > 0 else 0
        for j in range(n_columns):
            for k in range(first_new_slot, at[t] + 1):
                K = weights[k, j]
                for draw in range(n_draws):
                    B[j, draw] += increments[k, j, draw]
                    weighted_B[j, draw] += K * increments[k, j, draw]
            scale = reading[SCALE, t, j]
            share = reading[SHARE, t, j]
            step = reading[STEP, t, j]
            for draw in range(n_draws):
                out[ZERO_SUP, j, draw] = max(out[ZERO_SUP, j, draw], abs(scale * B[j, draw]))
            for draw in range(n_draws):
                Z = weighted_B[j, draw] - share * total[j, draw]
                out[CONSTANT_SUP, j, draw] = max(out[CONSTANT_SUP, j, draw], abs(Z))
                out[CONSTANT_CVM, j, draw] += step * Z * Z
