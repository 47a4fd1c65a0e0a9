"""The Cox partial likelihood [1]_ under Breslow's [2]_ and Efron's [3]_ ties.

In a slot, let ``S0, S1`` be the sums of ``w r (1, x)`` over the risk set and ``D0, D1`` those over its
``d`` deaths, whose weights add up to ``W``; ``r = exp(x'b + offset)``. Efron removes the share
``f = l / d`` of the deaths for ``l = 0, ..., d - 1``, and Breslow none::

    loglik      = sum over deaths of w log r  -  sum over slots and l of (W / d) log(S0 - f D0)
    m(l)        = (S1 - f D1) / (S0 - f D0)
    gradient    = sum over deaths of w x  -  sum of (W / d) m(l)
    information = X' diag(w e) X  -  sum of (W / d) m(l) m(l)'

Here ``w`` is a row's weight and ``x`` its centred covariates. Its expected number of events is ``e = r H``, where
``H``, its `row_cumhaz`, sums over the slots in which it is at risk::

    hazard         = sum over l of (W / d) / (S0 - f D0)
    tie_correction = sum over l of (W / d) f / (S0 - f D0)
    H              = sum of hazard  -  tie_correction in the slot of the row's own death

The work on rows (`CoxRows`) is a sum over any split of them, and the work on slots (`SlotTerms`) needs no rows.
An array of sums has a row for each slot, with ``S0`` (or ``D0``) in column 0 and ``S1`` (or ``D1``) after it.

References
----------
.. [1] Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical Society B, 34, 187-220.
.. [2] Breslow, N. E. (1974). Covariance analysis of censored survival data. Biometrics, 30, 89-99.
.. [3] Efron, B. (1977). The efficiency of Cox's likelihood function for censored data. Journal of the American
   Statistical Association, 72, 557-565.
"""

from dataclasses import dataclass, replace

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.numerics.coded import Matrix, dense
from survformula.numerics.jit import inlined, kernel
from survformula.numerics.linalg import column_range, linear_predictor, sums_by, weighted_gram
from survformula.numerics.newton import Point
from survformula.numerics.pooling import Cells
from survformula.numerics.risksets import RiskSets, at_slots
from survformula.numerics.threads import over_rows

from .tiers import Tiers

# The rows of the table that `reduce_slots` writes, which has a column for each slot. `SlotTerms` defines them.
N_TERMS = 6
INVERSE_S0, A0, A1, B0, B1, B2 = range(N_TERMS)
_NEAR_UNDERFLOW = 1e-200


@dataclass
class Deaths:
    """The events in each slot."""

    count: Array  # d
    weight: Array  # W
    tied: Array  # numbers the slots that need Efron's correction, and is -1 elsewhere

    @classmethod
    def of(cls, count: Array, weight: Array, efron: bool) -> "Deaths":
        """Number the tied slots."""
        is_tied = (count > 1) & efron
        return cls(count, weight, np.where(is_tied, np.cumsum(is_tied) - 1, -1))

    @cached_property
    def tied_slots(self) -> Array:
        """Positions of the tied slots."""
        return np.flatnonzero(self.tied >= 0)


@dataclass
class CoxRows:
    """Rows of a Cox model. ``weight`` is frequency times sampling weight, and ``count`` is frequency."""

    risksets: RiskSets
    X: Matrix
    center: Array
    offset: Array
    weight: Array
    count: Array

    def linear(self, beta: Array) -> Array:
        """Return ``(X - center) beta + offset``."""
        return linear_predictor(self.X, self.center, beta, self.offset) if beta.any() else self.offset.copy()

    def sums_by(self, slots: Array, n_slots: int, weight: Array) -> Array:
        """Return the sum of ``weight * (1, X - center)`` over the rows of each slot."""
        return sums_by(slots, n_slots, weight, self.X, self.center)

    def death_totals(self) -> Array:
        """Return the sums of ``weight * (offset, X - center)`` over the deaths."""
        weight = self.weight * self.risksets.event
        (totals,) = self.sums_by(np.zeros(len(weight), dtype=np.intp), 1, weight)
        totals[0] = weight @ self.offset  # in place of the sum of the weights
        return totals

    def with_zeros_kept(self) -> "CoxRows":
        """Leave 0/1 columns uncentred, so that a kernel can skip their zeros. No centre changes the likelihood."""
        low, high = column_range(self.X)
        return replace(self, center=np.where((low == 0) & (high == 1), 0.0, self.center))

    def pooled(self, cells: Cells) -> "CoxRows":
        """Return a row for each cell of rows that are equal but for their weights."""
        first, totals = cells.first_row, (cells.totals(self.weight), cells.totals(self.count))
        return CoxRows(self.risksets[first], self.X[first], self.center, self.offset[first], *totals)

    def within(self, tiers: Tiers, beta: Array) -> "CoxRows":
        """Return rows whose covariates start from their tier's middle row, and whose offset is the narrowed risk."""
        middle = tiers.middle_rows
        X = dense(self.X) - dense(self.X[middle])[tiers.of_row]
        narrowed_middle = self.linear(beta)[middle] - tiers.excess
        offset = X @ beta + self.offset + (narrowed_middle - self.offset[middle])[tiers.of_row]
        return replace(self, X=X, center=np.zeros(len(beta)), offset=offset)


