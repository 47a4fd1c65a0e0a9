"""Linear algebra that does not depend on the units of the columns.

Symmetric systems are solved by the Cholesky factorisation ``A = L L'`` [1]_. Its pivot::

    L[j, j]^2 = A[j, j] - sum over m < j of L[j, m]^2

is, for a Gram matrix, the sum of squares of column ``j`` that is left after regression on the earlier columns. A
column is collinear if that is a negligible share of its own sum of squares, a test that rescaling does not change.

The *reach* of a column is the farthest that a value lies from its centre, and so the most that a unit of its
coefficient moves a linear predictor.

References
----------
.. [1] Golub, G. H. and Van Loan, C. F. (2013). Matrix Computations, 4th edition. Johns Hopkins University Press.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from survformula._typing import Array

from . import coded, sweeps
from .coded import CodedMatrix, Matrix, Scores
from .jit import FEW_ROWS
from .threads import least_rows_of, over_rows, summed_over_rows

# A column with less than this share of its own left after the earlier ones is collinear, as in R.
COLLINEARITY = 2e-12
_LEAST_EIGENVALUE = 1e-14  # as a share of the largest
_CELLS_PER_BLOCK = 2**16
_LEAST_ROWS_PER_BLOCK = 1024
_LEAST_ROWS_PER_GROUP = 3  # in a thread's part, since each part fills a table of its own


class ColumnSummary(NamedTuple):
    """The sum, least value and greatest value of each column."""

    total: Array
    low: Array
    high: Array


def column_summary(X: Matrix) -> ColumnSummary:
    """Return each column's sum, least value and greatest value."""
    if isinstance(X, CodedMatrix):
        zero_unless_full = np.where(X.is_full, np.inf, 0.0)
        summary = ColumnSummary(np.zeros(X.shape[1]), zero_unless_full, -zero_unless_full)
        coded.column_summary(X.values, X.columns, *summary)
        return summary
    if len(X) < FEW_ROWS:
        return ColumnSummary(X.sum(axis=0), X.min(axis=0, initial=np.inf), X.max(axis=0, initial=-np.inf))
    width = X.shape[1]

    def summarise(rows: slice) -> ColumnSummary:
        """Summarise one part of the rows."""
        part = ColumnSummary(total=np.zeros(width), low=np.full(width, np.inf), high=np.full(width, -np.inf))
        sweeps.column_summary(X[rows], part.total, part.low, part.high)
        return part

    parts = over_rows(summarise, len(X))
    return ColumnSummary(
        total=np.sum([part.total for part in parts], axis=0),
        low=np.min([part.low for part in parts], axis=0),
        high=np.max([part.high for part in parts], axis=0),
    )


def column_range(X: Matrix) -> tuple[Array, Array]:
    """Return each column's least and greatest value."""
    summary = column_summary(X)
    return summary.low, summary.high


def center_and_reach(X: Matrix) -> tuple[Array, Array]:
    """Return each column's mean, and the farthest that a value lies from it. A coded level's column stays at zero."""
    total, low, high = column_summary(X)
    center = np.clip(total / len(X), low, high)  # a constant column centres to exactly zero
    reach = np.maximum(high - center, center - low)
    return X.split(center)[0] if isinstance(X, CodedMatrix) else center, reach


