"""Survival curves with their limits, for new rows, for covariate paths, and for the baseline."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from survformula._errors import DataError, warn
from survformula._progress import progress
from survformula._typing import Array, ColumnLike, Rows, TableLike
from survformula.formula.cuts import snapped
from survformula.formula.design.encoding import NewData
from survformula.formula.response import read_times
from survformula.formula.variables.factors import shown_levels
from survformula.formula.variables.tables import Table
from survformula.inference.delta import DeltaMethod, standard_errors
from survformula.inference.uncertainty import Inference
from survformula.numerics.cumulative import Cumulative
from survformula.regression.fitting.specification import Specification

from .curves import VARIABLES, CurveTable, Paths, Predictor, hazard_of, path_curves, row_curves

if TYPE_CHECKING:
    from xarray import Dataset

# Changes the curves of some rows of the new data, or of the paths that begin with them, before their errors are taken.
Adjustment: TypeAlias = Callable[[Array, Cumulative], Cumulative]
# Where some curves go in the table, their rows in the new data, and the curves.
Chunks: TypeAlias = Iterator[tuple[Rows, Array, Cumulative]]


@dataclass(frozen=True)
class Forecast:
    """A predictor with its delta method and its inference. ``width`` is the length of one point's gradient."""

    spec: Specification
    predictor: Predictor
    delta: DeltaMethod
    width: int
    attributes: dict[str, object]
    event_times: Array  # where a curve may jump, so that a time which is one of them up to rounding must meet it
    inference: Inference
    adjust: Adjustment | None = None

    def standard_errors(self, curves: Cumulative) -> Array:
        """Return the standard error of each point of some of the predictor's curves."""
        return standard_errors(curves, self.delta)

    def survival(self, newdata: TableLike, times: Array, alpha: float, id: ColumnLike, conf_type: str) -> "Dataset":
        """Return a curve for each row or, with ``id``, for each covariate path."""
        if id is None:
            new = self.spec.rows_of_curves(newdata)
            labels, chunks = new.index, self._of_rows(new, snapped(times, self.event_times))
        else:
            new = self.spec.new_rows(newdata, with_times=self.spec.inputs.facts.start_stop)
            paths = self._read_paths(id, newdata, new)
            labels, chunks = paths.ids, self._of_paths(new, paths, snapped(times, self.event_times))
        table = CurveTable(labels, times, alpha, conf_type, self.inference)
        with progress("Predicting"), np.errstate(all="ignore"):
            for place, rows, curves in chunks:
                adjusted = curves if self.adjust is None else self.adjust(rows, curves)
                table.fill(place, adjusted.value, self.standard_errors(adjusted))
        return table.dataset(self.attributes)

    def _of_rows(self, new: NewData, times: Array) -> Chunks:
        positions = np.flatnonzero(new.complete)
        for at, curves in row_curves(hazard_of(self.predictor, new), len(new.X), times, self.width):
            yield positions[at], positions[at], curves

    def _of_paths(self, new: NewData, paths: Paths, times: Array) -> Chunks:
        for at, curves in path_curves(hazard_of(self.predictor, new), paths, times, self.width):
            yield at, paths.first_rows[at], curves

    def _read_paths(self, id: ColumnLike, newdata: TableLike, new: NewData) -> Paths:
        """Take each row's times from the response or, after a fit without start times, from ``start`` and ``stop``."""
        inputs = self.spec.inputs
        table = inputs.sample.frame.table.take(inputs.rows.rows) if newdata is None else Table(newdata)
        if inputs.facts.start_stop and new.outcome is not None and new.outcome.start is not None:
            return Paths.read(id, table, new, new.outcome.start, new.outcome.stop)
        if not {"start", "stop"} <= set(table.names):
            raise DataError("With id=, newdata needs columns 'start' and 'stop' that say when each row applies.")
        start, stop = (read_times(table.column(name), name, []) for name in ("start", "stop"))
        if not np.all(start <= stop):
            raise DataError("Each row of a covariate path needs a 'start' that is at or before its 'stop'.")
        start = np.where(start == 0, -1e-300, start)  # from just before 0, so that events at time 0 count
        return Paths.read(id, table, new, start, stop)

    def baseline(self, X: Array, strata: Array | None, time: Array, alpha: float, is_whole: bool) -> pd.DataFrame:
        """Return the curve at one time for each row of ``X``. A curve that ``is_whole`` must leave zero."""
        curves = CurveTable(pd.RangeIndex(len(time)), np.zeros(1), alpha, "log", self.inference)
        at = snapped(time, self.event_times)
        with np.errstate(all="ignore"):
            cumulative = self.predictor.cumulative(X, np.zeros(len(time)), strata, at[:, None], True)
            curves.fill(slice(None), cumulative.value, self.standard_errors(cumulative))
        if np.isinf(cumulative.value).any() or (is_whole and not cumulative.value.any()):
            warn(
                "Zero is so far from the covariates that the baseline overflows. Centre them, or use predict_survival."
            )
        table = pd.DataFrame({"time": time, **dict(zip(VARIABLES, curves.values[:, :, 0], strict=True))})
        if strata is not None:
            levels = self.spec.inputs.encoding.strata_levels
            labels = shown_levels(levels)
            table.insert(0, "stratum", pd.Index(labels)[strata])
        return table
