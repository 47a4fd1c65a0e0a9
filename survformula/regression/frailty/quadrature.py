"""Nested adaptive quadrature over normal effects [1]_.

Let ``T`` be the sum of the effects of the groups that a group lies in, and ``g(T)`` the log-likelihood of its rows.
With ``u`` its own effect, of variance ``theta``, and ``G`` the sum of its members' ``g``::

    g(T) = log of the integral of  exp(G(T + u)) normal(u; theta) du

The nodes ``u`` are centred at the integrand's mode and scaled by its curvature, afresh for each ``T``. Each then has a
share ``p`` of the integral, which is its posterior probability, and every derivative is a posterior moment [2]_::

    g'  = E[G']                       g'' = E[G''] + Var[G']
    score = E[s]                      information = E[members' information + q, for log theta] - Var[s]

Here ``q = u^2 / (2 theta)``, and ``s`` is the members' score, with ``q - 1/2`` for ``log theta``. The group's own
effect has the mean ``theta g'`` and the variance ``theta + theta^2 g''``. The work is groups x nodes^levels.

References
----------
.. [1] Rabe-Hesketh, S., Skrondal, A. and Pickles, A. (2005). Maximum likelihood estimation of limited and discrete
   dependent variable models with nested random effects. Journal of Econometrics, 128, 301-323.
.. [2] Louis, T. A. (1982). Finding the observed information matrix when using the EM algorithm. Journal of the Royal
   Statistical Society B, 44, 226-233.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from survformula._typing import Array
from survformula.numerics.linalg import group_sums, sums_by, weighted_gram

from .fit import Effects
from .integrals import Phi, Rule, lognormal_by_rule, lognormal_integral
from .nesting import Nesting

NODES = (7, 11, 17, 27, 41, 61)  # the outer levels take one of these, and the innermost, which is skewed, the next
_MOST_STEPS = 100
_DIFFERENCE = 0.02
_CLOSE_TO_MODE = 0.01  # in standard deviations


class Integral(NamedTuple):
    """``G``, ``G'`` and ``G''`` of each group, summed over its members.

    ``scores`` takes a weight for each group, adds that much to the members' information, and returns each ``s``.
    """

    value: Array
    slope: Array
    curvature: Array
    scores: Callable[[Array], Array]


class Members(Protocol):
    """The rows, or the groups of one level."""

    def given(self, T: Array) -> Integral:
        """Return the members' sums in each group above, whose effects add up to ``T``."""


class Level:
    """The groups of one level, each in a ``parent``. Its ``log theta`` is the parameter at ``position``, of ``width``.

    Calls of `Integral.scores` add up its part of the ``information``, and the moments of its effects.
    """

    def __init__(self, parent: Array, theta: float, position: int, width: int) -> None:
        self.parent, self.n_parents = parent, int(parent.max()) + 1
        self.theta, self.position, self.width = theta, position, width
        self.moments = np.zeros((3, len(parent)))  # of u, u^2 and exp(T + u)

    def given(self, T: Array) -> Integral:
        """Return the members' sums in each group above, whose effects add up to ``T``."""
        raise NotImplementedError

    def information(self) -> Array:
        """Return what the integral over this level adds."""
        raise NotImplementedError

    def _by_parent(self, *values: Array) -> list[Array]:
        return [np.bincount(self.parent, each, self.n_parents) for each in values]

    def _add_moments(self, weight: Array, slope: Array, curvature: Array, frailty: Array) -> None:
        mean, variance = self.theta * slope, self.theta + self.theta**2 * curvature
        self.moments += weight * np.array([mean, mean**2 + variance, frailty])

    def effects(self) -> Effects:
        """Return the posterior of each group's effect, once the scores have been taken with weights of 1."""
        mean, square, frailty = self.moments
        return Effects(mean, np.sqrt(np.maximum(square - mean**2, 0)), frailty)


class _Nodes(NamedTuple):
    """Nodes x groups of ``u`` and ``p``, the members' `Integral.scores` at each node, and the groups' means."""

    u: Array
    p: Array
    scores: list[Callable[[Array], Array]]
    slope: Array
    curvature: Array
    frailty: Array


