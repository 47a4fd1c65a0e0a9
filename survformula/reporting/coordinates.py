"""The labels of a table's rows as coordinates of a Dataset, in forms that every netCDF writer can store."""

from collections.abc import Collection
from typing import TypeAlias

import numpy as np
import pandas as pd

from survformula._typing import Array

# A dimension, the values, their attributes, and how they are stored.
Coordinate: TypeAlias = tuple[str, Array, dict[str, str], dict[str, str]]
_LONGEST_INTEGER, _LONGEST_IN_A_FLOAT = 2**31 - 1, 2**53  # netCDF 3 has integers of 32 bits


def row_coordinates(labels: pd.Index, taken: Collection[str]) -> dict[str, Coordinate]:
    """Return ``obs``. A label of several parts becomes text, and each level of a MultiIndex a coordinate of its own."""
    values = labels.to_flat_index().to_numpy()
    coordinates = {"obs": coordinate("obs", values)}
    if isinstance(labels, pd.MultiIndex):
        for k, name in enumerate(labels.names):
            is_usable = isinstance(name, str) and name.isidentifier() and name not in (*taken, *coordinates)
            coordinates[name if is_usable else f"obs_level_{k}"] = coordinate(
                "obs", labels.get_level_values(k).to_numpy()
            )
    return coordinates


def coordinate(dimension: str, values: Array) -> Coordinate:
    """Keep the values, and say how to store those that netCDF has no type for: long integers, and objects."""
    if values.dtype == object and any(isinstance(value, tuple) for value in values):
        values = np.array(
            [", ".join(map(str, np.array(value, dtype=object, ndmin=1))) for value in values], dtype=object
        )
    return dimension, values, {}, _encoding(values)


def _encoding(values: Array) -> dict[str, str]:
    if values.dtype.kind in "iu":
        size = max(-int(values.min(initial=0)), int(values.max(initial=0)))
        return {} if size <= _LONGEST_INTEGER else {"dtype": "float64" if size <= _LONGEST_IN_A_FLOAT else "U20"}
    if values.dtype == object and pd.api.types.infer_dtype(values, skipna=False) not in ("string", "empty"):
        return {"dtype": f"U{max(len(str(value)) for value in values)}"}
    if values.dtype.kind in "mM":
        is_finer_than_days = np.any(values != values.astype(f"{values.dtype.kind}8[D]"))
        return {"dtype": "float64"} if is_finer_than_days else {}
    return {}