@kernel
def reduce_slots(at_risk: Array, dying: Array, count: Array, weight: Array, tied: Array, out: Array) -> float:
    """Write the table of `SlotTerms` to ``out``, and return the sum of ``(W / d) log(S0 - f D0)``.

    ``S1`` in ``at_risk``, and ``D0, D1`` in ``dying``, are divided by ``S0`` in place. A tied slot ``k`` has the row
    ``tied[k]`` of ``dying``. With ``q = 1 - f D0 / S0``, a slot's logarithms are ``W log S0 + sum of (W / d) log q``.
    """
    log_denominators = 0.0
    for k in range(len(at_risk)):
        S0 = at_risk[k, 0]
        W = weight[k]
        inverse_s0 = 1 / S0 if W > 0 else 0.0  # new weights can leave a slot with no deaths, and nobody at risk
        for j in range(1, at_risk.shape[1]):
            at_risk[k, j] *= inverse_s0
        if W > 0:
            log_denominators += W * np.log(S0)
        out[INVERSE_S0, k] = inverse_s0
        row = tied[k]
        if row >= 0:
            for j in range(dying.shape[1]):
                dying[row, j] *= inverse_s0
            log_denominators += _efron_terms(count[k], W, dying[row, 0], out, k)
        else:  # f = 0 and q = 1
            out[A0, k] = out[B0, k] = W
            out[A1, k] = out[B1, k] = out[B2, k] = 0.0
    return log_denominators


@inlined
def _efron_terms(d: float, W: float, dying_share: float, out: Array, k: int) -> float:
    """Write ``a0, a1, b0, b1, b2`` of slot ``k``, given ``D0 / S0``, and return the sum of ``(W / d) log q``."""
    mean_weight = W / d
    a0 = a1 = b0 = b1 = b2 = 0.0
    logs = 0.0
    product = 1.0  # of the q, so that one logarithm serves many deaths
    for removed in range(int(d)):
        f = removed / d
        q = 1 - f * dying_share
        product *= q
        if product < _NEAR_UNDERFLOW:
            logs += mean_weight * np.log(product)
            product = 1.0
        a = mean_weight / q
        a0 += a
        a1 += a * f
        b = mean_weight / (q * q)
        b0 += b
        b1 += b * f
        b2 += b * f * f
    out[A0, k], out[A1, k] = a0, a1
    out[B0, k], out[B1, k], out[B2, k] = b0, b1, b2
    return logs + mean_weight * np.log(product)


