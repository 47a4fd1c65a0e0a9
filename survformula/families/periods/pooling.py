"""Rows with the same covariates, pooled into a table of events and time at risk by period.

A person-period's log-likelihood is linear in its events and its exposure, under every link; see `sweep`. So the table
has the likelihood of the rows.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from survformula._typing import Array
from survformula.numerics.coded import CodedMatrix
from survformula.numerics.newton import Objective, Point
from survformula.numerics.pooling import Cells

from .person_periods import PeriodHazards
from .sweep import LINKS, add_cells

_MOST_ENTRIES = 5_000_000


@dataclass(frozen=True)
class PeriodPooling:
    """See `Pooling`. The table has a row for each period and each of the ``patterns`` of covariates, in that order."""

    rows: PeriodHazards
    deaths: Array
    patterns: Cells
    design: sparse.csr_array  # by the parameters
    offset: Array

    @classmethod
    def of(cls, rows: PeriodHazards, deaths: Array) -> "PeriodPooling | None":
        """Return None if the table would be longer than the rows."""
        family, n_periods = rows.family, rows.family.n_periods
        patterns = Cells.if_few(len(deaths), rows.X, rows.offset, most=len(deaths) / max(n_periods, 2))
        if patterns is None:
            return None
        X = rows.X[patterns.first_row]
        if isinstance(X, CodedMatrix) and family.center[~X.is_full].any():
            return None
        x = X.as_sparse(family.center) if isinstance(X, CodedMatrix) else sparse.csr_array(X - family.center)
        if x.nnz * n_periods > _MOST_ENTRIES:
            return None
        v, f = x[:, : family.n_varying], x[:, family.n_varying :]
        by_effect = sparse.hstack([sparse.kron(sparse.eye_array(n_periods), v), sparse.vstack([f] * n_periods)])
        design = sparse.csr_array(by_effect @ family.expansion).sorted_indices()
        return cls(rows, deaths, patterns, design, np.tile(rows.offset[patterns.first_row], n_periods))

    def __call__(self, weight: Array) -> Objective:
        events, time = self.rows.totals(self.deaths, weight, self.patterns.of_row, self.patterns.number)
        return partial(self._point, events.T.flatten(), time.T.flatten())

    def _point(self, d: Array, t: Array, params: Array) -> Point:
        Z, link, width = self.design, LINKS.index(self.rows.family.link), len(params)
        gradient, upper = np.zeros(width), np.zeros(width**2)
        loglik = add_cells(link, Z.indptr, Z.indices, Z.data, self.offset, params.copy(), d, t, gradient, upper)
        upper[:: width + 1] /= 2  # the diagonal is in the transpose too
        half = upper.reshape(width, width)
        return Point(loglik, gradient, half + half.T)