class NormalLevel(Level):
    """A level whose members have any likelihood."""

    def __init__(self, members: Members, rule: Rule, parent: Array, theta: float, position: int, width: int) -> None:
        super().__init__(parent, theta, position, width)
        self.members, self.rule = members, rule
        self._mode = np.zeros(len(parent))  # the last one, from which the next search starts
        self._information = np.zeros((width, width))

    def _adapt(self, T: Array) -> tuple[Array, Array]:
        """Return the integrand's mode and spread. `newton.maximize` cannot find a maximum for each group at once."""
        u = self._mode
        for _ in range(_MOST_STEPS):
            G = self.members.given(T + u)
            variance = 1 / (1 / self.theta - np.minimum(G.curvature, 0))
            step = np.nan_to_num(variance * (G.slope - u / self.theta))
            u = u + step / np.sqrt(1 + step**2)  # a long step would overshoot
            if not np.any(step**2 > _CLOSE_TO_MODE**2 * variance):
                break
        self._mode = u
        return u, np.sqrt(variance)

    def given(self, T: Array) -> Integral:
        T = T[self.parent]
        mode, sd = self._adapt(T)
        u = mode + sd * self.rule.nodes[:, None]
        values, slopes, curvatures, scores = zip(*(self.members.given(T + each) for each in u), strict=True)
        log_terms = np.array(values) - u**2 / (2 * self.theta) + self.rule.log_weights[:, None]
        log_sum = special.logsumexp(log_terms, axis=0)
        p = np.exp(log_terms - log_sum)
        slope = np.sum(p * slopes, axis=0)
        curvature = np.sum(p * (curvatures + (slopes - slope) ** 2), axis=0)
        nodes = _Nodes(u, p, list(scores), slope, curvature, frailty=np.sum(p * np.exp(T + u), axis=0))
        value, *derivatives = self._by_parent(log_sum + np.log(sd / np.sqrt(2 * np.pi * self.theta)), slope, curvature)
        return Integral(value, derivatives[0], derivatives[1], partial(self._scores, nodes))

    def _scores(self, nodes: _Nodes, parents_weight: Array) -> Array:
        weight = parents_weight[self.parent]
        mean, origin = np.zeros((len(weight), self.width)), np.zeros(self.width)
        for u, p, of_members in zip(nodes.u, nodes.p, nodes.scores, strict=True):
            q = u**2 / (2 * self.theta)
            s = of_members(weight * p)
            s[:, self.position] = q - 0.5
            mean += p[:, None] * s
            self._information -= weighted_gram(s, origin, weight * p)
            self._information[self.position, self.position] += (weight * p) @ q
        self._information += weighted_gram(mean, origin, weight)
        self._add_moments(weight, nodes.slope, nodes.curvature, nodes.frailty)
        return group_sums(mean, self.parent, self.n_parents)

    def information(self) -> Array:
        return self._information


class Totals(NamedTuple):
    """The innermost groups' events ``D`` and cumulative hazards ``S``, and groups x parameters of ``grad S``."""

    D: Array
    S: Array
    grad_S: Array


class PoissonLevel(Level):
    """The innermost level under proportional hazards: ``g(T) = D T + phi(D, r S)``, for ``r = exp(T)``; see `laws`.

    Its scores leave out the log hazards at the events, which no effect changes. The information of the hazards
    themselves is that of rows whose cumulative hazard has the weight ``moments[2]``. Without a ``rule`` the integral is
    that of a single frailty.
    """

    def __init__(self, totals: Totals, rule: Rule | None, parent: Array, theta: float, width: int) -> None:
        super().__init__(parent, theta, width - 1, width)
        self.totals, self.rule = totals, rule
        self._second = np.zeros((3, len(parent)))  # the weighted derivatives of g by S twice, both, and log theta twice

    def given(self, T: Array) -> Integral:
        D, r = self.totals.D, np.exp(T)[self.parent]
        S = r * self.totals.S
        phi = lognormal_by_rule(D, S, self.theta, self.rule) if self.rule else lognormal_integral(D, S, self.theta)
        value, slope, curvature = self._by_parent(D * T[self.parent] + phi.value, *self._derivatives(r, phi))
        return Integral(value, slope, curvature, partial(self._scores, T, phi))

    def _derivatives(self, r: Array, phi: Phi) -> tuple[Array, Array]:
        """Return ``g'`` and ``g''``."""
        S = r * self.totals.S
        return self.totals.D + S * phi.by_total, S * (phi.by_total + S * phi.by_total_twice)

    def _scores(self, T: Array, phi: Phi, parents_weight: Array) -> Array:
        weight, r, grad_S = parents_weight[self.parent], np.exp(T)[self.parent], self.totals.grad_S
        self._second += weight * np.array([r**2 * phi.by_total_twice, r * phi.by_both, phi.by_log_theta_twice])
        self._add_moments(weight, *self._derivatives(r, phi), frailty=-r * phi.by_total)
        s, n = np.zeros((self.n_parents, self.width)), grad_S.shape[1]
        s[:, :n] = sums_by(self.parent, self.n_parents, r * phi.by_total, grad_S, np.zeros(n))[:, 1:]
        s[:, self.position] = self._by_parent(phi.by_log_theta)[0]
        return s

    def information(self) -> Array:
        grad_S, (by_S_twice, by_both, by_log_theta_twice) = self.totals.grad_S, self._second
        information, n = np.zeros((self.width, self.width)), grad_S.shape[1]
        information[:n, :n] = -weighted_gram(grad_S, np.zeros(n), by_S_twice)
        information[-1, :n] = information[:n, -1] = -by_both @ grad_S
        information[-1, -1] = -by_log_theta_twice.sum()
        return information


