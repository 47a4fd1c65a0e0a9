"""The estimating equations of an additive model, at a given ``theta``.

Each slot is a weighted least squares problem. With sums over its rows::

    S = sum of Y w r x x'       C = sum of Y w r x z'       D = sum of Y w r z z'       P = S^-1 C

    dB = S^-1 sum of w x dN,  less P theta dt if the fixed terms are constant

``z - P'x`` is what is left of the fixed columns after their regression on the time-varying ones. ``theta`` makes the
sum over slots and rows of ``w (z - P'x) dM`` zero. Its observed part, the *score*, is::

    U = sum over slots and rows of w (z - P'x) dN

``J`` is minus the derivative of the whole equation with respect to ``theta``, and the *sensitivity* ``H`` is minus that
of ``dB``::

    fixed terms    equation      J, summed over slots                     H
    constant       U = J theta   (D - C'P) dt                             P dt
    proportional   U = 0         sum of Y w r (x'dB) (z - P'x) z'         S^-1 sum of Y w r (x'dB) x z'

A slot whose risk set does not identify ``dB`` is not *usable*: its increments, its maps and its ``dt`` are zero.

References
----------
Aalen, O. O. (1989). A linear regression model for the analysis of life times. *Statistics in Medicine* 8, 907-925.

Scheike, T. H. and Zhang, M.-J. (2002). An additive-multiplicative Cox-Aalen regression model. *Scandinavian Journal of
Statistics* 29, 75-88.

Martinussen, T. and Scheike, T. H. (2006). *Dynamic Regression Models for Survival Data*. Springer.
"""

from dataclasses import dataclass

import numpy as np

from survformula._caching import cached_property
from survformula._errors import check_size
from survformula._typing import Array
from survformula.numerics.newton import Point

from . import sweeps
from .elimination import eliminate
from .jumps import solve_deaths
from .rows import AdditiveRows

_LEAST_PIVOT = 1e-11  # as a share of the column's sum of squares
_NARROW = 16  # columns; such matrices are solved again, if they are needed, sooner than they are stored


@dataclass
class Window:
    """Which slots identify the model, and for each slot the first column that it cannot."""

    usable: Array
    first_unidentified: Array