def has_outliers(X: Array) -> bool:
    """Say whether some column's range is over ten times that of the middle half of its distinct values."""
    for column in X.T:
        values = np.unique(column)
        if len(values) < 3:
            continue
        quarter = max(len(values) // 4, 1)
        middle_range = max(values[-1 - quarter] - values[quarter], np.diff(values).min())
        if values[-1] - values[0] > 10 * middle_range:
            return True
    return False


def shift_and_reach(X: Matrix, movable: Array) -> tuple[Array, Array]:
    """Return the value nearest zero in the range of each movable column, and the farthest that a value lies from it.

    Unlike centring, this leaves a level's column alone, and so keeps its estimate apart from the intercept's.
    """
    low, high = column_range(X)
    shift = np.clip(0, low, high) * movable
    return shift, np.maximum(high - shift, shift - low)


def running_sums(values: Array) -> Array:
    """Take running sums along the first axis of a contiguous array, in place; several times faster than ``cumsum``."""
    if values.size:
        one_stratum = np.zeros(len(values), dtype=np.intp)
        sweeps.accumulate(values.reshape(len(values), -1), one_stratum, backward=False)
    return values


def weighted_gram(X: Matrix, center: Array, weight: Array) -> Array:
    """Return ``(X - center)' diag(weight) (X - center)``. Negative weights take a second pass."""
    if isinstance(X, CodedMatrix):
        return _coded_gram(X, center, weight)
    least_rows = least_rows_of(X.shape[1])
    gram = summed_over_rows(lambda rows: _positive_gram(X[rows], center, weight[rows]), len(X), least_rows)
    if weight.min(initial=0) < 0:
        return gram - weighted_gram(X, center, np.maximum(-weight, 0))
    return gram


def _coded_gram(X: CodedMatrix, center: Array, weight: Array) -> Array:
    """With ``c`` the part of the centre that is not taken from the entries, subtract ``c s' + s c' - W c c'``."""
    (own, c), width = X.split(center), X.shape[1]

    def of_part(rows: slice) -> Array:
        upper = np.zeros(width**2)
        coded.add_upper_gram(X.values[rows], X.columns[rows], own, weight[rows], np.zeros(width**2), upper)
        upper[:: width + 1] /= 2  # the diagonal is in the transpose too
        return upper.reshape(width, width)

    half = summed_over_rows(of_part, len(X), max(least_rows_of(X.values.shape[1] ** 2), width**2 // 8))
    if c.any():
        [[W, *s]] = sums_by(np.zeros(len(X), dtype=np.intp), 1, weight, X, own)
        half -= np.outer(c, np.array(s) - W * c / 2)
    return half + half.T


def weighted_products(Z: Scores, weight: Array) -> Array:
    """Return ``Z' diag(weight) Z``."""
    if isinstance(Z, np.ndarray):
        return weighted_gram(np.ascontiguousarray(Z), np.zeros(Z.shape[1]), weight)
    return (Z.T.tocsr() @ (sparse.diags_array(weight) @ Z)).toarray()


def _positive_gram(X: Array, center: Array, weight: Array) -> Array:
    """Return ``Z'Z`` for ``Z = sqrt(weight) (X - center)`` in the rows of positive weight, a cached block at a time."""
    width = X.shape[1]
    if len(X) >= FEW_ROWS and width <= sweeps.NARROW:
        return sweeps.narrow_gram(X, center, weight)
    block_size = max(_CELLS_PER_BLOCK // max(width, 1), _LEAST_ROWS_PER_BLOCK)
    buffer = np.empty((min(block_size, len(X)), width))
    gram = np.zeros((width, width))
    for first in range(0, len(X), block_size):
        rows = slice(first, first + block_size)
        n_filled = sweeps.scaled_rows(X[rows], center, weight[rows], buffer)
        block = buffer[:n_filled]
        gram += np.dot(block.T, block)  # unlike @, it releases the GIL however small the result
    return gram


def linear_predictor(X: Matrix, center: Array, beta: Array, offset: Array) -> Array:
    """Return ``(X - center) beta + offset``."""
    out = np.empty(len(X))
    if isinstance(X, CodedMatrix):
        (own, rest), values, columns = X.split(center), X.values, X.columns
        over_rows(
            lambda rows: coded.linear_predictor(values[rows], columns[rows], own, beta, offset[rows], out[rows]), len(X)
        )
        return out - rest @ beta if rest.any() else out
    over_rows(lambda rows: sweeps.linear_predictor(X[rows], center, beta, offset[rows], out[rows]), len(X))
    return out


def sums_by(groups: Array, n_groups: int, weight: Array, X: Matrix, center: Array, out: Array | None = None) -> Array:
    """Return the sum of ``weight * (1, X - center)`` in each group, or add it to ``out``. Group -1 is skipped."""

    def add(rows: slice) -> Array:
        """Sum one part of the rows. The other parts are added to the first, so that one goes into ``out``."""
        part = out if out is not None and rows.start == 0 else np.zeros((n_groups, X.shape[1] + 1))
        if isinstance(X, CodedMatrix):
            _add_coded_rows(groups[rows], weight[rows], X[rows], center, part)
        else:
            sweeps.add_rows(groups[rows], weight[rows], X[rows], center, part)
        return part

    n_entries = X.values.shape[1] if isinstance(X, CodedMatrix) else X.shape[1]
    least_rows = max(_LEAST_ROWS_PER_GROUP * n_groups * (X.shape[1] + 1) // (n_entries + 1), least_rows_of(n_entries))
    return summed_over_rows(add, len(X), least_rows)


def _add_coded_rows(groups: Array, weight: Array, X: CodedMatrix, center: Array, out: Array) -> None:
    (own, rest), weight_before = X.split(center), out[:, 0].copy()
    coded.add_rows(groups, weight, X.values, X.columns, own, out)
    if rest.any():
        out[:, 1:] -= np.outer(out[:, 0] - weight_before, rest)


def scores_by(groups: Array, n_groups: int, weight: Array, X: Matrix, center: Array) -> Scores:
    """Return the sum of ``weight * (X - center)`` in each group; sparse, for a coded matrix and many groups."""
    if isinstance(X, CodedMatrix) and n_groups * X.shape[1] > X.values.size and not X.split(center)[1].any():
        return membership(groups, n_groups, weight) @ X.as_sparse(center)
    return sums_by(groups, n_groups, weight, X, center)[:, 1:]


def membership(groups: Array, n_groups: int, weight: Array) -> sparse.csr_array:
    """Return groups x rows, with each row's weight in its group. Group -1 is skipped."""
    rows = np.flatnonzero(groups >= 0)
    return sparse.csr_array((weight[rows], (groups[rows], rows)), (n_groups, len(groups)))


def group_sums(values: Array, groups: Array, n_groups: int) -> Array:
    """Return the sum of the rows in each group."""
    if values.ndim == 1:
        return np.bincount(groups, values, n_groups)
    if len(groups) == n_groups and np.array_equal(groups, np.arange(n_groups)):  # as with times that never tie
        return np.array(values, dtype=float)
    columns = np.require(values, float, ["C", "W"])
    sums = sums_by(groups, n_groups, np.ones(len(groups)), columns, np.zeros(columns.shape[1]))
    return sums[:, 1:]  # column 0 counts the rows


def independent_columns(matrix: Array, magnitude: Array | None = None, tolerance: float = COLLINEARITY) -> Array:
    """Return which columns of a Gram matrix add something to those before them: ``pivot > tolerance * magnitude``.

    ``magnitude`` is the diagonal before any cancellation, against which rounding error is judged.
    """
    if not len(matrix):
        return np.ones(0, dtype=bool)
    least_pivot = tolerance * (np.diag(matrix) if magnitude is None else magnitude)
    factor, failed = lapack.dpotrf(matrix)
    if not failed and np.all(np.diag(factor) ** 2 > least_pivot):
        return np.ones(len(matrix), dtype=bool)

    # Factorise again, leaving a column of zeros in L wherever the pivot is too small.
    keep = np.zeros(len(matrix), dtype=bool)
    L = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - L[j:, :j] @ L[j, :j]
        pivot = column[0]
        keep[j] = pivot > least_pivot[j] > 0
        if keep[j]:
            L[j:, j] = column / np.sqrt(pivot)
    return keep


def solve_positive(matrix: Array, right: Array) -> Array:
    """Return ``matrix^-1 right`` for a symmetric matrix, made positive definite if it is not."""
    if not len(matrix):
        return right.copy()
    _, solution, failed = lapack.dposv(matrix, right)
    return _modified_inverse(matrix) @ right if failed else solution


def _modified_inverse(matrix: Array) -> Array:
    """Return the inverse after curvature that is negative, or lost to rounding, has been made positive.

    The matrix is scaled to a unit diagonal, and its eigenvalues are replaced by their absolute values, with a floor.
    """
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    scales = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(matrix / scales)
    floor = _LEAST_EIGENVALUE * max(np.abs(values).max(), 1.0)
    values = np.maximum(np.abs(values), floor)
    return (vectors / values) @ vectors.T / scales


def invert_positive(matrix: Array, keep: Array | None = None) -> Array:
    """Invert the rows and columns in ``keep``; the others are zero."""
    if keep is None or keep.all():
        inverse = solve_positive(matrix, np.eye(len(matrix)))
    else:
        block, inverse = np.ix_(keep, keep), np.zeros_like(matrix)
        inverse[block] = solve_positive(matrix[block], np.eye(keep.sum()))
    return (inverse + inverse.T) / 2


def quadratic_form(vector: Array, covariance: Array) -> tuple[float, int]:
    """Return ``vector' covariance^- vector`` and the rank of the covariance."""
    if not np.isfinite(covariance).all() or not np.isfinite(vector).all():
        return np.nan, len(vector)
    keep = independent_columns(covariance)
    solution = solve_positive(covariance[np.ix_(keep, keep)], vector[keep])
    return float(vector[keep] @ solution), int(keep.sum())


def varies_within(values: Array, group: Array) -> bool:
    """Say whether any group has two different values."""
    own = np.zeros(group.max() + 1, dtype=values.dtype)
    own[group] = values
    return bool(np.any(own[group] != values))
