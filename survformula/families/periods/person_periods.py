"""Rows that pass through periods, summed over their person-periods without storing those.

A row's centred design is ``x = (v, f)``, where the effects of ``v`` depend on the period and those of ``f`` do not. In
period ``k``::

    eta = v' gamma[k] + f' beta + offset

The likelihood is that of a Poisson (Friedman, 1982) or binary (Allison, 1982) regression on the person-periods. With
the score ``u`` and the information ``j`` of each, from `sweep`::

    gradient      gamma[k]: the period's sum of u v                 beta: sum of u f
    information   gamma[k], gamma[k]: the period's sum of j v v'    gamma[k], beta: the period's sum of j v f'
                  beta, beta: sum of j f f'

Different periods' ``gamma`` share no information. A sparse matrix gives ``(gamma, beta) = A params``, so the parameters
have the gradient ``A' gradient`` and the information ``A' information A``.

References
----------
Allison, P. D. (1982). Discrete-time methods for the analysis of event histories. Sociological Methodology, 13, 61-98.

Friedman, M. (1982). Piecewise exponential models for survival data with covariates. Annals of Statistics, 10, 101-113.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from survformula._caching import cached_property
from survformula._errors import check_size
from survformula._typing import Array
from survformula.formula.cuts import Intervals
from survformula.numerics.coded import Matrix, Scores, dense, entries, for_kernels, side_by_side
from survformula.numerics.linalg import linear_predictor, scores_by, weighted_gram
from survformula.numerics.newton import Point
from survformula.numerics.risksets import person_periods

from .sweep import LINKS, PersonPeriod, add_person_periods, add_totals

_MOST_DENSE_CELLS = 20_000


@dataclass
class PeriodFamily:
    """In period ``k``, parameter ``i`` multiplies column ``column[i]`` of ``x`` times ``contrast[k, i]``.

    With the log link the hazard is constant in each period. The other links give a chance of failing in it.
    """

    link: str
    edges: Array
    column: Array
    contrast: Array
    n_varying: int  # the length of v
    center: Array
    right: bool = True  # see `Intervals`

    @property
    def intervals(self) -> Intervals:
        """The periods, as intervals of time."""
        return Intervals(self.edges, self.right)

    @property
    def n_periods(self) -> int:
        """The number of periods."""
        return len(self.contrast)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the coefficients ``gamma``."""
        return self.n_periods, self.n_varying

    @property
    def is_discrete(self) -> bool:
        """Whether the link gives a chance for each period, and not a hazard."""
        return self.link != "log"

    @cached_property
    def widths(self) -> Array:
        """The exposure of a whole period: its length, or 1 in discrete time."""
        return np.ones(self.n_periods) if self.is_discrete else np.diff(self.edges)

    @cached_property
    def expansion(self) -> sparse.csr_array:
        """``A``, which turns the parameters into ``gamma``, flattened, and then ``beta``."""
        varies = self.column < self.n_varying
        is_first_period = np.arange(self.n_periods)[:, None] == 0
        # A fixed effect has the same contrast in every period, so it is read from the first alone.
        period, parameter = np.nonzero(self.contrast * (varies | is_first_period))
        column = self.column[parameter]
        n_gamma = self.n_periods * self.n_varying
        n_beta = len(self.center) - self.n_varying
        row = np.where(varies[parameter], period * self.n_varying + column, n_gamma + column - self.n_varying)
        shape = (n_gamma + n_beta, len(self.column))
        return sparse.csr_array((self.contrast[period, parameter], (row, parameter)), shape)

    @cached_property
    def quick_expansion(self) -> Scores:
        """The expansion ``A``, dense if it is so small that SciPy's overhead would be most of the work."""
        return self.expansion.toarray() if np.prod(self.expansion.shape) < _MOST_DENSE_CELLS else self.expansion

    def arguments(self, params: Array, X: Matrix, offset: Array) -> tuple[Array, Array]:
        """Return ``gamma``, and each row's ``f' beta + offset``."""
        effects = self.quick_expansion @ params
        n_gamma = self.n_periods * self.n_varying
        gamma = effects[:n_gamma].reshape(self.shape)
        padded_beta = np.append(np.zeros(self.n_varying), effects[n_gamma:])
        return gamma, linear_predictor(for_kernels(X), self.center, padded_beta, offset)


