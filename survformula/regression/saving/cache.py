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
from survformula.storage.records import Fields, Record

Value = TypeVar("Value")


@dataclass(frozen=True)
class Kept(Generic[Value]):
    """A kind of summary: the name of its field in a saved fit, and how that is written and read."""

    name: str
    write: Callable[[Value], object] = field(compare=False)
    read: Callable[[Fields, str], Value] = field(compare=False)

    @classmethod
    def number(cls, name: str) -> "Kept[float]":
        """Return a summary that is one number."""
        return Kept(name, float, Fields.number)

    @classmethod
    def record(cls, name: str, write: Callable[[Value], Record], read: Callable[[Fields], Value]) -> "Kept[Value]":
        """Return a summary that is a record of its own."""
        return cls(name, write, lambda fields, own: fields.record(own, read))


Summarisers: TypeAlias = dict[Kept, Callable[[], object]]  # how a fit computes each of its summaries


class Summaries:
    """Those of one fit that have been computed."""

    def __init__(self, known: Mapping[str, object] | None = None) -> None:
        self._known = dict(known or {})

    def get(self, kind: Kept[Value], summarisers: Callable[[], Summarisers]) -> Value:
        """Return a summary, computing it if need be."""
        if kind.name not in self._known:
            with (
                progress(f"Computing the {kind.name.replace('_', ' ')}"),
                single_threaded_blas,
                np.errstate(all="ignore"),
            ):
                self._known[kind.name] = summarisers()[kind]()
        return cast(Value, self._known[kind.name])

    def complete(self, summarisers: Summarisers) -> None:
        """Compute all that can be computed."""
        for kind in summarisers:
            try:
                self.get(kind, lambda: summarisers)
            except (UndefinedError, DataError):  # it has no meaning for this fit, or needs a Dask fit's rows
                continue

    def write(self, kinds: Iterable[Kept]) -> Record:
        """Return their record, with null for one that has not been computed."""
        return {kind.name: kind.write(self._known[kind.name]) if kind.name in self._known else None for kind in kinds}

    @classmethod
    def read(cls, fields: Fields, kinds: Iterable[Kept]) -> "Summaries":
        """Read `write`."""
        return cls({kind.name: kind.read(fields, kind.name) for kind in kinds if not fields.is_null(kind.name)})


_ANY_SLOT = 2**62


def _write_pointwise(pointwise: Pointwise) -> Record:
    return {
        "parameters": pointwise.parameters,
        "variance": pointwise.variance,
        "with_parameters": pointwise.with_parameters,
        "independent_increments": pointwise.has_independent_increments,
        "caveat": pointwise.caveat,
    }


def _read_pointwise(fields: Fields) -> Pointwise:
    variance = fields.floats("variance", None, None, None)
    return Pointwise(
        fields.floats("parameters", None, None),
        variance,
        fields.optional_floats("with_parameters", *variance.shape[:2], None),
        fields.flag("independent_increments"),
        fields.optional("caveat", fields.text),
    )


POINTWISE: Kept[Pointwise] = Kept.record("baseline_covariance", _write_pointwise, _read_pointwise)
GRID: Kept[Grid] = Kept.record(
    "covariance_between_times",
    lambda grid: {"knots": grid.knots, "root": grid.root},
    lambda fields: Grid(fields.positions("knots", None, below=_ANY_SLOT), fields.floats("root", None, None)),
)
