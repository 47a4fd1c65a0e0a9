"""A design that is mostly factors, kept as the few entries of each row that can be other than zero.

A row has one entry for each factor term, however many levels that has. So ``X b`` and the sums over risk sets cost
rows x terms, and ``X'W X`` rows x terms^2. Anything that needs the whole matrix gets it from `dense`.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse

from survformula._errors import check_size
from survformula._typing import Array

from .jit import kernel

_ROWS_PER_BLOCK = 512


@dataclass(frozen=True, eq=False)
class CodedMatrix:
    """Row ``i`` has ``values[i, m]`` in column ``columns[i, m]``.

    The columns of a row's non-zero values rise. A column that ``is_full`` has an entry in every row.
    """

    values: Array
    columns: Array
    is_full: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the whole matrix."""
        return len(self.values), len(self.is_full)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Array) -> "CodedMatrix":
        return replace(self, values=self.values[rows], columns=self.columns[rows])

    def __matmul__(self, right: Array) -> Array:
        return self.as_sparse() @ right

    def split(self, center: Array) -> tuple[Array, Array]:
        """Return the part of a centre that can be taken from the entries, and the rest, which would fill the zeros."""
        return center * self.is_full, center * ~self.is_full

    def as_sparse(self, center: Array | None = None) -> sparse.csr_array:
        """Return the matrix as SciPy's sparse one, less a centre that is zero but in the full columns."""
        values = self.values.copy() if center is None else self.values - center[self.columns]
        bounds = np.arange(len(self) + 1) * self.values.shape[1]
        matrix = sparse.csr_array((values.ravel(), self.columns.flatten(), bounds), self.shape)
        matrix.eliminate_zeros()
        return matrix


Matrix: TypeAlias = Array | CodedMatrix
Scores: TypeAlias = Array | sparse.csr_array  # a row for each row or group, and a column for each parameter


def dense(X: Matrix | Scores) -> Array:
    """Return the whole matrix."""
    if isinstance(X, np.ndarray):
        return X
    n_rows, width = X.shape
    what = f"A table of {n_rows:,} rows and {width:,} columns"
    check_size(n_rows * width, what, "Use fewer levels or interactions, or move a large factor into strata().")
    return (X.as_sparse() if isinstance(X, CodedMatrix) else X).toarray()


def for_kernels(X: Matrix) -> Matrix:
    """Return the matrix in the one type of array that kernels are compiled for."""
    return np.require(X, float, ["C", "W"]) if isinstance(X, np.ndarray) else X


def some_columns(X: Matrix, columns: Array | slice) -> Array:
    """Return some columns of the whole matrix."""
    return X[:, columns] if isinstance(X, np.ndarray) else dense(X.as_sparse()[:, columns])


def side_by_side(parts: list[Scores]) -> Scores:
    """Join matrices side by side, as a sparse matrix if any part is sparse."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.hstack(parts)
    return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")


def entries(X: Matrix, center: Array) -> tuple[Array, Array]:
    """Return values and columns for a kernel that takes either kind. A dense matrix has one row of columns for all."""
    if isinstance(X, CodedMatrix) and not X.split(center)[1].any():
        return X.values, X.columns
    return dense(X), np.arange(X.shape[1], dtype=np.int32)[None]


# The counterparts of `sweeps`. Their ``center`` is zero but in the full columns.


@kernel
def linear_predictor(values: Array, columns: Array, center: Array, beta: Array, offset: Array, out: Array) -> None:
    """Write ``(X - center) beta + offset``."""
    for i in range(len(values)):
        total = 0.0
        for m in range(values.shape[1]):
            j = np.uintp(columns[i, m])
            total += (values[i, m] - center[j]) * beta[j]
        out[i] = total + offset[i]


@kernel
def add_rows(slots: Array, weight: Array, values: Array, columns: Array, center: Array, out: Array) -> None:
    """Add ``weight * (1, X - center)`` to each row's slot, unless that is -1."""
    for i in range(len(slots)):
        k, w = slots[i], weight[i]
        if k >= 0 and w != 0:
            out[k, 0] += w
            for m in range(values.shape[1]):
                j = columns[i, m]
                out[k, np.uintp(j + 1)] += w * (values[i, m] - center[np.uintp(j)])


@kernel
def add_upper_gram(values: Array, columns: Array, center: Array, weight: Array, block: Array, out: Array) -> None:
    """Add to ``out`` the upper triangle of ``(X - center)' diag(weight) (X - center)``, flattened.

    A few hundred rows at a time are summed in the zeroed ``block``. One long running sum would lose the digits by
    which a collinear column is told from a rare level.
    """
    n_entries, width = values.shape[1], np.uintp(len(center))
    x, at = np.empty(n_entries), np.empty(n_entries, np.uintp)
    touched = np.empty(_ROWS_PER_BLOCK * n_entries**2 + 1, np.uintp)
    for first in range(0, len(values), _ROWS_PER_BLOCK):
        n_touched = np.uintp(0)
        for i in range(first, min(first + _ROWS_PER_BLOCK, len(values))):
            n_nonzero = np.uintp(0)
            for m in range(n_entries if weight[i] != 0 else 0):  # the counts go up without a branch
                j = np.uintp(columns[i, m])
                x[n_nonzero], at[n_nonzero] = values[i, m] - center[j], j
                n_nonzero += np.uintp(x[n_nonzero] != 0)
            for a in range(n_nonzero):
                wx, row = weight[i] * x[a], at[a] * width
                for b in range(a, n_nonzero):
                    cell = touched[n_touched] = row + at[b]
                    n_touched += np.uintp(block[cell] == 0)
                    block[cell] += wx * x[b]
        for cell in touched[:n_touched]:
            out[cell] += block[cell]
            block[cell] = 0.0


@kernel
def column_summary(values: Array, columns: Array, total: Array, low: Array, high: Array) -> None:
    """Update the sum, minimum and maximum of each column's entries."""
    for i in range(len(values)):
        for m in range(values.shape[1]):
            j, value = np.uintp(columns[i, m]), values[i, m]
            total[j] += value
            low[j], high[j] = min(low[j], value), max(high[j], value)
