"""Type aliases shared by the package. ``Any`` stands here alone, for the places where a user may pass anything."""

from collections.abc import Hashable
from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = slice | Array  # a selection of rows
Level: TypeAlias = Hashable  # a value of a factor: text, a number, a date, or a tuple of them
Missing: TypeAlias = Literal["drop", "raise"]  # what to do with incomplete rows

TableLike: TypeAlias = Any  # a pandas, Polars, PyArrow or Dask table, or a dict of arrays
ColumnLike: TypeAlias = Any  # the name of a column, or a value for each row
Numbers: TypeAlias = Any  # a number, or a list, array or Series of them; times may be timedeltas
Names: TypeAlias = Any  # a name or position, or a list of them
Constraints: TypeAlias = Any  # as statsmodels takes them: text, a matrix, or a matrix and a vector
Seed: TypeAlias = Any  # whatever numpy.random.default_rng takes
Option: TypeAlias = Any  # the value of a keyword, checked where it is read
UserObject: TypeAlias = Any  # a function or constant of the user's own, or a fit made by another library
FieldValue: TypeAlias = Any  # what a field of a saved fit holds; the field's `Kind` checks it
