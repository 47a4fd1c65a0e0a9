"""Likelihoods built from each row's log hazard ``log h`` at its end and its cumulative hazard ``H``.

Right-censored rows with ``d`` events and the weights ``w`` have (Kalbfleisch and Prentice, 2002)::

    loglik = sum of w (d log h - H)

Frailties and censoring intervals gather stretches of time into groups. A group of weight ``k``, whose stretches are
each counted ``c`` times, has ``S = sum of c H``, and adds ``k f(S)`` in place of their ``-w H``::

    shared or unshared frailty   f = phi(D, S, theta) of `regression.frailty.laws` (Munda et al., 2012)
    event within an interval     f = log(1 - exp(-S))

With a subscript for a derivative, and ``grad`` and ``hess`` by the hazard's parameters, a group adds::

    to the gradient      k f_S grad S
    to the information  -k f_S hess S - k f_SS (grad S) (grad S)'

The terms in ``f_S`` are those of right-censored rows whose ``H`` has the weight ``-c k f_S``. So a model needs to
supply only the weighted sums of `Terms`.

References
----------
Kalbfleisch, J. D. and Prentice, R. L. (2002). The Statistical Analysis of Failure Time Data, 2nd edition. Wiley.

Munda, M., Rotolo, F. and Legrand, C. (2012). parfm: parametric frailty models in R. Journal of Statistical Software,
51(11), 1-20.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.numerics.coded import Scores, side_by_side
from survformula.numerics.jets import Jet
from survformula.numerics.linalg import weighted_products
from survformula.numerics.newton import Objective, Point, added
from survformula.numerics.threads import over_rows
from survformula.regression.frailty.laws import LAWS, LOG_THETA, TOTAL

_LEAST_ROWS = 2**15  # for a thread; a row costs an exponential or more


class Terms(Protocol):
    """Rows at given parameters."""

    @property
    def row_cumhaz(self) -> Array:
        """``H``, the cumulative hazard over each row."""

    def point(self, events: Array, multiples: Array) -> Point:
        """Sum ``events * log h - multiples * H``, with its derivatives."""

    def gradients(self, events: Array, multiples: Array, groups: Array, n_groups: int) -> Scores:
        """Return the gradient of `point` for each group of rows. Group -1 is skipped."""


class Hazards(Protocol):
    """Rows whose hazard depends on parameters."""

    @property
    def rows_per_chunk(self) -> int:
        """How many to evaluate at once."""

    def part(self, rows: slice | Array) -> "Hazards":
        """Return some of the rows."""

    def at(self, params: Array) -> Terms:
        """Return the rows' hazards and cumulative hazards at some parameters."""


def _with_stand_in(hazards: Hazards, weight: Array, stand_in: int) -> Hazards:
    """Put one row in the place of all that have no weight. A row that a replicate leaves out may overflow."""
    return hazards.part(np.where(weight == 0, stand_in, np.arange(len(weight))))


@dataclass(frozen=True)
class Totalled:
    """The sum of ``events log h - multiples H`` over rows, or over the cells that equal rows were pooled in."""

    hazards: Hazards
    events: Array
    multiples: Array

    @classmethod
    def of(cls, hazards: Hazards, events: Array, multiples: Array) -> "Totalled":
        """Leave out what adds nothing, such as a row that a replicate lacks, whose hazard may overflow."""
        if (is_used := (events > 0) | (multiples > 0)).all():
            return cls(hazards, events, multiples)
        used = np.flatnonzero(is_used) if is_used.any() else np.zeros(1, dtype=np.intp)
        return cls(hazards.part(used), events[used], multiples[used])

    def __call__(self, params: Array) -> Point:
        """Return the log-likelihood with its derivatives."""

        def of_chunk(rows: slice) -> Point:
            """Sum over rows that are few enough to evaluate at once."""
            return self.hazards.part(rows).at(params).point(self.events[rows], self.multiples[rows])

        def of_thread(rows: slice) -> Point:
            """Sum over one thread's rows, a chunk at a time."""
            size = self.hazards.rows_per_chunk
            starts = range(rows.start, rows.stop, size)
            return added(of_chunk(slice(first, min(first + size, rows.stop))) for first in starts)

        return added(over_rows(of_thread, len(self.events), _LEAST_ROWS))


Pooling: TypeAlias = Callable[[Array], Objective]  # from the rows' weights to the likelihood of their cells


@dataclass
class Independent:
    """The likelihood of right-censored rows."""

    hazards: Hazards
    deaths: Array
    weight: Array
    pooling: Pooling | None = None

    @cached_property
    def _totalled(self) -> Objective:
        if self.pooling is not None:
            return self.pooling(self.weight)
        return Totalled.of(self.hazards, self.deaths * self.weight, self.weight)

    def __call__(self, params: Array) -> Point:
        """Return the sum of ``w (d log h - H)``, with its derivatives."""
        return self._totalled(params)

    def scores(self, params: Array) -> Scores:
        """Return each row's gradient of ``d log h - H``."""
        n = len(self.weight)
        return self.hazards.at(params).gradients(self.deaths, multiples=np.ones(n), groups=np.arange(n), n_groups=n)


