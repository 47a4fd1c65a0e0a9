"""The discrete (conditional logistic) partial likelihood [1]_.

A slot with ``d`` deaths adds the sum of their ``log r``, less ``log e``. Its denominator ``e`` is the sum over all
``d``-subsets of the risk set of the product of their risks: the coefficient of ``z^d`` in ``prod(1 + r z)``. Choose
``t`` so that independent trials with probabilities ``p = t r / (1 + t r)`` have about ``d`` successes on average.
Their number ``N`` is Poisson-binomial, and a discrete Fourier transform gives its distribution [2]_::

    e        = t^-d  prod(1 + t r)  P(N = d)
    T(z)     = z^-d  prod(1 - p + p z)
    P(N = d) = (1 / M) sum of T(z) over the M-th roots of unity z

The last holds up to the probability that ``N`` is ``M`` away from ``d``. ``M`` puts that below rounding error [3]_,
and at most a few dozen roots matter however many deaths are tied. Every factor lies in the unit disc, so nothing can
overflow. As ``e`` does not depend on ``t``, its derivatives are taken with ``t`` fixed. Let ``E`` be the average
over the roots with weights ``T(z)``, and let the sums be over the risk set::

    q(z)               = p z / (1 - p + p z)
    G(z)               = sum of q x
    gradient of log e  = E[G]
    Hessian of log e   = sum of E[q (1 - q)] x x'  +  E[(G - E[G]) (G - E[G])']

A row stands in every sum and product as often as its frequency says.

References
----------
.. [1] Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical Society B, 34, 187-220.
.. [2] Hong, Y. (2013). On computing the distribution function for the Poisson binomial distribution. Computational
   Statistics and Data Analysis, 59, 41-51.
.. [3] Bennett, G. (1962). Probability inequalities for the sum of independent random variables. Journal of the
   American Statistical Association, 57, 33-45.
"""

from typing import NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.numerics.coded import entries
from survformula.numerics.jit import helper, inlined, kernel
from survformula.numerics.linalg import weighted_gram
from survformula.numerics.newton import Point

from .likelihood import CoxRows, Deaths, SlotTerms, TieredLikelihood, assemble

_LOG_NEGLIGIBLE = 38.0  # exp(-38) is below rounding error
_LARGEST_FACTOR = 1e100
_MOST_TILT_STEPS = 2000
_MOST_TILT_GROWTH = 1e8  # of t in one step
_TILT_TOLERANCE = 0.1  # how far the mean of N may stay below d


class _TiedSlots(NamedTuple):
    """The slots with several deaths. The risk set of number ``s`` is among the rows ``by_exit[begin[s]:end[s]]``."""

    slot: Array
    d: Array
    begin: Array
    end: Array
    by_exit: Array


class _Rows(NamedTuple):
    """What the kernel reads of each row."""

    r: Array
    frequency: Array
    entry: Array
    values: Array  # see `coded.entries`
    columns: Array
    center: Array


class _Derivatives(NamedTuple):
    """The parts of the derivatives of ``log e``, to which each tied slot adds."""

    gradient: Array  # E[G]
    covariance: Array  # the lower triangle of E[(G - E[G]) (G - E[G])']
    row_weight: Array  # frequency times E[q (1 - q)]


class DiscreteLikelihood(TieredLikelihood):
    """The log-likelihood as a function of the coefficients. A slot with one death is Breslow's."""

    def __init__(self, rows: CoxRows) -> None:
        self.rows = rows = rows.with_zeros_kept()
        sets = rows.risksets
        d = sets.deaths(rows.count)
        self._single = Deaths.of(d, np.where(d == 1, 1.0, 0.0), efron=False)
        self._death_totals = rows.death_totals()
        # The candidates for a slot are the rows of its stratum that leave in it or later.
        tied = np.flatnonzero(d > 1)
        by_exit = np.argsort(sets.exit, kind="stable")
        stratum_end = np.searchsorted(sets.slots.first, sets.slots.first[tied], side="right")
        begin, end = np.searchsorted(sets.exit[by_exit], np.stack([tied, stratum_end]))
        self._tied = _TiedSlots(tied, d[tied], begin, end, by_exit)

    def of_rows(self, rows: CoxRows) -> "DiscreteLikelihood":
        """Return the tiered likelihood of other covariates."""
        return DiscreteLikelihood(rows)

    def evaluate(self, beta: Array, log_r: Array) -> Point:
        """Return the point at ``beta`` from its log risks as they are, which may be overwritten."""
        rows = self.rows
        sets = rows.risksets
        width = len(beta)
        r = np.exp(log_r)
        at_risk = sets.sums(r * rows.count, rows.X, rows.center)
        single = SlotTerms(at_risk, np.empty((0, 1 + width)), self._single)

        # Both kinds of slot add a weighted sum of x x' to the information, so they share one weight for each row.
        row_weight = r * rows.count * sets.totals(single.hazard)
        tied = _Derivatives(np.zeros(width), np.zeros((width, width)), row_weight)
        log_e = _log_denominators(
            self._tied, _Rows(r, rows.count, sets.entry, *entries(rows.X, rows.center), rows.center), tied
        )
        gram = weighted_gram(rows.X, rows.center, row_weight)

        rest = assemble(beta, self._death_totals, single, gram)
        return Point(
            loglik=rest.loglik - log_e,
            gradient=rest.gradient - tied.gradient,
            information=rest.information + tied.covariance + np.tril(tied.covariance, -1).T,
            magnitude=np.abs(gram.diagonal()) + np.abs(tied.covariance.diagonal()),
        )


