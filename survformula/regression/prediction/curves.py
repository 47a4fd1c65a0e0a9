"""Predicted cumulative hazards for any model, a bounded number of rows at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd

from survformula._errors import DataError, check_size, choose, listing
from survformula._typing import Array, ColumnLike, Rows
from survformula.formula.design.encoding import NewData
from survformula.formula.history import refuse_overlaps
from survformula.formula.variables.tables import Table
from survformula.inference.uncertainty import Inference
from survformula.numerics.coded import Matrix
from survformula.numerics.cumulative import Cumulative, Linearised, RiskKey
from survformula.reporting.coordinates import row_coordinates

if TYPE_CHECKING:
    from xarray import Dataset

# Takes some complete rows and a matrix of times; the flag asks for what standard errors need.
Hazard: TypeAlias = Callable[[Rows, Array, bool], Cumulative]
_CELLS_PER_CHUNK = 2**20
VARIABLES = ("survival", "cumhaz", "se", "lower", "upper")


class Predictor(Protocol):
    """What a family supplies in order to predict. It holds no rows."""

    def cumulative(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return the cumulative hazard of each row at its own row of ``times``."""

    def time_at(self, X: Array, offset: Array, strata: Array | None, cumhaz: Array) -> Array:
        """Return when each row's cumulative hazard reaches a value, or NaN if it never does."""

    def linearised(self, X: Array, offset: Array, strata: Array | None, times: Array) -> Linearised:
        """Return the cumulative hazards of all the rows at the same times, for an average of them."""

    def risk_key(self, X: Matrix, offset: Array, strata: Array | None) -> RiskKey:
        """Return what tells the rows' curves apart."""


@runtime_checkable
class HasHazard(Protocol):
    """Predictions with a hazard. Smooth and period curves have one, and a Cox baseline, which only jumps, has none."""

    def log_hazard(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return the log hazard of each row at its own row of ``times``."""


def hazard_of(predictor: Predictor, new: NewData) -> Hazard:
    """Return the cumulative hazard of some rows, as a function of which of them and when."""
    return lambda rows, times, errors: predictor.cumulative(*new.part(rows), times, errors)


def time_of_survival(predictor: Predictor, new: NewData, survival: float) -> Array:
    """Return when each row's curve first falls to this probability."""
    return new.by_parts(
        lambda X, offset, strata: predictor.time_at(X, offset, strata, np.full(len(X), -np.log(survival)))
    )


def expected_events(predictor: Predictor, new: NewData) -> Array:
    """Return the cumulative hazard over each row's own follow-up; for a table's cell, its rate times person-time."""
    assert new.outcome is not None
    hazard, start, stop = hazard_of(predictor, new), new.outcome.start, new.outcome.stop
    times = stop[:, None] if start is None else np.column_stack([start, stop])
    H = np.vstack(
        [times[:0], *(hazard(rows, times[rows], False).value for rows in _chunks(len(times), new.X.shape[1]))]
    )
    if start is None:
        return H[:, 0]
    expected = H[:, 1] - H[:, 0]
    return expected if new.exposure is None else expected * new.exposure / (stop - start)


@dataclass
class Paths:
    """Rows ``(start, stop]`` of covariate paths. ``order`` sorts them by subject, each beginning at ``bounds``."""

    ids: pd.Index
    order: Array
    bounds: Array
    start: Array
    stop: Array

    @classmethod
    def read(cls, id: ColumnLike, table: Table, new: NewData, start: Array, stop: Array) -> "Paths":
        """Group rows by subject, refusing gaps in the data and overlaps in time."""
        codes, ids = pd.factorize(table.vector(id, "id"))
        if not new.complete.all() or (codes < 0).any():
            where = listing(table.index[~new.complete | (codes < 0)], 3)
            raise DataError(f"A covariate path must be complete, but values are missing at index {where}.")
        order = np.lexsort((start, codes))
        refuse_overlaps(codes[order], start[order], stop[order], ids)
        return cls(pd.Index(ids), order, np.searchsorted(codes[order], np.arange(len(ids) + 1)), start, stop)

    @property
    def first_rows(self) -> Array:
        """The row with which each path begins."""
        return self.order[self.bounds[:-1]]


def thinned(times: Array, most: int) -> Array:
    """Return at most so many of some sorted times, evenly by rank, for a plot."""
    return times[np.unique(np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int))]


