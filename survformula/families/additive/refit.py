"""Refits of an additive model under new frequency weights."""

from dataclasses import dataclass, replace

import numpy as np

from survformula._typing import Array
from survformula.numerics.newton import MAX_ITERATIONS
from survformula.numerics.pooling import Cells

from . import solver
from .curves import AdditiveCurves
from .estimates import Unshifted
from .rows import AdditiveRows


@dataclass(frozen=True)
class AdditiveRefit:
    """Returns the parameters, and how far ``B`` of the shifted columns and ``theta`` moved at each time."""

    rows: AdditiveRows
    sampling: Array | float
    candidates: Array
    start: Array
    places_in_W: Array  # of the parameters
    curves: AdditiveCurves
    cells: Cells | None  # of equal rows, if they are few

    @classmethod
    def of(cls, solution: Unshifted, sampling: Array | None, places_in_W: Array) -> "AdditiveRefit":
        """Start from the whole sample's solution, unless that is infinite."""
        state, fixed = solution.state, solution.fit.fixed
        rows = solution.rows
        cells = Cells.if_few(len(rows.W), rows.W, rows.offset, rows.start, rows.stop, rows.event, most=len(rows.W) / 2)
        return cls(
            rows=replace(solution.rows),  # a copy without its caches, which need not travel to other processes
            sampling=1.0 if sampling is None else sampling,
            candidates=np.append(state.varying, fixed.estimable),
            start=np.zeros(len(state.theta)) if fixed.infinite.any() else state.theta,
            places_in_W=places_in_W,
            curves=AdditiveCurves.of(state, 0.0),
            cells=cells,
        )

    def __call__(self, counts: Array, factors: Array | float = 1.0) -> tuple[Array, Array | None]:
        weight: Array = counts * self.sampling * factors
        if self.cells is not None:  # each cell's first row takes the weight of all
            weight = np.bincount(self.cells.first_row[self.cells.of_row], weight, len(weight))
        new = self._solve(self.rows.reweighted(weight))
        if new is None:
            return np.full(len(self.places_in_W), np.nan), None
        values = np.where(new.same, np.append(Unshifted(new).averages, new.fixed.limits()), np.nan)
        times = self.curves.times[1:]
        if not np.isfinite(values[self.candidates]).all():
            return values[self.places_in_W], np.full((len(times), len(values)), np.nan)
        B_moved = (AdditiveCurves.of(new.state, 0.0).at(times) - self.curves.values[1:])[:, : self.rows.columns.q]
        theta_moved = np.tile(new.state.theta - self.curves.theta, (len(times), 1))
        return values[self.places_in_W], np.hstack([B_moved, theta_moved])

    def _solve(self, rows: AdditiveRows) -> solver.Solution | None:
        """Return the solution, or None if the rows have no usable event or the search fails."""
        if not rows.risksets.event.any():
            return None
        try:
            new = solver.fit(rows, self.candidates, self.start, MAX_ITERATIONS)
        except (FloatingPointError, np.linalg.LinAlgError):
            return None
        return new if new.fixed.converged and new.state.window.usable.any() else None