def innermost_rule(n_nodes: int) -> Rule:
    """Return the rule of the innermost level, where the others have ``n_nodes``."""
    return Rule.of(NODES[NODES.index(n_nodes) + 1])


def with_outer_levels(innermost: Level, nesting: Nesting, theta: Array, n_nodes: int) -> list[Level]:
    """Return all levels, from the outermost in. Their log variances are the last parameters."""
    levels, rule = [innermost], Rule.of(n_nodes)
    for parent, own_theta in zip(nesting.parents[-2::-1], theta[-2::-1], strict=True):
        inner = levels[0]
        levels.insert(0, NormalLevel(inner, rule, parent, own_theta, inner.position - 1, inner.width))
    return levels


def _poisson_levels(nesting: Nesting, theta: Array, D: Array, S: Array) -> list[Level]:
    """Return the levels of groups with ``D`` events and the cumulative hazard ``S``, from the outermost in."""
    totals = Totals(D, S, np.empty((len(D), 0)))
    innermost = PoissonLevel(totals, innermost_rule(NODES[1]), nesting.parents[-1], theta[-1], len(theta))
    return with_outer_levels(innermost, nesting, theta, NODES[1])


def likeliest_scale(nesting: Nesting, theta: Array, D: Array, S: Array, k: Array) -> float:
    """Return the multiple of the baseline that maximises the marginal likelihood.

    ``k`` weights the outermost groups.
    """
    outermost, log_scale = _poisson_levels(nesting, theta, D, S)[0], 0.0
    for _ in range(_MOST_STEPS):
        G = outermost.given(np.full(len(k), log_scale))
        log_scale += (step := np.clip(-(k @ G.slope) / (k @ G.curvature), -1, 1))
        if not abs(step) > 1e-6:
            break
    return float(np.exp(log_scale))


class ScaleSlopes(NamedTuple):
    """The derivatives of the log of `likeliest_scale` by each ``k``, each ``S`` and each log variance."""

    by_weight: Array
    by_total: Array
    by_log_theta: Array


def scale_slopes(nesting: Nesting, theta: Array, D: Array, S: Array, k: Array, scale: float) -> ScaleSlopes:
    """Differentiate the equation ``sum of k g' = 0`` that the scale solves, by a central difference in its log."""

    def gradient(log_scale: float) -> tuple[Array, Array]:
        """Return the gradient of the sum of ``k g``: by each ``S`` (minus the mean frailty), and by each log theta."""
        levels = _poisson_levels(nesting, theta, D, S)
        by_log_theta = k @ levels[0].given(np.full(len(k), log_scale)).scores(k)
        return -levels[-1].effects().frailty, by_log_theta

    G = _poisson_levels(nesting, theta, D, S)[0].given(np.full(len(k), np.log(scale)))
    above, below = (gradient(np.log(scale) + step) for step in (_DIFFERENCE, -_DIFFERENCE))
    of_slope = (G.slope, *((up - down) / (2 * _DIFFERENCE) for up, down in zip(above, below, strict=True)))
    return ScaleSlopes(*(-each / (k @ G.curvature) for each in of_slope))
