"""The tables of pandas, Polars and PyArrow, and dicts, behind one interface that converts a column at a time."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pandas as pd

from survformula._errors import DataError
from survformula._typing import Array, TableLike

from .columns import LONGEST_IN_A_FLOAT


class Source(Protocol):
    """A table as the user gave it."""

    names: list[str]
    index: pd.Index

    def stored(self, name: str) -> pd.Series:
        """Return one column."""

    def to_frame(self) -> pd.DataFrame:
        """Return all the columns, as a pandas DataFrame."""


def source_of(data: TableLike) -> Source:
    """Return any supported table as a source, sharing memory with it where possible."""
    library = type(data).__module__.split(".")[0]
    if isinstance(data, pd.DataFrame):
        return PandasSource(data)
    if isinstance(data, pd.Series):
        return PandasSource(data.to_frame().T)
    if library == "polars" and hasattr(data, "get_columns"):
        return PolarsSource(data)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return ArrowSource(data)
    if isinstance(data, Mapping):
        return PandasSource(_from_mapping(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return PandasSource(pd.DataFrame(data))
    remedy = {
        "dask": " CoxPH and PiecewiseExpPoisson fit a Dask DataFrame; for this, call .compute() first.",
        "polars": " Call .collect() first.",
    }.get(library, "")
    raise DataError(
        f"data must be a pandas, Polars or PyArrow table or a dict of arrays, not {type(data).__name__}.{remedy}"
    )


def is_dask(data: TableLike) -> bool:
    """Say whether a table is a Dask DataFrame, without importing Dask."""
    return type(data).__module__.startswith("dask") and hasattr(data, "to_delayed") and hasattr(data, "columns")


def _from_mapping(data: Mapping[str, TableLike]) -> pd.DataFrame:
    lengths = {name: len(values) for name, values in data.items() if np.ndim(values)}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns must all have one length, but their lengths are {lengths}.")
    columns = {name: exact(values) if isinstance(values, list) else values for name, values in data.items()}
    return pd.DataFrame(columns, index=None if lengths else [0])


def exact(values: list[object]) -> list[object] | Array:
    """Return a list so that pandas will not round its long integers to floats, as it does beside a gap."""
    is_long = any(isinstance(value, int) and abs(value) >= LONGEST_IN_A_FLOAT for value in values)
    return np.array(values, dtype=object) if is_long else values


class PandasSource:
    """A DataFrame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame.copy(deep=False)
        self._frame.attrs = {}  # pandas would deep-copy them for each column
        self.names = list(frame.columns)
        self.index = frame.index

    def stored(self, name: str) -> pd.Series:
        """Return one column."""
        return self._frame[name]

    def to_frame(self) -> pd.DataFrame:
        """Return all the columns, as a pandas DataFrame."""
        return self._frame


class PolarsSource:
    """A Polars DataFrame, converted without PyArrow, which its own ``to_pandas`` needs."""

    def __init__(self, table: TableLike) -> None:
        self._table = table.clone()
        self.names = list(table.columns)
        self.index = pd.RangeIndex(table.height)

    def stored(self, name: str) -> pd.Series:
        """Return one column."""
        column = self._table.get_column(name)
        kind = type(column.dtype).__name__
        if kind in ("Enum", "Categorical"):
            categories = column.dtype.categories.to_list() if kind == "Enum" else None
            return pd.Series(pd.Categorical(column.to_list(), categories, ordered=kind == "Enum"))
        is_long = column.dtype.is_integer() and column.null_count() and _is_long(column.min(), column.max())
        if is_long or kind in ("Decimal", "Int128", "UInt128") or column.dtype.is_nested():
            return pd.Series(column.to_list(), dtype=object)
        values = pd.Series(column.to_numpy(), copy=False)
        zone = getattr(column.dtype, "time_zone", None)
        return values if zone is None else values.dt.tz_localize("UTC").dt.tz_convert(zone)

    def to_frame(self) -> pd.DataFrame:
        """Return all the columns, as a pandas DataFrame."""
        return pd.DataFrame({name: self.stored(name) for name in self.names}, self.index, copy=False)


class ArrowSource:
    """A PyArrow table. If it came from pandas, it has that frame's index and types."""

    def __init__(self, table: TableLike) -> None:
        self._table = table
        described = (table.schema.pandas_metadata or {}).get("index_columns", [])
        in_index = [name for name in table.column_names if name in described]
        self.names = [name for name in table.column_names if name not in in_index]
        index = table.select(in_index).to_pandas().index
        self.index = index if len(index) == table.num_rows else pd.RangeIndex(table.num_rows)

    def stored(self, name: str) -> pd.Series:
        """Return one column."""
        column = self._table.select([name])
        values = column.to_pandas().iloc[:, 0]
        was_integer = values.dtype.kind == "f" and "int" in str(column.schema.types[0])
        if was_integer and _is_long(values.min(), values.max()):
            values = column.to_pandas(integer_object_nulls=True).iloc[:, 0]
        return values.set_axis(self.index)

    def to_frame(self) -> pd.DataFrame:
        """Return all the columns, as a pandas DataFrame."""
        return pd.DataFrame({name: self.stored(name).array for name in self.names}, self.index, copy=False)


def _is_long(least: float | None, most: float | None) -> bool:
    return max(-(least or 0), most or 0) >= LONGEST_IN_A_FLOAT
