"""One view of any table: its columns, read when they are first asked for, and other vectors matched to its rows."""

import copy

import numpy as np
import pandas as pd

from survformula._errors import DataError, listing, suggestion
from survformula._typing import Array, ColumnLike, TableLike

from .columns import Read, plain, read_column
from .gaps import take
from .sources import exact, source_of


class Table:
    """A read-only table, or some rows of one."""

    def __init__(self, data: TableLike) -> None:
        self._source = source_of(data)
        self._added: dict[str, pd.Series] = {}
        self._read: dict[str, Read] = {}  # on all the rows of the source, and shared with the tables taken from it
        self._rows: Array | None = None
        self.names = self._source.names
        self.name_set = set(self.names)

    @classmethod
    def of_used(cls, columns: dict[str, ColumnLike], index: pd.Index) -> "Table":
        """Return a table of columns that were read before, all of which count as asked for."""
        table = cls(pd.DataFrame(columns, index))
        table._read.update({name: Read(table.as_stored(name)) for name in columns})
        return table

    def __len__(self) -> int:
        return len(self._source.index if self._rows is None else self._rows)

    @property
    def index(self) -> pd.Index:
        """The labels of the rows."""
        return self._source.index if self._rows is None else self._source.index[self._rows]

    def column(self, name: str) -> pd.Series:
        """Return a column on a fresh index, as floats, integers, booleans, times, categories or text."""
        return self.read(name).values

    def read(self, name: str) -> Read:
        """Return a column, with how it was read."""
        if name not in self._read:
            self._read[name] = read_column(self._stored(name))
        whole = self._read[name]
        return whole if self._rows is None else whole._replace(values=take(whole.values, self._rows))

    def as_stored(self, name: str) -> pd.Series:
        """Return a column in a plain type, with its bytes and its single precision as they are."""
        whole = plain(self._stored(name))
        return whole if self._rows is None else take(whole, self._rows)

    def _stored(self, name: str) -> pd.Series:
        if name in self._added:
            return self._added[name]
        if name not in self.name_set:
            raise DataError(no_such_column(name, self.names))
        if (n_named := self.names.count(name)) > 1:
            raise DataError(f"The data have {n_named} columns named {name!r}. Rename or drop one.")
        return self._source.stored(name)

    def used_columns(self) -> dict[str, pd.Series]:
        """Return the columns that have been asked for."""
        return {name: self.column(name) for name in self._read}

    def transport_zeros(self) -> dict[str, int]:
        """Count, in each column that was read, the zeros that were stored as 5.4e-79."""
        return {name: each.n_transport_zeros for name, each in self._read.items() if each.n_transport_zeros}

    def to_frame(self) -> pd.DataFrame:
        """Return every column as it was given."""
        frame = self._source.to_frame()
        frame = frame.assign(**{name: values.array for name, values in self._added.items()}) if self._added else frame
        return frame if self._rows is None else frame.iloc[self._rows]

    def take(self, rows: Array) -> "Table":
        """Return the rows at these positions."""
        return self._changed(_rows=rows if self._rows is None else self._rows[rows])

    def with_columns(self, columns: dict[str, pd.Series]) -> "Table":
        """Return a whole table with further columns, whose values are in the order of its rows."""
        assert self._rows is None
        names = [*self.names, *columns]
        return self._changed(_added=self._added | columns, _read=dict(self._read), names=names, name_set=set(names))

    def _changed(self, **attributes: object) -> "Table":
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def has_rows_of(self, value: ColumnLike) -> bool:
        """Say whether a vector has a value for each row of the table that the user gave."""
        is_vector = isinstance(value, pd.Series | pd.Index | pd.Categorical | np.ndarray | list)
        return is_vector and getattr(value, "ndim", 1) == 1 and len(value) == len(self._source.index)

    def vector(self, value: ColumnLike, option: str) -> pd.Series:
        """Read an option that is a column name or has one value for each row."""
        if isinstance(value, str):
            return self.column(value)
        if np.ndim(value) != 1 or len(value) != len(self._source.index):
            raise DataError(
                f"{option}= must be a column name or have one value for each of the {len(self._source.index):,} rows; "
                f"its shape is {np.shape(value)}."
            )
        return self.matched(value, f"{option}=").values

    def matched(self, value: ColumnLike, name: str) -> Read:
        """Read a vector of the user's on our rows: a Series by its index, and anything else by position."""
        whole = read_column(self.in_order(value, name))
        return whole if self._rows is None else whole._replace(values=take(whole.values, self._rows))

    def in_order(self, value: ColumnLike, name: str) -> pd.Series:
        """Return a vector for the rows, in the order of the table that the user gave."""
        index = self._source.index
        if isinstance(value, list):
            return pd.Series(exact(value))
        if not isinstance(value, pd.Series):
            return pd.Series(value if isinstance(value, pd.Categorical | pd.Index) else np.asarray(value))
        if value.index.equals(index):
            return value
        if value.index.is_unique and index.is_unique and value.index.isin(index).all():
            return value.reindex(index)
        raise DataError(
            f"The index of {name} is not the data's. Make it a column, or pass its .to_numpy() to match by position."
        )


def no_such_column(name: str, names: list[str]) -> str:
    """Word the error for a name that is not a column."""
    if len(names) == 1 and (marks := [mark for mark in ";\t,|" if mark in str(names[0])]):
        return f"The data have no column {name!r}, but one column {names[0]!r}. Read the file with sep={marks[0]!r}."
    return f"The data have no column {name!r}.{suggestion(name, names) or f' They have {listing(names, 12)}.'}"
