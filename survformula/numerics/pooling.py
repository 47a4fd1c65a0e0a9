"""Equal rows, found without sorting them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._typing import Array

from .coded import CodedMatrix, Matrix
from .jit import FEW_ROWS
from .linalg import linear_predictor

_LARGEST_KEY = 2**62
_SAMPLE = 3000


class Cells(NamedTuple):
    """Sets of equal rows, in the order in which they appear: each row's cell, and each cell's first row."""

    of_row: Array
    first_row: Array

    @classmethod
    def of(cls, n_rows: int, *arrays: Matrix | None) -> "Cells":
        """Find the rows that are equal in every column of some vectors and matrices."""
        key, n_keys = np.zeros(n_rows, dtype=np.int64), 1
        for column in (column for each in arrays if each is not None for column in _telling_columns(each)):
            codes, values = pd.factorize(column, use_na_sentinel=False)
            if n_keys * len(values) > _LARGEST_KEY:
                key, used = pd.factorize(key)
                if (n_keys := len(used)) == n_rows:
                    break
            key, n_keys = key * len(values) + codes, n_keys * len(values)
        of_row, used = pd.factorize(key)
        first_row = np.empty(len(used), dtype=np.intp)
        first_row[of_row[::-1]] = np.arange(n_rows)[::-1]
        return cls(of_row, first_row)

    @classmethod
    def if_few(cls, n_rows: int, *arrays: Matrix | None, most: float) -> "Cells | None":
        """Find the cells, or return None if there are over ``most``. A sample's equal pairs rule that out cheaply."""
        if n_rows > _SAMPLE:
            sample = np.random.default_rng(0).choice(n_rows, _SAMPLE, replace=False)
            sizes = np.bincount(cls.of(_SAMPLE, *(each[sample] for each in arrays if each is not None)).of_row)
            if sizes @ (sizes - 1) / _SAMPLE**2 < 0.7 * (1 / most - 1 / n_rows):  # the least share of equal pairs
                return None
        cells = cls.of(n_rows, *arrays)
        return cells if cells.number <= most else None

    @property
    def number(self) -> int:
        """How many cells there are."""
        return len(self.first_row)

    def totals(self, values: Array) -> Array:
        """Return the sum of a value over each cell's rows."""
        return np.bincount(self.of_row, values, self.number)


def _telling_columns(values: Matrix) -> list[Array]:
    """Return columns that tell the rows apart. For a matrix, one random combination nearly always does."""
    parts = [values.values, values.columns] if isinstance(values, CodedMatrix) else [values]
    if parts[0].ndim == 1 or not parts[0].size:
        return parts if parts[0].ndim == 1 else []
    if parts[0].dtype == float and parts[0].flags.c_contiguous and len(values) >= FEW_ROWS:
        width = values.shape[1]
        key = linear_predictor(
            values, np.zeros(width), np.random.default_rng(0).uniform(1, 2, size=(width,)), np.zeros(len(values))
        )
        cells = Cells.of(len(key), key)
        if all(np.array_equal(part[cells.first_row].take(cells.of_row, axis=0), part) for part in parts):
            return [cells.of_row]
    return [column for part in parts for column in part.T]
