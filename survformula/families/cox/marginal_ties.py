"""The marginal likelihood for tied deaths, which sums over the orders in which they could have come [1]_.

Let ``S`` be the total risk of a slot's survivors, and ``m`` and ``V`` the mean and covariance of their ``x`` weighted
by risk. With ``a = r / S`` for each of its deaths, the slot's likelihood is an integral [2]_::

    L = integral over t > 0 of  prod(1 - exp(-a t)) exp(-t) dt

In ``u = log t`` the integrand is smooth and log-concave, so the trapezoid rule about its mode is accurate to rounding
error. Let ``E`` be the mean under the integrand, and let the sums be over the deaths::

    y           = a t
    g           = y / (exp(y) - 1)      the derivative of log(1 - exp(-y)) by u
    h           = g (1 - g - y)         the derivative of g by u
    G           = sum of g (x - m)
    gradient    = E[G]
    information = sum(E[g]) V  -  Cov(G)  -  sum of E[h] (x - m)(x - m)'

A death stands in every sum and product as often as its frequency says. A slot with one death is Breslow's.

References
----------
.. [1] Kalbfleisch, J. D. and Prentice, R. L. (1973). Marginal likelihoods based on Cox's regression and life model.
   Biometrika, 60, 267-278.
.. [2] DeLong, D. M., Guirguis, G. H. and So, Y. C. (1994). Efficient computation of subset selection probabilities
   with application to Cox regression. Biometrika, 81, 607-611.
"""

from typing import NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.numerics.coded import dense
from survformula.numerics.jit import inlined, kernel
from survformula.numerics.linalg import weighted_gram
from survformula.numerics.newton import Point
from survformula.numerics.risksets import RiskSets

from .likelihood import CoxRows, Deaths, SlotTerms, TieredLikelihood

_ROW_G, _ROW_H = range(2)  # of a table of g and h, or of their means, with a column for each death
_LEAST_S = 1e-300  # keeps a slot without survivors from dividing by zero
_LARGEST_Y = 600.0  # beyond it 1 - exp(-y) is 1, and an infinite y would make g NaN
_MOST_MODE_STEPS = 100
_MODE_TOLERANCE = 1e-4  # for the squared distance from the mode, in standard deviations
_WIDEST_SPACING = 0.15  # of the nodes, in u
_SPACING_IN_SD = 0.4
_NEGLIGIBLE_HEIGHT = 1e-17  # as a share of the peak


class _TiedPart(NamedTuple):
    """The tied slots' part of the likelihood. Their information is the sum of ``total_g V``, less ``correction``."""

    loglik: float
    gradient: Array
    total_g: Array  # sum(E[g]) in each tied slot
    correction: Array  # Cov(G) + sum of E[h] (x - m)(x - m)'


class _LogIntegrand(NamedTuple):
    """The log integrand at some ``u``, with its two derivatives."""

    value: float
    slope: float
    curvature: float


class _Grid(NamedTuple):
    """The nodes of the trapezoid rule, which are ``mode`` plus whole multiples of ``spacing``."""

    mode: float
    spacing: float
    log_peak: float  # the log integrand at the mode


class MarginalLikelihood(TieredLikelihood):
    """The log-likelihood as a function of the coefficients."""

    def __init__(self, rows: CoxRows) -> None:
        self.rows = rows
        sets = rows.risksets
        self._d = sets.deaths(rows.count)
        is_tied_death = np.append(self._d > 1, False)[sets.death_slot]
        self._single_deaths = np.flatnonzero(sets.event & ~is_tied_death)
        tied_deaths = np.flatnonzero(is_tied_death & (rows.count > 0))
        self._tied_deaths = tied_deaths[np.argsort(sets.exit[tied_deaths], kind="stable")]
        self._tied_slots, starts = np.unique(sets.exit[self._tied_deaths], return_index=True)
        self._bounds = np.append(starts, len(tied_deaths))
        self._sets = _leaving_early(sets, is_tied_death)  # so that the sums in a tied slot are over its survivors

    def of_rows(self, rows: CoxRows) -> "MarginalLikelihood":
        """Return the tiered likelihood of other covariates."""
        return MarginalLikelihood(rows)

    def evaluate(self, beta: Array, log_r: Array) -> Point:
        """Return the point at ``beta`` from its log risks as they are, which may be overwritten."""
        rows = self.rows
        weighted_risk = np.exp(log_r) * rows.count
        at_risk = self._sets.sums(weighted_risk, rows.X, rows.center)
        tied = self._tied_part(log_r, at_risk)

        is_single = self._d == 1
        frequency = rows.count[self._single_deaths]
        single_loglik = frequency @ log_r[self._single_deaths] - np.log(at_risk[is_single, 0]).sum()
        single_x = frequency @ (dense(rows.X[self._single_deaths]) - rows.center)

        # Breslow's information is the sum of W V, so it serves for both kinds of slot.
        W = is_single.astype(float)
        W[self._tied_slots] = tied.total_g
        terms = SlotTerms(at_risk, np.empty((0, 1 + len(beta))), Deaths.of(self._d, W, efron=False))
        gram = weighted_gram(rows.X, rows.center, weighted_risk * self._sets.totals(terms.hazard))
        return Point(
            loglik=float(tied.loglik + single_loglik),
            gradient=tied.gradient + single_x - is_single @ terms.mean,
            information=gram - terms.mean_products() - tied.correction,
            magnitude=gram.diagonal(),
        )

    def _tied_part(self, log_r: Array, at_risk: Array) -> _TiedPart:
        """Integrate over the tied slots, given their survivors' ``(S, S m)`` in ``at_risk``."""
        rows = self.rows
        deaths = self._tied_deaths
        width = rows.X.shape[1]
        slot = rows.risksets.exit[deaths]
        frequency = rows.count[deaths]
        S = at_risk[slot, 0]
        divisor = np.maximum(S, _LEAST_S)
        a = np.where(S > 0, np.exp(log_r[deaths]) / divisor, np.inf)
        deviation = dense(rows.X[deaths]) - rows.center - at_risk[slot, 1:] / divisor[:, None]  # x - m

        means = np.zeros((2, len(deaths)))
        covariance = np.zeros((width, width))
        loglik = _integrate(self._bounds, a, frequency, deviation, means, covariance)
        weighted_g = frequency * means[_ROW_G]
        return _TiedPart(
            loglik=loglik,
            gradient=weighted_g @ deviation,
            total_g=np.add.reduceat(weighted_g, self._bounds[:-1]) if len(deaths) else np.empty(0),
            correction=covariance + weighted_gram(deviation, np.zeros(width), frequency * means[_ROW_H]),
        )


