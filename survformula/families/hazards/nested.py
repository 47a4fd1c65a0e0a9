"""A full likelihood with normal effects at each level of nested groups; see `frailty.quadrature`.

The parameters end in each level's ``log theta``, from the outermost in. A level whose variance is zero is left out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from survformula._errors import check_size
from survformula._typing import Array
from survformula.numerics.coded import Scores, dense, side_by_side
from survformula.numerics.newton import Point
from survformula.regression.frailty.fit import Effects
from survformula.regression.frailty.laws import LAWS
from survformula.regression.frailty.nesting import Nesting
from survformula.regression.frailty.quadrature import Level, PoissonLevel, Totals, innermost_rule, with_outer_levels
from survformula.regression.frailty.search import variances

from .likelihood import Hazards, Independent


class Rows(NamedTuple):
    """Each row's hazards, events, and number of ``copies`` within its group."""

    hazards: Hazards
    deaths: Array
    copies: Array


class Conditional(Protocol):
    """The rows at given parameters, as functions of their groups' effects."""

    @property
    def innermost(self) -> Level:
        """The integral over the innermost groups."""

    def point(self, weight: Array) -> Point:
        """Return, once the scores have been taken, the rows' expected gradient and information.

        Its log-likelihood is whatever part of the rows' the integral leaves out.
        """

    def scores(self) -> Scores:
        """Return each row's expected gradient, once the scores have been taken with weights of 1."""

    def expected(self) -> Array:
        """Return likewise the posterior mean of each row's expected events."""


class Request(NamedTuple):
    """What a `Conditional` is built from. ``theta`` has the variances of the ``nesting``'s levels."""

    rows: Rows
    params: Array
    nesting: Nesting
    theta: Array
    n_nodes: int
    by_row: bool  # whether the rows' own scores and expected events will be wanted

    @property
    def width(self) -> int:
        """The number of parameters, the log variances included."""
        return len(self.params) + len(self.theta)


class Proportional:
    """The `Conditional` of effects that multiply the hazard: a group matters through its totals alone."""

    def __init__(self, request: Request) -> None:
        self.rows, self.codes = request.rows, request.nesting.codes
        self.terms = request.rows.hazards.at(request.params)
        c, parent = self.rows.copies, request.nesting.parents[-1]
        D, S = (np.bincount(self.codes, c * each) for each in (self.rows.deaths, self.terms.row_cumhaz))
        grad_S = np.ascontiguousarray(dense(self.terms.gradients(np.zeros(len(c)), -c, self.codes, len(parent))))
        rule = innermost_rule(request.n_nodes) if len(request.theta) > 1 else None
        self.innermost = PoissonLevel(Totals(D, S, grad_S), rule, parent, request.theta[-1], request.width)

    @property
    def _frailty(self) -> Array:
        """Each row's posterior mean frailty, times its group's weight."""
        return self.innermost.moments[2][self.codes]

    def point(self, weight: Array) -> Point:
        """Return, once the scores have been taken, the rows' expected gradient and information."""
        multiples = self.rows.copies * self._frailty
        point = self.terms.point(events=self.rows.deaths * weight, multiples=multiples)
        return point._replace(loglik=point.loglik + multiples @ self.terms.row_cumhaz)

    def scores(self) -> Scores:
        """Return each row's expected gradient, once the scores have been taken with weights of 1."""
        n = len(self.codes)
        return self.terms.gradients(self.rows.deaths, self._frailty, np.arange(n), n)

    def expected(self) -> Array:
        """Return likewise the posterior mean of each row's expected events."""
        return self.terms.row_cumhaz * self._frailty


class _Integrated(NamedTuple):
    """The rows, the levels in use, and the outermost groups' ``loglik`` and ``scores``."""

    conditional: Conditional
    levels: list[Level]
    loglik: Array
    scores: Array