@dataclass
class Stretches:
    """Stretches of time, and the groups that they form."""

    owner: Array  # the row of each stretch
    group: Array  # of each stretch, or -1 for none
    copies: Array  # c, for each stretch
    sign: Array  # of each group: -1 divides by its likelihood, as by that of surviving until a late entry

    def sums(self, values: Array) -> Array:
        """Return the sum of ``c * values`` in each group."""
        return np.bincount(self.group + 1, self.copies * values, len(self.sign) + 1)[1:]

    def of_group(self, values: Array) -> Array:
        """Give each stretch its group's value, or zero."""
        return np.append(values, 0)[self.group]


@dataclass
class Grouped:
    """The likelihood under a frailty ``law``, whose ``tau = log(theta)`` is the last parameter.

    Without a law, each group is an interval in which an event is known to have fallen.
    """

    hazards: Hazards
    deaths: Array  # in each stretch
    weight: Array  # of each row
    stretches: Stretches
    law: str | None

    @cached_property
    def group_deaths(self) -> Array:
        """``D``, the number of events in each group."""
        return self.stretches.sums(self.deaths)

    @cached_property
    def _group_weight(self) -> Array:
        """``k``: the group's sign times the mean of ``w / c``, which is the same in all its stretches."""
        stretches = self.stretches
        w, c = self.weight[stretches.owner], stretches.copies
        return stretches.sign * stretches.sums(w / c**2) / stretches.sums(1 / c)

    def at(self, params: Array) -> tuple[Terms, Jet]:
        """Return the stretches' terms, and each group's ``f`` as a jet in ``S`` and ``tau``."""
        terms = self.hazards.at(params[:-1] if self.law else params)
        S = Jet.variable(self.stretches.sums(terms.row_cumhaz), TOTAL)
        if self.law is None:
            return terms, S.log_complement()
        return terms, LAWS[self.law].log_mean(self.group_deaths, S, Jet.variable(params[-1], LOG_THETA))

    def __call__(self, params: Array) -> Point:
        """Return the log-likelihood with its derivatives, or minus infinity beyond the law's largest ``theta``."""
        if self.law and params[-1] > np.log(LAWS[self.law].largest_theta):
            return Point(-np.inf, np.zeros(len(params)), np.eye(len(params)))
        point = self._evaluate(params)
        if point.is_finite() or self.weight.all():
            return point
        w = self.weight[self.stretches.owner]
        grouped = np.argmax((w > 0) & (self.stretches.group >= 0))  # whose H is positive, as an interval's must be
        self.hazards = _with_stand_in(self.hazards, w, int(grouped))
        return self._evaluate(params)

    def _evaluate(self, params: Array) -> Point:
        terms, f = self.at(params)
        stretches = self.stretches
        k = self._group_weight
        w = self.weight[stretches.owner]
        # Replacing each k f(S) by its tangent, the sum of c k f_S H, gives the terms in f_S.
        tangent_slope = stretches.copies * stretches.of_group(k * f.slope(TOTAL))
        ungrouped_weight = np.where(stretches.group < 0, w, 0.0)
        tangent = terms.point(events=self.deaths * w, multiples=ungrouped_weight - tangent_slope)
        loglik = tangent.loglik - tangent_slope @ terms.row_cumhaz + k @ f.value
        grad_S = terms.gradients(np.zeros(len(w)), -stretches.copies, stretches.group, len(k))
        products = weighted_products(grad_S, k * f.slope(TOTAL, TOTAL))
        point = Point(float(loglik), tangent.gradient, tangent.information - products)
        return point if self.law is None else self._with_log_theta(point, f, grad_S)

    def _with_log_theta(self, point: Point, f: Jet, grad_S: Scores) -> Point:
        """Append ``tau``: a group adds the score ``k f_tau`` and the information ``-k (f_Stau grad S, f_tautau)``."""
        k = self._group_weight
        cross = -(k * f.slope(TOTAL, LOG_THETA)) @ grad_S
        corner = -k @ f.slope(LOG_THETA, LOG_THETA)
        information = np.block([[point.information, cross[:, None]], [cross, corner]])
        return Point(point.loglik, np.append(point.gradient, k @ f.slope(LOG_THETA)), information)

    def scores(self, params: Array) -> Scores:
        """Return each row's gradient, without its weight. A group's ``f_tau`` is shared equally among its rows."""
        terms, f = self.at(params)
        stretches = self.stretches
        n_rows = len(self.weight)
        multiples = np.where(stretches.group < 0, 1.0, -stretches.of_group(stretches.sign * f.slope(TOTAL)))
        scores = terms.gradients(self.deaths, multiples, stretches.owner, n_rows)
        if self.law is None:
            return scores
        group_size = stretches.sums(np.ones(len(stretches.owner)))
        shares = stretches.of_group(stretches.sign * f.slope(LOG_THETA) / group_size)
        return side_by_side([scores, np.bincount(stretches.owner, shares, n_rows)[:, None]])