class SlotTerms:
    """What the likelihood, the residuals and the baseline need from each slot.

    With ``q = 1 - f D0 / S0``, the sums over Efron's steps ``l`` are::

        a0, a1     = sum of (W / d) (1, f) / q
        b0, b1, b2 = sum of (W / d) (1, f, f^2) / q^2

    ``mean`` is ``S1 / S0``. In the ``tied`` slots alone, ``dying`` is ``D1 / S0`` and ``dying_share`` is ``D0 / S0``.
    So ``m(l) = (mean - f dying) / q``, and its sums over ``l`` are combinations of ``mean`` and ``dying``.

    The constructor takes ``(S0, S1)`` and ``(D0, D1)``, and overwrites them.
    """

    def __init__(self, at_risk: Array, dying: Array, deaths: Deaths) -> None:
        table = np.empty((N_TERMS, len(at_risk)))
        self.log_denominators = reduce_slots(at_risk, dying, deaths.count, deaths.weight, deaths.tied, table)
        self.inverse_s0 = table[INVERSE_S0]
        self.a0, self.a1 = table[A0], table[A1]
        self.b0, self.b1, self.b2 = table[B0], table[B1], table[B2]
        self.deaths = deaths
        self.tied = deaths.tied_slots
        self.mean = at_risk[:, 1:]
        self.dying_share = dying[:, 0]
        self.dying = dying[:, 1:]
        self._padded_mean = at_risk  # contiguous, which ``mean`` is not

    @property
    def hazard(self) -> Array:
        """The increment of the baseline cumulative hazard, ``a0 / S0``."""
        return self.a0 * self.inverse_s0

    @property
    def tie_correction(self) -> Array:
        """The part of the increment that Efron spares the slot's own deaths, ``a1 / S0``."""
        return self.a1 * self.inverse_s0

    def combined(self, of_mean: Array, of_dying: Array) -> Array:
        """Return ``of_mean * mean - of_dying * dying`` in each slot."""
        out = of_mean[:, None] * self.mean
        out[self.tied] -= of_dying[self.tied, None] * self.dying
        return out

    def expected_total(self) -> Array:
        """Return the sum of ``(W / d) m(l)``, to which a slot adds ``a0 mean - a1 dying``."""
        return self.a0 @ self.mean - self.a1[self.tied] @ self.dying

    def mean_products(self, factor: Array | float = 1.0) -> Array:
        """Return the sum of ``factor * (W / d) m(l) m(l)'``, for a factor >= 0 in each slot.

        Before the factor, a slot adds ``b0 mean mean' - b1 (mean dying' + dying mean') + b2 dying dying'``.
        """
        padded = self._padded_mean
        padded[:, 0] = 0  # S0 is no longer needed, and may be too large to square
        products = weighted_gram(padded, np.zeros(padded.shape[1]), factor * self.b0)[1:, 1:]
        if len(self.tied):
            b1 = (factor * self.b1)[self.tied, None]
            b2 = (factor * self.b2)[self.tied, None]
            cross = (b2 / 2 * self.dying - b1 * self.mean[self.tied]).T @ self.dying
            products += cross + cross.T
        return products

    def event_means(self) -> Array:
        """Return the mean of ``m(l)`` in each slot, which is what a death's covariates are compared with."""
        weight = np.where(self.deaths.weight > 0, self.deaths.weight, 1.0)
        return self.combined(self.a0 / weight, self.a1 / weight)

    def hazard_gradient(self) -> Array:
        """Return the sum of ``(W / d) m(l) / (S0 - f D0)``, which is minus the gradient of the increment."""
        return self.combined(self.b0 * self.inverse_s0, self.b1 * self.inverse_s0)

    def tie_correction_gradient(self) -> Array:
        """Return the sum of ``(W / d) f m(l) / (S0 - f D0)``, which is minus the gradient of ``tie_correction``."""
        return self.combined(self.b1 * self.inverse_s0, self.b2 * self.inverse_s0)


def row_cumhaz(risksets: RiskSets, increment: Array, tie_correction: Array, guide: Array | None = None) -> Array:
    """Return each row's sum of increments while at risk, less the tie correction in the slot of its own death.

    With the hazard as the increment this is ``H``. For ``guide``, see `RiskSets.totals`.
    """
    totals = risksets.totals(increment, guide)
    if tie_correction.any():
        totals -= at_slots(tie_correction, risksets.death_slot)
    return totals


class TieredLikelihood:
    """A log partial likelihood that stays finite and accurate when some risks are out of all range; see `tiers`."""

    rows: CoxRows

    def of_rows(self, rows: CoxRows) -> "TieredLikelihood":
        """Return the tiered likelihood of other covariates."""
        raise NotImplementedError

    def evaluate(self, beta: Array, log_r: Array) -> Point:
        """Return the point at ``beta`` from its log risks as they are, which may be overwritten."""
        raise NotImplementedError

    def __call__(self, beta: Array) -> Point:
        """Return the log-likelihood, gradient and information at ``beta``."""
        log_r = self.rows.linear(beta)
        tiers = Tiers.of(log_r)
        return self.evaluate(beta, log_r) if tiers is None else self._in_tiers(beta, tiers)

    def _in_tiers(self, beta: Array, tiers: Tiers) -> Point:
        """Evaluate the narrowed rows, with a column for each tier that gives its ``U``."""
        rows, width = self.rows.within(tiers, beta), len(beta)
        others = np.delete(np.arange(len(tiers)), tiers.main)  # the U add up to zero, so one tier is the reference
        X = np.column_stack([dense(rows.X), tiers.of_row[:, None] == others])
        zero = np.zeros(X.shape[1])
        point = self.of_rows(replace(rows, X=X, center=zero)).evaluate(zero, rows.offset.copy())
        U = tiers.rounded(point.gradient[width:], rows.weight * rows.risksets.event)
        origin = dense(self.rows.X[tiers.middle_rows])
        return Point(
            loglik=float(point.loglik + U @ (tiers.excess[others] - tiers.excess[tiers.main])),
            gradient=point.gradient[:width] + U @ (origin[others] - origin[tiers.main]),
            information=point.information[:width, :width],
            magnitude=None if point.magnitude is None else point.magnitude[:width],
        )