@kernel
def _log_denominators(tied: _TiedSlots, rows: _Rows, out: _Derivatives) -> float:
    """Return the sum of ``log e`` over the tied slots, and add its derivatives to ``out``."""
    by_exit = tied.by_exit
    entry = rows.entry
    frequency = rows.frequency
    members = np.empty(len(by_exit), np.intp)
    p = np.empty(len(by_exit))
    log_e = 0.0
    for s in range(len(tied.slot)):
        k = tied.slot[s]
        size = 0
        for position in range(tied.begin[s], tied.end[s]):
            i = by_exit[position]
            if entry[i] < k and frequency[i] > 0:
                members[size] = i
                size += 1
        risk_set = members[:size]
        log_scale, variance = _tilt(risk_set, rows.r, frequency, tied.d[s], p)
        if not np.isfinite(log_scale):
            return np.nan
        log_e += log_scale + _log_probability(risk_set, rows, p, tied.d[s], variance, out)
    return log_e


@inlined
def _tilt(risk_set: Array, r: Array, frequency: Array, d: float, p: Array) -> tuple[float, float]:
    """Choose ``t`` and write each member's ``p``. Return ``log(t^-d prod(1 + t r))``, and the variance of ``N``."""
    total_risk = 0.0
    n_at_risk = 0.0
    for i in risk_set:
        total_risk += frequency[i] * r[i]
        n_at_risk += frequency[i]
    log_product = 0.0
    if n_at_risk == d:  # everyone dies: t is infinite, and e = prod(r)
        for member, i in enumerate(risk_set):
            p[member] = 1.0
            log_product += frequency[i] * np.log(r[i])
        return log_product, 0.0

    # Newton's method for the root of mean(t) = d, where mean' = variance / t. The mean is concave in t, so the steps
    # rise to the root. It is a rough scalar root inside a kernel, which is no job for `maximize`.
    t = d / total_risk
    variance = 0.0
    for _ in range(_MOST_TILT_STEPS):
        mean = 0.0
        variance = 0.0
        for member, i in enumerate(risk_set):
            p_i = t * r[i] / (1 + t * r[i])
            p[member] = p_i
            mean += frequency[i] * p_i
            variance += frequency[i] * p_i * (1 - p_i)
        if not d - mean > _TILT_TOLERANCE:
            break
        t *= 1 + min((d - mean) / variance, _MOST_TILT_GROWTH)
    product = 1.0  # so that one logarithm serves many rows
    for i in risk_set:
        if frequency[i] == 1 and max(product, t * r[i]) < _LARGEST_FACTOR:
            product *= 1 + t * r[i]
        else:
            log_product += np.log(product) + frequency[i] * np.log1p(t * r[i])
            product = 1.0
    return log_product + np.log(product) - d * np.log(t), variance


@inlined
def _count_roots(variance: float) -> tuple[int, int]:
    """Return ``M``, and how many of its roots, from ``z = 1`` into the upper half plane, matter.

    With ``v`` the variance of ``N``, Bennett's inequality bounds the probability of a deviation ``s = M - 1`` by
    ``exp(s - (v + s) log(1 + s / v))``. ``M`` is odd, which keeps ``1 - p + p z`` away from zero. At the root with
    angle ``a``, ``|T| <= exp(-v (1 - cos a))``.
    """
    v = variance + 1e-12
    M = 2 * int(4 * np.sqrt(variance)) + 3
    while (v + M - 1) * np.log1p((M - 1) / v) - M + 1 < _LOG_NEGLIGIBLE:
        M += 2
    n_used = 1
    while 2 * n_used < M and variance * (1 - np.cos(2 * np.pi * n_used / M)) < _LOG_NEGLIGIBLE:
        n_used += 1
    return M, n_used


