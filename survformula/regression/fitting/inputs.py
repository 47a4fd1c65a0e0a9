"""What a model read: its formula, what that learned, and the rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survformula._caching import cached_property
from survformula._errors import DataError, called_name
from survformula._typing import Array, ColumnLike
from survformula.formula.design.encoding import Encoding
from survformula.formula.design.penalties import PenalisedTerm, penalised_terms
from survformula.formula.facts import SampleFacts
from survformula.formula.frame import Frame
from survformula.formula.sample import SurvivalData
from survformula.inference.units import Units, fitted_values, read_groups
from survformula.numerics.penalty import Penalty
from survformula.partitions.table import Partitions, Scan


@dataclass(frozen=True)
class Sample:
    """Rows in memory: the arrays that are fitted, and the frame as it was before the model edited its copy."""

    data: SurvivalData
    frame: Frame


@dataclass(frozen=True)
class Inputs:
    """The rows' ``source`` is memory, the partitions of a Dask DataFrame, or None after ``remove_data``.

    ``strengths`` has the ``lambda`` of each of the `penalised_terms`, once a fit has chosen them.
    """

    formula: str
    encoding: Encoding
    facts: SampleFacts
    source: Sample | Partitions | None
    strengths: tuple[float, ...] = ()

    @classmethod
    def of(cls, formula: str, original: Frame, edited: Frame, data: SurvivalData, encoding: Encoding) -> "Inputs":
        """Join a frame, the model's own copy of it, and what that copy was encoded as. There must be an event."""
        if not data.failed.any():
            event = edited.response.get("event") or next(iter(edited.response.values()))
            raise DataError(
                f"There are no events: {event.name} marks none of the rows used as one. "
                "An event is 1 or True, or 2 under R's 1/2 coding."
            )
        facts = SampleFacts.of(data, edited.losses.total(), edited.notes)
        return cls(formula, encoding, facts, Sample(data.with_weights_over(facts.mean_weight), original))

    def over_partitions(self, scan: Scan) -> "Inputs":
        """Return the inputs of a whole Dask DataFrame, given those of its example rows."""
        partitions, facts = scan.counted(self.encoding, self.facts)
        return replace(self, facts=facts, source=partitions)

    def without_rows(self) -> "Inputs":
        """Return the inputs without the data, and without anything in the encoding that holds rows."""
        scope = self.encoding.scope
        if self.source is not None:
            scope = scope.without_rows(len(self.source.frame.table) if isinstance(self.source, Sample) else None)
        return replace(self, encoding=replace(self.encoding, cluster_levels=[], scope=scope), source=None)

    @property
    def sample(self) -> Sample:
        """The rows in memory, or an error that says why there are none."""
        if self.source is None:
            raise DataError("This needs the fitted rows, which remove_data() discarded. Fit the model again.")
        if isinstance(self.source, Partitions):
            raise DataError(
                f"{called_name()} needs the rows in memory, which a Dask fit never has. Fit data.compute() for it."
            )
        return self.source

    @property
    def rows(self) -> SurvivalData:
        """The arrays that are fitted."""
        return self.sample.data

    def frame_positions(self) -> Array:
        """Return where in the frame each fitted row is. A model may have fitted one several times."""
        frame = self.sample.frame
        position = np.empty(len(frame.table), dtype=np.intp)
        position[frame.rows] = np.arange(len(frame.rows))
        return position[self.rows.rows]

    @property
    def partitions(self) -> Partitions | None:
        """The partitions, if the table is a Dask DataFrame."""
        return self.source if isinstance(self.source, Partitions) else None

    @cached_property
    def penalised_terms(self) -> list[PenalisedTerm]:
        """The terms that bring a penalty."""
        return penalised_terms(self.encoding)

    @cached_property
    def penalty(self) -> Penalty:
        """The penalty of the `penalised_terms`, at their ``strengths``."""
        pairs = zip(self.penalised_terms, self.strengths, strict=True)
        return Penalty([(each.columns, strength * each.matrix) for each, strength in pairs])

    @property
    def n_rows(self) -> int:
        """The number of rows that are fitted, in memory or in partitions."""
        return self.partitions.totals.n_rows if self.partitions else len(self.rows)

    @property
    def n_strata(self) -> int:
        """The number of strata, which is 1 without a ``strata()`` term."""
        return len(self.encoding.strata_levels) or 1

    @property
    def offset_mean(self) -> float:
        """The mean offset, at which a baseline is centred."""
        if self.partitions:
            return self.partitions.totals.offset_sum / self.partitions.totals.n_rows
        return 0.0 if self.rows.offset is None else float(self.rows.offset.mean())

    def last_time(self) -> float:
        """Return the last time in the data, of an event, a censoring or a censoring interval."""
        if self.partitions:
            return self.partitions.totals.last_time
        data = self.rows
        ends = data.stop if data.upper is None else np.where(np.isfinite(data.upper), data.upper, data.stop)
        return float(ends.max())

    def digests(self, by_stratum: bool) -> Array:
        """Return digests of the rows, by which two fits are known to share them."""
        if self.partitions:
            return self.partitions.totals.digests
        return self.rows.digests(len(self.encoding.strata_levels) if by_stratum else 0)

    def units(self, groups: ColumnLike = None) -> Units:
        """Return the clusters of ``groups=``, or else the formula's independent units."""
        if self.partitions:
            return self.partitions.units(self.facts, has_groups=groups is not None)
        if groups is None:
            return Units.of(self.rows, self.encoding)
        return read_groups(groups, self.sample.frame.table, self.rows)

    def column(self, values: ColumnLike, option: str) -> pd.Series:
        """Read an option that names a column, or has a value for each row, on the fitted rows."""
        return fitted_values(values, option, self.sample.frame.table, self.rows)
