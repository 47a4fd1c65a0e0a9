"""A Dask DataFrame as a model takes it: first example rows to learn the encoding from, and then sums over all rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from survformula._errors import DataError, reject_unknown
from survformula._typing import Array, Option, TableLike
from survformula.formula.design.encoding import Encoding
from survformula.formula.facts import SampleFacts
from survformula.formula.frame import ROW_OPTIONS, FormulaSupport, Frame, RowOptions
from survformula.formula.labels import Labels
from survformula.formula.sample import SurvivalData
from survformula.formula.tallies import tally_notes
from survformula.formula.variables.scope import caller_names
from survformula.inference.influence import RowInfluence, row_multipliers
from survformula.inference.units import Units

from .scan import agree, loss_notes
from .source import Source, added_arrays
from .totals import Count, Totals, by_label, count, event_times

Scores = Callable[[SurvivalData], Array]  # gives each row of a partition its score, on a worker
_SPECIALS = ("strata", "cluster", "offset")


@dataclass(frozen=True)
class Partitions:
    """The encoded rows, which are never gathered."""

    source: Source
    totals: Totals
    timefix: bool
    has_clusters: bool

    def units(self, facts: SampleFacts, has_groups: bool) -> Units:
        """Return the independent units, of which the number alone is known here."""
        if has_groups:
            raise DataError("groups= cannot be used with a Dask DataFrame. Put cluster(id) in the formula.")
        if facts.n_clusters is None:
            return Units(None, np.array([facts.nobs]), "row")
        return Units(None, np.array([facts.n_clusters]), "cluster")


@dataclass(frozen=True)
class PartitionInfluence:
    """The influence ``scores @ transform`` of rows that lie in partitions, and carry their own clusters and weights."""

    partitions: Partitions
    scores: Scores
    transform: Array | None = None

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return the sum over groups of ``z_g z_g'``; for a curve, of ``z_g^2`` at each time.

        A cluster may lie in several partitions, so its scores are added up first.
        """
        source = self.partitions.source
        if not self.partitions.has_clusters:
            return source.over_rows(partial(_squares_of_rows, self.scores, self.transform), added_arrays)
        totals = source.over_rows(partial(_cluster_scores, self.scores), by_label)
        return RowInfluence(totals.to_numpy(), self.transform).sum_of_squares(None, None)


def _squares_of_rows(scores: Scores, transform: Array | None, data: SurvivalData) -> Array:
    return RowInfluence(scores(data), transform).sum_of_squares(None, row_multipliers(data))


def _cluster_scores(scores: Scores, data: SurvivalData) -> pd.DataFrame:
    """Return the partition's share of each of its clusters' weighted scores."""
    return by_label([pd.DataFrame(scores(data) * data.total_weights[:, None], data.index)])


@dataclass(frozen=True)
class Scan:
    """A table after its first pass. ``examples`` is a frame of a few rows, in which every level appears."""

    source: Source
    examples: Frame
    options: RowOptions
    by_risk_set: bool

    @classmethod
    def of(
        cls, formula: str, data: TableLike, options: dict[str, Option], support: FormulaSupport, by_risk_set: bool
    ) -> "Scan":
        """Read the table once. A model that works ``by_risk_set`` needs near times tied across the partitions."""
        reject_unknown(options, ROW_OPTIONS, support.model)
        chosen = RowOptions(**options)
        if chosen.design is not None:
            raise DataError(
                "design= cannot be used with a Dask DataFrame. Fit data.compute(), or use weights= and cluster()."
            )
        on_dask = replace(
            support,
            model=f"{support.model} on a Dask DataFrame",
            specials=_SPECIALS,
            specials_in_memory=support.specials,
        )
        source = Source.of(formula, data, replace(chosen, timefix=False), on_dask, caller_names())
        source, examples = agree(source, data, tie_times=chosen.timefix and by_risk_set)
        examples.timefix, examples.labels = chosen.timefix, Labels.read(chosen.labels, data)
        examples.weight_columns = [name for name in (chosen.weights, chosen.freq_weights) if name]
        return cls(source, examples, chosen, by_risk_set)

    def event_times(self) -> pd.Series:
        """Return the number of events at each time."""
        return self.source.over_partitions(event_times, by_label)

    def counted(self, encoding: Encoding, of_examples: SampleFacts) -> tuple[Partitions, SampleFacts]:
        """Read the table again, under the encoding that the examples gave, and count it."""
        source = self.source.with_reader(replace(self.source.reader, encoding=encoding))
        whole = source.over_partitions(partial(count, by_risk_set=self.by_risk_set), Count.merged)
        assert whole.totals is not None
        mean_weight = whole.totals.weight_sum / whole.totals.nobs
        facts = SampleFacts(
            nobs=int(whole.totals.nobs),
            n_events=int(whole.totals.n_events),
            n_dropped=whole.losses.total(),
            time_at_risk=whole.totals.time_at_risk,
            start_stop=of_examples.start_stop,
            n_clusters=None if whole.totals.clusters is None else len(whole.totals.clusters),
            has_sampling_weights=bool(self.options.weights),
            has_frequency_weights=bool(self.options.freq_weights),
            mean_weight=mean_weight,
            weighted_events=whole.totals.weighted_events / mean_weight,
            design=None,
            notes=of_examples.notes + loss_notes(whole.losses) + tally_notes(whole.tallies, encoding.event_code),
        )
        events = whole.totals.events
        if events is not None:
            events = events.assign(weight=events.weight / mean_weight)
        source = source.with_reader(replace(source.reader, mean_weight=mean_weight))
        totals = replace(whole.totals, events=events, clusters=None)
        return Partitions(source, totals, self.options.timefix, facts.n_clusters is not None), facts