@inlined
def _log_probability(risk_set: Array, rows: _Rows, p: Array, d: float, variance: float, out: _Derivatives) -> float:
    """Return ``log P(N = d)``, and add the derivatives of the slot's ``log e`` to ``out``.

    A root above the real axis stands for its conjugate too, so its ``T`` is doubled, and sums take the real part.
    ``q`` and ``G`` hold their real parts at the roots and then their imaginary parts, so that the loops vectorise.
    """
    M, n_used = _count_roots(variance)
    cos = np.empty(n_used)
    sin = np.empty(n_used)
    T = np.empty(n_used, np.complex128)
    for m in range(n_used):
        angle = 2 * np.pi * m / M
        cos[m] = np.cos(angle)
        sin[m] = np.sin(angle)
        angle_of_power = 2 * np.pi * ((m * d) % M) / M  # of z^d
        copies = 2 if m > 0 else 1
        T[m] = complex(np.cos(angle_of_power), -np.sin(angle_of_power)) * copies

    q = np.empty(2 * n_used)
    G = np.zeros((len(rows.center), 2 * n_used))
    _add_members(risk_set, rows, p, cos, sin, q, T, G)
    total = 0.0
    for m in range(n_used):
        total += T[m].real
    for m in range(n_used):
        T[m] *= 1 / total  # now the weights of E

    _add_row_weights(risk_set, rows.frequency, p, cos, sin, T, out.row_weight)
    _add_moments(T, G, out.gradient, out.covariance)
    return np.log(total / M)


@helper
def _q(p: float, cos: float, sin: float) -> tuple[float, float]:
    """Return the two parts of ``q = p (p + (1 - p) z) / |1 - p + p z|^2``, at the root ``z = cos + i sin``."""
    real = 1 - p + p * cos
    imaginary = p * sin
    scale = p / (real * real + imaginary * imaginary)
    return scale * (p + (1 - p) * cos), scale * (1 - p) * sin


@inlined
def _add_members(risk_set: Array, rows: _Rows, p: Array, cos: Array, sin: Array, q: Array, T: Array, G: Array) -> None:
    """Multiply ``T`` by each member's ``1 - p + p z``, and add its ``q x`` to ``G``. ``q`` is working space."""
    values, columns, center = rows.values, rows.columns, rows.center
    frequency = rows.frequency
    real, imaginary = np.ones(len(T)), np.zeros(len(T))  # of the product over the rows that stand once
    for member, i in enumerate(risk_set):
        p_i, count = p[member], int(frequency[i])
        once = p_i if count == 1 else 0.0
        for m in range(len(T)):
            q[m], q[np.uintp(len(T) + m)] = _q(p_i, cos[m], sin[m])
            a, b = 1 - once + once * cos[m], once * sin[m]
            real[m], imaginary[m] = real[m] * a - imaginary[m] * b, real[m] * b + imaginary[m] * a
        for m in range(len(T) if count > 1 else 0):
            factor, power = complex(1 - p_i + p_i * cos[m], p_i * sin[m]), count
            while power > 1:  # by repeated squaring
                T[m] *= factor if power & 1 else 1.0
                factor *= factor
                power >>= 1
            T[m] *= factor
        own = i if len(columns) > 1 else 0
        for entry in range(values.shape[1]):
            j = np.uintp(columns[own, entry])
            x = frequency[i] * (values[i, entry] - center[j])
            for m in range(len(q) if x != 0 else 0):
                G[j, m] += x * q[m]
    for m in range(len(T)):
        T[m] *= complex(real[m], imaginary[m])


@inlined
def _add_row_weights(
    risk_set: Array, frequency: Array, p: Array, cos: Array, sin: Array, T: Array, row_weight: Array
) -> None:
    """Add frequency times ``E[q (1 - q)]`` to each member's weight. ``T`` sums to 1."""
    mean = np.zeros(len(risk_set))
    for m in range(len(T)):  # with the members inside, the loop is long and vectorises
        T_m, cos_m, sin_m = T[m], cos[m], sin[m]
        for member in range(len(mean)):
            q = complex(*_q(p[member], cos_m, sin_m))
            mean[member] += (T_m * q * (1 - q)).real
    for member, i in enumerate(risk_set):
        row_weight[i] += frequency[i] * mean[member]


@inlined
def _add_moments(T: Array, G: Array, gradient: Array, covariance: Array) -> None:
    """Add ``E[G]``, and the lower triangle of ``E[(G - E[G]) (G - E[G])']``.

    ``T`` sums to 1, and ``G`` is centred in place.
    """
    n_used = len(T)
    for j in range(len(G)):
        mean = 0.0
        for m in range(n_used):
            mean += (T[m] * complex(G[j, m], G[j, n_used + m])).real
        gradient[j] += mean
        for m in range(n_used):
            G[j, m] -= mean
    weighted = np.empty(2 * n_used)
    for j in range(len(G)):
        for m in range(n_used):
            product = T[m] * complex(G[j, m], G[j, n_used + m])
            weighted[m], weighted[n_used + m] = product.real, -product.imag
        for k in range(j + 1):
            total = 0.0
            for m in range(2 * n_used):
                total += weighted[m] * G[k, m]
            covariance[j, k] += total