@dataclass
class NestedLikelihood:
    """``weight`` is each row's: its copies, times the weight ``k`` of its outermost group."""

    rows: Rows
    weight: Array
    nesting: Nesting
    conditional: Callable[[Request], Conditional]
    n_nodes: int

    def _split(self, params: Array) -> tuple[Array, Array]:
        """Return the hazards' parameters, and the variances."""
        n = len(params) - len(self.nesting.parents)
        return params[:n], variances(params[n:])

    def _integrate(self, params: Array, k: Array | None = None) -> _Integrated:
        """Without ``k``, the sums are those that the rows' own scores and the effects need."""
        own, theta = self._split(params)
        nesting, theta = self.nesting.only(theta > 0), theta[theta > 0]
        n_numbers = 8 * nesting.sizes[-1] * self.n_nodes ** (len(theta) - 1)
        check_size(n_numbers, f"The quadrature over {nesting.sizes[-1]:,} groups", "Remove a level.")
        conditional = self.conditional(Request(self.rows, own, nesting, theta, self.n_nodes, by_row=k is None))
        levels = with_outer_levels(conditional.innermost, nesting, theta, self.n_nodes)
        integral = levels[0].given(np.zeros(nesting.sizes[0]))
        scores = integral.scores(np.ones(nesting.sizes[0]) if k is None else k)
        return _Integrated(conditional, levels, integral.value, scores)

    def _independent(self) -> Independent:
        return Independent(self.rows.hazards, self.rows.deaths, self.weight)

    def __call__(self, params: Array) -> Point:
        """Return the log-likelihood with its derivatives, or minus infinity beyond the largest variance."""
        own, theta = self._split(params)
        if not theta.max() <= LAWS["lognormal"].largest_theta:
            return Point(-np.inf, np.zeros(len(params)), np.eye(len(params)))
        point = self._of_levels(params) if theta.any() else self._independent()(own)
        in_use = np.append(np.ones(len(own), dtype=bool), theta > 0)
        gradient, information = np.zeros(len(params)), np.zeros((len(params), len(params)))
        gradient[in_use], information[np.ix_(in_use, in_use)] = point.gradient, point.information
        return Point(point.loglik, gradient, information)

    def _of_levels(self, params: Array) -> Point:
        """Differentiate by the hazards' parameters, and the log variances that are in use."""
        own, theta = self._split(params)
        k = self.nesting.group_weights(self.weight, self.rows.copies)[int(np.argmax(theta > 0))]
        conditional, levels, loglik, scores = self._integrate(params, k)
        of_rows = conditional.point(self.weight)
        information = np.pad(of_rows.information, (0, len(levels))) + sum(level.information() for level in levels)
        gradient = np.append(of_rows.gradient, k @ scores[:, len(own) :])
        return Point(float(of_rows.loglik + k @ loglik), gradient, information)

    def scores(self, params: Array) -> Scores:
        """Return each row's unweighted gradient. A group's rows share its gradient by the log variances equally."""
        own, theta = self._split(params)
        by_variances = np.zeros((len(self.weight), len(theta)))
        if not theta.any():
            return side_by_side([self._independent().scores(own), by_variances])
        integrated = self._integrate(params)
        group = self.nesting.ancestors(int(np.argmax(theta > 0)))[self.nesting.codes]
        shares = integrated.scores[:, len(own) :] / np.bincount(group, self.rows.copies)[:, None]
        by_variances[:, theta > 0] = shares[group]
        return side_by_side([integrated.conditional.scores(), by_variances])

    def expected(self, params: Array) -> Array:
        """Return each row's expected events, given its groups' data, where some variance is positive."""
        return self._integrate(params).conditional.expected()

    def effects(self, params: Array) -> list[Effects]:
        """Return the posterior means and standard deviations of each level's effects."""
        _, theta = self._split(params)
        levels = self._integrate(params).levels if theta.any() else []
        return self.nesting.at_every_level(theta > 0, [level.effects() for level in levels])
