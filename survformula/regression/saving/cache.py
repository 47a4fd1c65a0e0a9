"""Summaries of the rows that are computed when first needed, and outlive ``remove_data``."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeAlias, TypeVar, cast

import numpy as np

from survformula._errors import DataError, UndefinedError
from survformula._progress import progress
from survformula.inference.baselines import Pointwise
from survformula.inference.grid import Grid
from survformula.numerics.threads import single_threaded_blas
from survformula.storage.layouts import ANY_POSITION, FLAG, TEXT, Kind, Layout, floats, positions
from survformula.storage.records import Fields, Record

Value = TypeVar("Value")


@dataclass(frozen=True)
class Cached(Generic[Value]):
    """A quantity in the cache: the ``name`` of its field in a saved fit, and the ``kind`` of that field."""

    name: str
    kind: Kind = field(compare=False)


Computations: TypeAlias = dict[Cached, Callable[[], object]]  # how a fit computes each of its summaries


class Cache:
    """The quantities of one fit that have been computed."""

    def __init__(self, known: Mapping[str, object] | None = None) -> None:
        self._known = dict(known or {})

    def get(self, quantity: Cached[Value], computations: Callable[[], Computations]) -> Value:
        """Return a quantity, computing it if need be."""
        if quantity.name not in self._known:
            with (
                progress(f"Computing the {quantity.name.replace('_', ' ')}"),
                single_threaded_blas,
                np.errstate(all="ignore"),
            ):
                self._known[quantity.name] = computations()[quantity]()
        return cast(Value, self._known[quantity.name])

    def complete(self, computations: Computations) -> None:
        """Compute every quantity that the fit has."""
        for quantity in computations:
            try:
                self.get(quantity, lambda: computations)
            except (UndefinedError, DataError):  # it has no meaning for this fit, or needs a Dask fit's rows
                continue

    def write(self, quantities: Iterable[Cached]) -> Record:
        """Return the record of the quantities, with null for one that has not been computed."""
        return {
            quantity.name: quantity.kind.write(self._known[quantity.name]) if quantity.name in self._known else None
            for quantity in quantities
        }

    @classmethod
    def read(cls, fields: Fields, quantities: Iterable[Cached]) -> "Cache":
        """Return the cache in a saved record."""
        return cls(
            {
                quantity.name: quantity.kind.read(fields, quantity.name)
                for quantity in quantities
                if not fields.is_null(quantity.name)
            }
        )


# The covariance of a nonparametric baseline.
_POINTWISE = Layout(
    Pointwise,
    parameters=floats(None, None),
    variance=floats("slots", "curves", None),
    with_parameters=floats("slots", "curves", None).or_null,
    independent_increments=FLAG.of("has_independent_increments"),
    caveat=TEXT.or_null,
)
_GRID = Layout(Grid, knots=positions(None, ANY_POSITION), root=floats(None, None))
POINTWISE: Cached[Pointwise] = Cached("baseline_covariance", _POINTWISE.inner)
GRID: Cached[Grid] = Cached("covariance_between_times", _GRID.inner)