@dataclass
class PeriodHazards:
    """Rows that are in the periods from ``first`` to ``last``; see `hazards.likelihood.Hazards`.

    A row spends the time ``tail`` in the last, which is where any event falls, and ``head`` in an earlier first one.
    """

    family: PeriodFamily
    X: Matrix
    offset: Array
    first: Array
    last: Array
    head: Array
    tail: Array
    rows_per_chunk = 2**40  # the sweep needs no chunks

    @classmethod
    def of(
        cls, family: PeriodFamily, X: Matrix, offset: Array, start: Array | None, stop: Array, event: Array,
        part_trial: Array | float = 0.0,
    ) -> "PeriodHazards":  # fmt: skip
        """Place rows. A discrete period counts if the row reaches its end, or fails in it and then has no ``tail``.

        Otherwise the period in which a row ends counts for its ``part_trial``.
        """
        ends = family.edges[1:]
        first = np.zeros(len(stop), dtype=np.intp) if start is None else np.searchsorted(ends, start, side="right")
        last = np.where(event, family.intervals.of(stop), np.searchsorted(ends, stop))
        if family.is_discrete:
            last_completed = np.searchsorted(ends, stop, side="right") - 1
            has_part = part_trial > 0
            last = np.where(event | has_part, last, last_completed)
            tail = np.where(has_part, part_trial, 1.0 - event)
            return cls(family, X, offset, first, last, head=np.ones(len(stop)), tail=tail)
        entry = 0.0 if start is None else start
        head = ends[first] - entry
        tail = stop - np.maximum(entry, family.edges[last])
        return cls(family, X, offset, first, last, head, tail)

    def part(self, rows: slice | Array) -> "PeriodHazards":
        """Return some of the rows."""
        return replace(
            self,
            X=self.X[rows],
            offset=self.offset[rows],
            first=self.first[rows],
            last=self.last[rows],
            head=self.head[rows],
            tail=self.tail[rows],
        )

    def expanded(self) -> tuple[Array, Array, Array]:
        """Return the row, the period and the time spent of each person-period."""
        row, period = person_periods(self.first, self.last, len(self.family.column))
        is_last = period == self.last[row]
        is_first = period == self.first[row]
        spent = np.select([is_last, is_first], [self.tail[row], self.head[row]], self.family.widths[period])
        return row, period, spent

    def totals(self, events: Array, weight: Array, strata: Array | None, n_strata: int) -> Array:
        """Return the weighted events, and the time spent, in each stratum and period."""
        out = np.zeros((2, n_strata, self.family.n_periods))
        strata = np.zeros(len(weight), dtype=np.intp) if strata is None else strata.astype(np.intp, copy=False)
        events, weight = np.require(events, float, ["C", "W"]), np.require(weight, float, ["C", "W"])
        add_totals(self.first, self.last, self.head, self.tail, self.family.widths, events, weight, strata, out)
        return out

    def saturated(self, events: Array, weight: Array) -> float:
        """Return ``sum of w (d log(d / t) - d)``, the log-likelihood with a rate for each person-period.

        One without exposure counts as having ``t = 1``.
        """
        t = np.where(self.tail > 0, self.tail, 1)
        return float(weight @ (special.xlogy(events, events / t) - events))

    def at(self, params: Array) -> "PeriodTerms":
        """Return the rows' hazards and cumulative hazards at some parameters."""
        gamma, fixed = self.family.arguments(params, self.X, self.offset)
        return PeriodTerms(self, gamma, fixed)


class _Sums(NamedTuple):
    """Sums over person-periods. The first four are the fields of `PersonPeriod`, summed by row."""

    loglik: Array
    score: Array
    information: Array
    expected: Array
    gamma_scores: Array  # groups x flattened gamma: the sums of u v
    gamma_information: Array  # periods x v x (v, f): the sums of j v (v, f)'


