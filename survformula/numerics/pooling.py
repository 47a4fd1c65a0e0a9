"""Equal rows, found without sorting them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._typing import Array

_LARGEST_KEY = 2**62


class Cells(NamedTuple):
    """Sets of equal rows, in the order in which they appear: each row's cell, and each cell's first row."""

    of_row: Array
    first_row: Array

    @classmethod
    def of(cls, n_rows: int, *arrays: Array | None) -> "Cells":
        """Find the rows that are equal in every column of some vectors and matrices."""
        key, n_keys = np.zeros(n_rows, dtype=np.int64), 1
        for column in (column for each in arrays if each is not None for column in each.reshape(n_rows, -1).T):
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

    @property
    def number(self) -> int:
        """How many cells there are."""
        return len(self.first_row)

    def totals(self, values: Array) -> Array:
        """Return the sum of a value over each cell's rows."""
        return np.bincount(self.of_row, values, self.number)