def _chunks(n_rows: int, cells_per_row: int) -> Iterator[slice]:
    step = max(_CELLS_PER_CHUNK // max(cells_per_row, 1), 1)
    return (slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step))


def row_curves(hazard: Hazard, n_rows: int, times: Array, width: int) -> Iterator[tuple[slice, Cumulative]]:
    """Yield the cumulative hazards of chunks of rows. ``width`` is the size of one point's gradient."""
    for rows in _chunks(n_rows, len(times) * width):
        yield rows, hazard(rows, np.broadcast_to(times, (rows.stop - rows.start, len(times))), True)


def path_curves(hazard: Hazard, paths: Paths, times: Array, width: int) -> Iterator[tuple[slice, Cumulative]]:
    """Yield the cumulative hazards of chunks of subjects: the sums over their rows, and NaN once a path has ended."""
    for subjects in _chunks(len(paths.ids), len(times) * width * int(np.diff(paths.bounds).max())):
        bounds = paths.bounds[subjects.start : subjects.stop + 1]
        rows = paths.order[bounds[0] : bounds[-1]]
        start, stop = paths.start[rows, None], paths.stop[rows, None]
        pieces = hazard(rows, np.hstack([start, np.clip(times, start, stop)]), True).since_first()
        total = pieces.summed(bounds[:-1] - bounds[0])
        total.value[times > stop[bounds[1:] - bounds[0] - 1]] = np.nan
        yield subjects, total


class CurveTable:
    """The five arrays of a prediction, filled a chunk at a time."""

    def __init__(self, labels: pd.Index, times: Array, alpha: float, conf_type: str, inference: Inference) -> None:
        check_size(
            len(VARIABLES) * len(labels) * len(times),
            f"Curves for {len(labels):,} rows at {len(times):,} times",
            "Pass fewer times=, or predict for a part of the rows at a time.",
        )
        self.labels, self.times, self.alpha, self.conf_type = labels, times, alpha, conf_type
        self.inference = inference
        self.values = np.full((len(VARIABLES), len(labels), len(times)), np.nan)

    def fill(self, rows: Rows, cumhaz: Array, se: Array) -> None:
        """Write some rows, given their cumulative hazards and the standard errors of the cumulative hazards."""
        survival = np.exp(-cumhaz)
        limits = self.inference.survival_limits(survival, se, self.alpha, self.conf_type)
        for target, values in zip(self.values, (survival, cumhaz, survival * se, *limits), strict=True):
            target[rows] = values

    def dataset(self, attrs: Mapping[str, object]) -> "Dataset":
        """Return the arrays on ``(obs, time)``."""
        arrays = dict(zip(VARIABLES, self.values, strict=True))
        return by_row_and_time(
            arrays, self.labels, self.times, {**attrs, "alpha": self.alpha, "conf_type": self.conf_type}
        )


def by_row_and_time(arrays: Mapping[str, Array], labels: pd.Index, times: Array, attrs: dict[str, object]) -> "Dataset":
    """Return arrays as a Dataset on ``(obs, time)``."""
    import xarray

    variables = {name: (("obs", "time"), values) for name, values in arrays.items()}
    return xarray.Dataset(variables, {**row_coordinates(labels, taken=[*arrays, "time"]), "time": times}, attrs)


def check_per(per: float) -> None:
    """Refuse what cannot be the base of a rate or a risk."""
    if not isinstance(per, Real) or not 0 < float(per) < float("inf"):
        raise ValueError(f"per={per!r} must be a positive number, such as 1000.")


def as_failure(table: pd.DataFrame, per: float) -> pd.DataFrame:
    """Return a table with ``failure`` in place of ``survival``. Its lower limit comes from survival's upper one."""
    check_per(per)
    risks = {"survival": 1 - table.survival, "se": table.se, "lower": 1 - table.upper, "upper": 1 - table.lower}
    return table.assign(**{name: per * values for name, values in risks.items()}).rename(
        columns={"survival": "failure"}
    )


def shown_as(table: pd.DataFrame, kind: str, per: float) -> pd.DataFrame:
    """Return a table of survival as the options ``kind=`` and ``per=`` ask."""
    if choose("kind", kind, ("survival", "failure")) == "failure":
        return as_failure(table, per)
    refuse_per(per)
    return table


def refuse_per(per: float) -> None:
    """Refuse ``per=`` for anything but a risk."""
    if per != 1:
        raise ValueError("per= goes with kind='failure'.")