@dataclass
class PeriodTerms:
    """Rows at given parameters; see `hazards.likelihood.Terms`. In discrete time an event's "hazard" is its chance."""

    rows: PeriodHazards
    gamma: Array
    fixed: Array  # f' beta + offset

    def _sweep(self, events: Array, multiples: Array, groups: Array, n_groups: int, with_information: bool) -> _Sums:
        """Pass once over the person-periods. ``gamma_information`` is empty unless asked for."""
        rows, family = self.rows, self.rows.family
        check_size(
            n_groups * self.gamma.size, f"Scores for {family.n_periods:,} periods", "Use fewer cuts, or cluster()."
        )
        by_row = np.empty((len(PersonPeriod._fields), len(rows.X)))
        gamma_scores = np.zeros((n_groups, *family.shape))
        gamma_information = np.zeros((family.n_periods if with_information else 0, family.n_varying, rows.X.shape[1]))
        add_person_periods(
            LINKS.index(family.link), *entries(rows.X, family.center), family.center, self.gamma, self.fixed,
            rows.first, rows.last, rows.head, rows.tail, family.widths,
            events, multiples, groups,
            by_row, gamma_scores, gamma_information,
        )  # fmt: skip
        loglik, score, information, expected = by_row
        return _Sums(loglik, score, information, expected, gamma_scores.reshape(n_groups, -1), gamma_information)

    def by_row(self, events: Array) -> _Sums:
        """Sweep without weights, for the sums by row alone."""
        n = len(self.fixed)
        return self._sweep(events, np.ones(n), groups=np.full(n, -1), n_groups=1, with_information=False)

    @cached_property
    def row_cumhaz(self) -> Array:
        """The cumulative hazard over each row, which is minus its log-likelihood with ``d = 0``."""
        return -self.by_row(np.zeros(len(self.fixed))).loglik

    def chances(self, events: Array) -> Array:
        """Return each row's expected number of events in discrete time: the sum of its trials times their chances."""
        return self.by_row(events).expected

    def _gradients(self, sums: _Sums, groups: Array, n_groups: int) -> Scores:
        """Return each group's ``A' (sums of u v, sum of u f)``."""
        family = self.rows.family
        beta_scores = scores_by(groups, n_groups, sums.score, self.rows.X, family.center)[:, family.n_varying :]
        scores = side_by_side([sums.gamma_scores, beta_scores])
        return scores @ (family.quick_expansion if isinstance(scores, np.ndarray) else family.expansion)

    def _information(self, sums: _Sums) -> Array:
        """Return ``A' information A``, a block at a time."""
        family = self.rows.family
        v, f = slice(None, family.n_varying), slice(family.n_varying, None)
        A_gamma = family.quick_expansion[: self.gamma.size]
        A_beta = family.quick_expansion[self.gamma.size :]
        gamma_gamma_A = _block_diagonal_times(sums.gamma_information[:, :, v], A_gamma)
        gamma_beta = sums.gamma_information[:, :, f].reshape(self.gamma.size, -1)
        beta_beta = weighted_gram(self.rows.X, family.center, sums.information)[f, f]
        cross = A_gamma.T @ gamma_beta @ A_beta
        return dense(A_gamma.T @ gamma_gamma_A) + cross + cross.T + A_beta.T @ beta_beta @ A_beta

    def point(self, events: Array, multiples: Array) -> Point:
        """Sum ``events * log hazard - multiples * cumulative hazard``, with its derivatives."""
        one_group = np.zeros(len(self.fixed), dtype=np.intp)
        sums = self._sweep(events, multiples, one_group, n_groups=1, with_information=True)
        [gradient] = dense(self._gradients(sums, one_group, n_groups=1))
        return Point(float(sums.loglik.sum()), gradient, self._information(sums))

    def gradients(self, events: Array, multiples: Array, groups: Array, n_groups: int) -> Scores:
        """Return the gradient of `point` for each group of rows. Group -1 is skipped."""
        sums = self._sweep(events, multiples, groups, n_groups, with_information=False)
        return self._gradients(sums, groups, n_groups)


def _block_diagonal_times(blocks: Array, A: Scores) -> Scores:
    if isinstance(A, np.ndarray):
        return (blocks @ A.reshape(len(blocks), blocks.shape[1], -1)).reshape(A.shape)
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))) @ A