class PartialLikelihood(TieredLikelihood):
    """The log partial likelihood as a function of the coefficients. For a part of the rows, pass all ``deaths``."""

    def __init__(self, rows: CoxRows, efron: bool, deaths: Deaths | None = None) -> None:
        self.rows = rows
        sets = rows.risksets
        self.deaths = deaths or Deaths.of(sets.deaths(rows.count), sets.deaths(rows.weight), efron)
        self.death_totals = rows.death_totals()
        self._bin = _bins(sets, self.deaths.tied)

    def of_rows(self, rows: CoxRows) -> "PartialLikelihood":
        """Return the tiered likelihood of other covariates.

        The deaths say which slots need Efron's correction.
        """
        return PartialLikelihood(rows, efron=False, deaths=self.deaths)

    def weighted_risk(self, beta: Array) -> Array:
        """Return each row's weighted risk ``w r``."""
        return self._exponentiated(self.rows.linear(beta))

    def _exponentiated(self, values: Array) -> Array:
        """Turn ``log r`` into ``w r``, in place."""

        def convert(part: slice) -> None:
            """Convert one part of the rows."""
            np.exp(values[part], out=values[part])
            np.multiply(values[part], self.rows.weight[part], out=values[part])

        over_rows(convert, len(values))
        return values

    def slot_sums(self, weighted_risk: Array, columns: tuple[Matrix, Array] | None = None) -> tuple[Array, Array]:
        """Return ``(S0, S1)``, and ``(D0, D1)`` of the tied slots; ``columns`` is another ``X`` and centre."""
        X, center = columns or (self.rows.X, self.rows.center)
        n_slots = len(self.deaths.tied)
        tied = self.deaths.tied_slots
        by_bin = sums_by(self._bin, n_slots + len(tied), weighted_risk, X, center)
        by_exit, dying = np.split(by_bin, [n_slots])
        by_exit[tied] += dying
        return self.rows.risksets.sums(weighted_risk, X, center, by_exit), dying

    def slot_terms(self, weighted_risk: Array, columns: tuple[Matrix, Array] | None = None) -> SlotTerms:
        """Return the terms of `slot_sums`."""
        return SlotTerms(*self.slot_sums(weighted_risk, columns), self.deaths)

    def gram(self, weighted_risk: Array, hazard: Array, tie_correction: Array) -> Array:
        """Return ``X' diag(w e) X``."""
        expected = row_cumhaz(self.rows.risksets, hazard, tie_correction)
        expected *= weighted_risk
        return weighted_gram(self.rows.X, self.rows.center, expected)

    def evaluate(self, beta: Array, log_r: Array) -> Point:
        """Return the point at ``beta`` from its log risks as they are, which may be overwritten."""
        weighted_risk = self._exponentiated(log_r)
        terms = self.slot_terms(weighted_risk)
        gram = self.gram(weighted_risk, terms.hazard, terms.tie_correction)
        return assemble(beta, self.death_totals, terms, gram)


def _bins(risksets: RiskSets, tied: Array) -> Array:
    """Return the bin in which each row is summed: its exit slot or, for a tied death, ``n_slots + tied[exit]``.

    With the tied deaths apart from the other exits, one pass over the rows gives both ``S`` and ``D``.
    """
    n_slots = len(risksets.slots)
    shift = np.where(tied >= 0, n_slots + tied - np.arange(n_slots), 0)
    bins = np.append(shift, 0)[risksets.death_slot]  # slot -1, for no death, reads the zero
    bins += risksets.exit
    return bins


def assemble(beta: Array, death_totals: Array, terms: SlotTerms, gram: Array) -> Point:
    """Return the module's three formulas, from `CoxRows.death_totals`, the slots, and ``X' diag(w e) X``."""
    offset_total, x_total = death_totals[0], death_totals[1:]
    loglik = offset_total + x_total @ beta - terms.log_denominators
    gradient = x_total - terms.expected_total()
    information = gram - terms.mean_products()
    return Point(float(loglik), gradient, information, magnitude=gram.diagonal())