def _leaving_early(sets: RiskSets, leaves: Array) -> RiskSets:
    """Return the risk sets in which the rows marked by ``leaves`` are absent from their last slot."""
    first, _ = sets.span
    never_at_risk = leaves & (first == sets.exit)
    entry = np.where(never_at_risk, -1, sets.entry)
    exit = np.where(never_at_risk, -1, sets.exit - leaves)
    return RiskSets(sets.slots, entry, exit, sets.event)


@kernel
def _log_integrand(u: float, a: Array, frequency: Array, out: Array) -> _LogIntegrand:
    """Return ``u - t + sum of log(1 - exp(-y))`` with its derivatives, and write each death's ``g`` and ``h``."""
    t = np.exp(u)
    value = u - t
    slope = 1 - t
    curvature = -t
    for i in range(len(a)):
        y = min(a[i] * t, _LARGEST_Y)
        probability = -np.expm1(-y)
        g = y * (1 - probability) / probability
        h = g * (1 - g - y)
        out[_ROW_G, i] = g
        out[_ROW_H, i] = h
        value += frequency[i] * np.log(probability)
        slope += frequency[i] * g
        curvature += frequency[i] * h
    return _LogIntegrand(value, slope, curvature)


@kernel
def _grid(a: Array, frequency: Array, scratch: Array) -> _Grid:
    """Find the mode, and space the nodes by the standard deviation there, ``(-curvature)^(-1/2)``.

    At the mode ``t = 1 + sum(g)``, and ``0 < g < 1``, which brackets it. The search is Newton's, with bisection when a
    step leaves the bracket. It is scalar and inside a kernel, where `maximize` cannot be called.
    """
    low = 0.0
    high = np.log(frequency.sum() + 1)
    u = high
    at = _LogIntegrand(0.0, 0.0, -1.0)
    for _ in range(_MOST_MODE_STEPS):
        at = _log_integrand(u, a, frequency, scratch)
        if not at.slope * at.slope > -_MODE_TOLERANCE * at.curvature:
            break
        if at.slope > 0:
            low = u
        else:
            high = u
        newton = u - at.slope / at.curvature
        u = newton if low < newton < high else (low + high) / 2
    spacing = min(_WIDEST_SPACING, _SPACING_IN_SD / np.sqrt(-at.curvature))
    return _Grid(u, spacing, at.value)


@kernel
def _integrate(bounds: Array, a: Array, frequency: Array, deviation: Array, means: Array, covariance: Array) -> float:
    """Return the sum of ``log L``, write ``E[g]`` and ``E[h]`` to a zeroed ``means``, and add up ``Cov(G)``.

    The deaths of tied slot ``s`` are those from ``bounds[s]`` up to ``bounds[s + 1]``.
    """
    width = deviation.shape[1]
    at_node = np.empty((2, len(a)))  # g and h of one slot's deaths
    G = np.empty(width)
    loglik = 0.0
    for s in range(len(bounds) - 1):
        first, last = bounds[s], bounds[s + 1]
        grid = _grid(a[first:last], frequency[first:last], at_node)

        # Sums over the nodes, weighted by the height of the integrand relative to its peak.
        mass = 0.0
        sum_G = np.zeros(width)
        sum_GG = np.zeros((width, width))
        for direction in (1, -1):
            node = 0 if direction > 0 else -1
            height = 1.0
            while height > _NEGLIGIBLE_HEIGHT:
                u = grid.mode + node * grid.spacing
                log_height = _log_integrand(u, a[first:last], frequency[first:last], at_node).value
                height = np.exp(log_height - grid.log_peak)
                mass += height
                G[:] = 0
                for i in range(first, last):
                    g = at_node[_ROW_G, i - first]
                    means[_ROW_G, i] += height * g
                    means[_ROW_H, i] += height * at_node[_ROW_H, i - first]
                    for j in range(width):
                        G[j] += frequency[i] * g * deviation[i, j]
                _add_powers(height, G, sum_G, sum_GG)
                node += direction

        for i in range(first, last):
            means[_ROW_G, i] /= mass
            means[_ROW_H, i] /= mass
        for j in range(width):
            for k in range(width):
                covariance[j, k] += (sum_GG[j, k] - sum_G[j] * sum_G[k] / mass) / mass
        loglik += grid.log_peak + np.log(mass * grid.spacing)
    return loglik


@inlined
def _add_powers(height: float, G: Array, sum_G: Array, sum_GG: Array) -> None:
    """Add ``height G`` and ``height G G'`` to their sums."""
    for j in range(len(G)):
        sum_G[j] += height * G[j]
        for k in range(len(G)):
            sum_GG[j, k] += height * G[j] * G[k]