class AdditiveState:
    """The model at a given ``theta``. ``varying`` marks the time-varying columns that are to be estimated.

    A ``window`` holds the usable slots fixed, so that the equation stays the same while ``theta`` moves.
    """

    def __init__(self, rows: AdditiveRows, varying: Array, theta: Array, window: Window | None = None) -> None:
        """Solve the least squares problem of every slot."""
        self.rows = rows
        self.varying = varying
        self.theta = theta
        self.q = q = rows.columns.q
        log_risk = rows.W[:, q:] @ theta + rows.offset if rows.columns.is_proportional else rows.offset
        self.risk = np.exp(log_risk)  # r
        n_slots = len(rows.gaps)
        self._fixed_magnitude = np.empty((n_slots, len(theta)))  # the diagonal of D before any cancellation
        self._kept = np.empty((n_slots, q), dtype=bool)  # the columns of x that each slot identifies
        if len(theta) or q > _NARROW:
            self._swept = self._sweep_all()
            self.window = self._checked_window(window)
            self._swept[~self.window.usable] = 0
            self._fixed_rows = self._swept[:, q:]  # (-P', D - C'P)
        else:
            self.jumps, self.increments = self._sweep_and_discard()
            self.window = self._checked_window(window)
            self.increments[~self.window.usable] = 0
            self.jumps[~self.window.usable[rows.deaths.slots]] = 0
            self._fixed_rows = np.empty((n_slots, 0, q))

    def _sweep_block(self, block: slice, grams: Array, magnitudes: Array) -> None:
        """Turn ``[[S, C], [C', D]]`` into ``[[S^-1, P], [-P', D - C'P]]`` in place, for a block of slots."""
        self._fixed_magnitude[block] = magnitudes[:, self.q :]
        least_pivot = np.where(self.varying, _LEAST_PIVOT * magnitudes[:, : self.q], np.inf)
        eliminate(grams, least_pivot, self._kept[block])
        self._flatten_empty_strata(grams, self._kept[block])

    def _sweep_all(self) -> Array:
        """Return ``[[S^-1, P], [-P', D - C'P]]`` for every slot."""
        rows = self.rows
        n_slots = len(rows.gaps)
        width = rows.W.shape[1]
        check_size(
            3 * n_slots * width**2,
            f"A matrix of {width:,} columns at each of {n_slots:,} times",
            "Round the times, or use fewer columns.",
        )
        swept = np.empty((n_slots, width, width))
        sweeps.running_grams(rows.schedule, rows.W, rows.weight * self.risk, swept, self._sweep_block)
        return swept

    def _sweep_and_discard(self) -> tuple[Array, Array]:
        """Return `jumps` and `increments` of a model without fixed terms, and keep no ``S^-1``."""
        rows = self.rows
        shifts = rows.columns.shifts
        jumps, dB = solve_deaths(rows, self.risk, np.where(self.varying, _LEAST_PIVOT, np.inf), self._kept)
        is_empty = ~self._kept[:, : len(shifts)]
        if is_empty.any():  # see `_flatten_empty_strata`
            for values, (at, s) in ((jumps, is_empty[rows.deaths.slots].nonzero()), (dB, is_empty.nonzero())):
                values[at, s] = np.einsum("ka,ka->k", shifts[s], values[at])
        return jumps, dB

    @cached_property
    def _swept(self) -> Array:
        """The swept matrices, computed again if they were discarded."""
        swept = self._sweep_all()
        swept[~self.window.usable] = 0
        return swept

    def _checked_window(self, required: Window | None) -> Window:
        """Return the ``required`` window if all its slots are usable at this ``theta``; without one, find it."""
        found = self._find_window()
        if required is None:
            return found
        if np.any(required.usable & ~found.usable):
            raise FloatingPointError("the risks are too far apart")
        return required

    def _find_window(self) -> Window:
        """Return the slots that identify every column, other than those of a stratum with nobody at risk."""
        columns = self.rows.columns
        lost = ~self._kept & self.varying
        if columns.n_baselines > 1:
            is_shared = columns.only_stratum < 0
            has_stratum_at_risk = self._kept[:, columns.only_stratum]
            lost &= is_shared | has_stratum_at_risk
        usable = np.asarray(~lost.any(axis=1) & self._kept.any(axis=1))
        if not self.rows.risksets.has_entries:  # risk sets only shrink, so the first failure is final
            usable = np.logical_and.accumulate(usable)
        return Window(usable, first_unidentified=lost.argmax(axis=1))

    def _flatten_empty_strata(self, swept: Array, kept: Array) -> None:
        """Keep the baseline of the unshifted design flat while its stratum ``s`` has nobody at risk.

        That takes ``dB[s] = shifts[s]'d``, so row ``s`` of ``(S^-1, P)`` is set to
        ``shifts[s, :q]' (S^-1, P) - (0, shifts[s, q:]')``.
        """
        shifts = self.rows.columns.shifts
        if kept.all():
            return
        slot, s = np.nonzero(~kept[:, : len(shifts)])
        swept[slot, s] = np.einsum("ka,kab->kb", shifts[s, : self.q], swept[slot, : self.q])
        swept[slot, s, self.q :] -= shifts[s, self.q :]

    @cached_property
    def inverse(self) -> Array:
        """``S^-1`` in each slot: the maps of ``dB``."""
        return np.ascontiguousarray(self._swept[:, : self.q, : self.q])

    @cached_property
    def score_maps(self) -> Array:
        """``(-P', I)`` in each slot: the maps of the score, which turn ``W`` into ``z - P'x``."""
        maps = self._fixed_rows.copy()
        maps[:, :, self.q :] = np.eye(len(self.theta)) * self.window.usable[:, None, None]
        return maps

    @property
    def _schur_complement(self) -> Array:
        """``D - C'P`` in each slot."""
        return self._fixed_rows[:, :, self.q :]

    @cached_property
    def gaps(self) -> Array:
        """``dt``: the time before each slot over which constant terms act."""
        return self.rows.gaps * self.window.usable

    @cached_property
    def increments(self) -> Array:
        """``d`` in each slot: ``dB``, and then ``theta dt`` if the fixed terms are constant."""
        n_slots = len(self.gaps)
        from_deaths = np.empty((n_slots, self.q))
        sweeps.mapped(self.inverse, np.arange(n_slots), self.rows.death_sums, from_deaths)
        if not self.rows.has_constant_terms:
            return from_deaths
        dB = from_deaths - self.sensitivity @ self.theta
        return np.hstack([dB, np.outer(self.gaps, self.theta)])

    def of_deaths(self, maps: Array) -> Array:
        """Return ``L W`` for each of the `AdditiveRows.deaths`, with the map of its slot."""
        deaths = self.rows.deaths
        out = np.empty((len(deaths.rows), maps.shape[1]))
        sweeps.mapped(maps, deaths.slots, self.rows.W.take(deaths.rows, axis=0), out)
        return out

    @cached_property
    def jumps(self) -> Array:
        """``S^-1 x`` for each of the `AdditiveRows.deaths`: what it adds to ``dB``, without its weight."""
        return self.of_deaths(self.inverse)

    @cached_property
    def sensitivity(self) -> Array:
        """``H`` in each slot: minus the derivative of ``dB`` with respect to ``theta``."""
        if self.rows.columns.is_proportional:
            return self.rate_derivative(self.inverse)
        P = self._swept[:, : self.q, self.q :]
        return P * self.gaps[:, None, None]

    def multiplied(self, maps: Array, w_dN: Array, w_r: Array, unit: Array, g: Array) -> Array:
        """Return, in each slot, the sum over rows of ``L W (w_dN - Y w_r W'd) g[unit]'``; see `sweeps.multiplied`."""
        n_slots, n_outputs, _ = maps.shape
        out = np.zeros((n_slots, n_outputs, g.shape[1]))
        if out.size:
            g = np.ascontiguousarray(g)
            sweeps.multiplied(self.rows.schedule, maps, self.increments, self.rows.W, w_dN, w_r, unit, g, out)
        return out

    def rate_derivative(self, maps: Array) -> Array:
        """Return, in each slot, the sum over rows of ``Y w r (x'dB) L W z'``.

        This is `multiplied` with no deaths, the sign of ``r`` turned, and each row's own ``z`` for its factors.
        """
        rows = self.rows
        n = len(rows.W)
        z = rows.W[:, self.q :]
        return self.multiplied(maps, w_dN=np.zeros(n), w_r=-rows.weight * self.risk, unit=np.arange(n), g=z)

    @cached_property
    def score(self) -> Array:
        """``U``, the sum over slots of ``(-P', I)`` times the sum of ``w W dN``."""
        if not len(self.theta):
            return np.empty(0)
        return np.einsum("kja,ka->j", self.score_maps, self.rows.death_sums)

    @cached_property
    def jacobian(self) -> Array:
        """``J``: minus the derivative of the estimating function. For proportional terms it need not be symmetric."""
        if self.rows.columns.is_proportional:
            return self.rate_derivative(self.score_maps).sum(axis=0)
        return np.tensordot(self.gaps, self._schur_complement, 1)

    def information(self) -> Point:
        """Return a symmetric stand-in for ``J``, on which collinear fixed columns show.

        It is the sum over slots of ``c (D - C'P)``. For constant terms ``c = dt``, which gives ``J`` itself, and
        otherwise ``c`` is one over the weight at risk.
        """
        if self.rows.has_constant_terms:
            c = self.gaps
        else:
            c = self.window.usable / np.maximum(self.rows.total_at_risk, 1e-300)
        return Point(
            loglik=0.0,
            gradient=self.score,
            information=np.tensordot(c, self._schur_complement, 1),
            magnitude=c @ self._fixed_magnitude,
        )

    def set_constants(self, theta: Array) -> None:
        """Set the coefficients of constant terms. They leave ``r`` at 1, so only `increments` changes."""
        self.theta = theta
        vars(self).pop("increments", None)
