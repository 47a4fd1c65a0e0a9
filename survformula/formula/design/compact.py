"""The design of some rows in the form that suits it: whole, or as the entries of its factors."""

import math
from collections.abc import Mapping

import numpy as np

from survformula._typing import Array
from survformula.numerics.coded import CodedMatrix, Matrix

from .coding import Coding
from .layout import Design

# Entries are kept where the matrix is large, and is this much wider than they are.
_LEAST_CELLS = 2**18
_COLUMNS_PER_ENTRY, _SPARE_COLUMNS = 3, 16


def compact_matrix(design: Design, values: Mapping[str, Array], n_rows: int) -> Matrix:
    """Return the design matrix: dense, unless a `CodedMatrix` is far smaller."""
    width, products = len(design.names), [product for term in design.terms for product in term.products]
    if n_rows * width < _LEAST_CELLS:
        return design.matrix(values, n_rows)
    tables = {each: _level_entries(design.codings[each[0]], each[1]) for product in products for each in product}
    sizes = [math.prod(tables[each][0].shape[1] for each in product) for product in products]
    if width < _COLUMNS_PER_ENTRY * sum(sizes) + _SPARE_COLUMNS:
        return design.matrix(values, n_rows)
    X = CodedMatrix(
        np.empty((n_rows, sum(sizes))), np.empty((n_rows, sum(sizes)), np.int32), np.zeros(width, dtype=bool)
    )
    first_entry = first_column = 0
    for product, size in zip(products, sizes, strict=True):
        own = slice(first_entry, first_entry + size)
        X.values[:, own], columns, n_columns = _product_entries(design, product, tables, values, n_rows)
        X.columns[:, own] = first_column + columns
        X.is_full[first_column : first_column + n_columns] = size == n_columns
        first_entry, first_column = own.stop, first_column + n_columns
    return X


def _level_entries(coding: Coding, omits_level: bool) -> tuple[Array, Array]:
    """Return, for each level, the values and the columns of its entries. A number has an entry in each column."""
    if coding.levels is None:
        return np.ones((1, coding.width)), np.arange(coding.width)[None]
    matrix = coding.contrasts[omits_level].matrix
    n_entries = int(np.count_nonzero(matrix, axis=1).max())
    columns = np.sort(np.argsort(matrix == 0, axis=1, kind="stable")[:, :n_entries], axis=1)
    return np.take_along_axis(matrix, columns, axis=1), columns


def _product_entries(
    design: Design, product: list[tuple[str, bool]], tables: Mapping[tuple[str, bool], tuple[Array, Array]],
    values: Mapping[str, Array], n_rows: int,
) -> tuple[Array, Array, int]:  # fmt: skip
    """Return the rows' values and columns in a product, and its width. The first variable varies fastest."""
    entries, columns, width = np.ones((1, 1)), np.zeros((1, 1), dtype=np.intp), 1
    for name, omits_level in product:
        coding, (own, at) = design.codings[name], tables[name, omits_level]
        own, at = (
            (values[name].reshape(n_rows, -1), at) if coding.levels is None else (own[values[name]], at[values[name]])
        )
        entries = (own[:, :, None] * entries[:, None, :]).reshape(n_rows, -1)
        combined = width * at[:, :, None] + columns[:, None, :]
        columns, width = combined.reshape(len(combined), -1), width * len(coding.suffixes(omits_level))
    return entries, columns, width
