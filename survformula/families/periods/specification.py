"""A piecewise exponential or discrete-time model, before it is fitted."""

import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from survformula._caching import cached_property
from survformula._errors import DataError, warn
from survformula._typing import Array, TableLike
from survformula.families.hazards.coordinates import Coordinates
from survformula.families.hazards.likelihood import Hazards, Pooling
from survformula.families.hazards.nested import Conditional, Request
from survformula.families.hazards.specification import FULL_LIKELIHOOD, HazardSpecification, check_times
from survformula.families.hazards.sums import HazardSums
from survformula.formula.cuts import Intervals
from survformula.formula.design.compact import compact_matrix
from survformula.formula.design.encoding import NewData, assemble
from survformula.formula.frame import Frame
from survformula.formula.sample import SurvivalData
from survformula.formula.variables.tables import Table
from survformula.numerics.coded import Matrix, dense, some_columns
from survformula.numerics.linalg import linear_predictor, shift_and_reach
from survformula.numerics.newton import Point
from survformula.partitions.table import Scan
from survformula.regression.fitting.fit import HAZARD_RATIO, ODDS_RATIO, LikelihoodKind, Ratio
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.frailty.term import check_groups

from .curves import PeriodCurves
from .design import cuts_at_quantiles, period_design, period_edges
from .nested import OnTheLink
from .partial import TRIALS, Breaks, notes_on_breaks
from .partitioned import PartitionSums
from .person_periods import PeriodFamily, PeriodHazards
from .pooling import PeriodPooling
from .tabulated import Tabulation

_MOST_NAMED_CUTS = 30


class PeriodTotals(NamedTuple):
    """The weighted events and time at risk, by stratum and period. In discrete time, that counts survivors."""

    events: Array
    time: Array


@dataclass(frozen=True, eq=False)
class PeriodSpecification(HazardSpecification):
    """``interval`` is the term that gives each period its baseline. With a ``tabulation``, each row is a cell.

    In discrete time, ``partial`` says what a row censored inside a period counts for, and ``partial_trials`` is what
    all such rows add up to.
    """

    family: PeriodFamily
    interval: str
    tabulation: Tabulation | None
    partial: str
    partial_trials: float

    @classmethod
    def of(
        cls, formula: str, frame: Frame, link: str, cuts: Array | None, law: str | None = None,
        tabulation: Tabulation | None = None, partial: str = "drop", right: bool = True,
    ) -> Self:  # fmt: skip
        """Encode a frame with the factor ``interval``. Without ``cuts``, the data choose them."""
        edited = frame.editable()
        check_times(edited, law)
        edges = period_edges(edited, link, cuts, tabulation, right)
        layout = period_design(edited, Intervals(edges, right))
        data, encoding = assemble(edited, layout.whole, compact_matrix(layout.rows, layout.coded, len(edited.rows)))
        encoding.row_design = layout.rows
        if tabulation:
            deaths, exposure = tabulation.counts(edited)
            data = data.changed(deaths=deaths, exposure=exposure)
            encoding.response_name = tabulation.deaths
        is_in_baseline = np.isin(np.arange(data.X.shape[1]), layout.column[layout.is_baseline])
        center, reach = shift_and_reach(data.X, movable=~is_in_baseline)
        family = PeriodFamily(link, edges, layout.column, layout.contrast, layout.n_varying, center, right)
        inputs = Inputs.of(formula, frame, edited, data, encoding)
        check_groups(inputs)
        trials = float(np.sum(data.frequencies * _part_trials(data, edges, partial)))
        return cls(inputs, law, layout.is_baseline, reach, family, layout.interval, tabulation, partial, trials)

    @classmethod
    def on_partitions(cls, formula: str, scan: Scan, cuts: Array | None, right: bool) -> Self:
        """Return the piecewise model of a Dask DataFrame."""
        if cuts is None and right:
            events = scan.event_times()
            cuts = cuts_at_quantiles(events.index.to_numpy(), events.to_numpy(), scan.examples.notes)
        of_examples = cls.of(formula, scan.examples, "log", cuts, right=right)
        inputs = of_examples.inputs.over_partitions(scan)
        assert inputs.partitions is not None
        reach = inputs.partitions.totals.reach_from(of_examples.family.center)
        return replace(of_examples, inputs=inputs, column_reach=reach)

    def rebuilt(self, formula: str, frame: Frame) -> Self:
        return self.of(
            formula, frame, self.family.link, self.cuts, self.law, self.tabulation, self.partial, self.family.right
        )

    @property
    def is_nested(self) -> bool:
        """In discrete time a single level needs the quadrature too."""
        return super().is_nested or (self.law is not None and self.family.is_discrete)

    def conditional(self, request: Request) -> Conditional:
        return OnTheLink(request) if self.family.is_discrete else super().conditional(request)

    @property
    def cuts(self) -> Array:
        """The finite boundaries after zero."""
        return self.family.edges[1:] if self.family.is_discrete else self.family.edges[1:-1]

    @property
    def ratio(self) -> Ratio:
        return ODDS_RATIO if self.family.link == "logit" else HAZARD_RATIO

    @property
    def likelihood_kind(self) -> LikelihoodKind:
        if self.family.is_discrete:
            rule = f"partial={self.partial!r}" if self.family.right else f"right=False, partial={self.partial!r}"
            if self.partial_trials:  # cluster() can change which rows are censored
                rule += f", which adds {self.partial_trials:,.1f} trials"
            return LikelihoodKind(f"a discrete-time likelihood with periods ending at {_named(self.cuts)} and {rule}")
        baseline = "piecewise" if self.family.right else "piecewise, closed on the left"
        return LikelihoodKind(FULL_LIKELIHOOD, baseline, frozenset({"exponential"}), self.cuts)

    def has_ratio(self) -> Array:
        """Beside an intercept, the baseline's other coefficients compare periods or strata."""
        terms = self.inputs.encoding.design.terms
        is_intercept = np.array([not term.variables for term in terms for _ in term.columns])
        return ~is_intercept if is_intercept.any() else ~self.is_baseline

    # The rows

    def new_rows(self, newdata: TableLike, with_times: bool = False) -> NewData:
        new = super().new_rows(newdata, with_times)
        if self.tabulation and with_times and newdata is not None:
            new.exposure = Table(newdata).column(self.tabulation.exposure).to_numpy(dtype=float)[new.complete]
        return new

    def hazards(self, data: SurvivalData) -> PeriodHazards:
        """A table's cell lies within one period, and spends its person-time there."""
        part_trial = _part_trials(data, self.family.edges, self.partial)
        hazards = PeriodHazards.of(self.family, data.X, data.offsets, data.start, data.stop, data.event, part_trial)
        return hazards if data.exposure is None else replace(hazards, tail=data.exposure)

    def pooling(self, hazards: Hazards) -> Pooling | None:
        assert isinstance(hazards, PeriodHazards)
        return PeriodPooling.of(hazards, self.inputs.rows.events)

    @property
    def row_hazards(self) -> PeriodHazards:
        """The `hazards` of the rows in memory."""
        hazards = self.row_sums.hazards
        assert isinstance(hazards, PeriodHazards)
        return hazards

    def design_matrix(self) -> Array:
        row, period, _ = self.row_hazards.expanded()
        return dense(self.inputs.rows.X[row])[:, self.family.column] * self.family.contrast[period]

    @cached_property
    def _partition_sums(self) -> PartitionSums | None:
        partitions = self.inputs.partitions
        return PartitionSums(partitions, self.family, self.inputs.n_strata) if partitions else None

    @property
    def sums(self) -> HazardSums:
        return self._partition_sums or self.in_memory

    @cached_property
    def totals(self) -> PeriodTotals:
        """The totals of each period."""
        if self._partition_sums:
            return PeriodTotals(*self._partition_sums.period_totals())
        data = self.inputs.rows
        return PeriodTotals(
            *self.row_hazards.totals(data.events, data.total_weights, data.strata, self.inputs.n_strata)
        )

    def saturated_loglik(self) -> float:
        """Return the log-likelihood with a rate for each cell or person-period."""
        if self._partition_sums:
            return self._partition_sums.saturated_loglik()
        return self.row_hazards.saturated(self.inputs.rows.events, self.inputs.rows.total_weights)

    def periods_at_risk(self) -> Array:
        """Say, by stratum and period, where anyone was at risk."""
        return self.totals.events + self.totals.time > 0

    def warn_of_data(self) -> list[str]:
        notes = self._warn_of_empty_periods()
        if self.family.is_discrete:
            notes += notes_on_breaks(self.inputs.rows, self.family.intervals, self.partial, np.array(self.totals))
        return notes

    def _warn_of_empty_periods(self) -> list[str]:
        events, time = self.totals
        labels = np.array(self.family.intervals.labels)
        where = " in some stratum" if len(events) > 1 else ""
        problems = {
            f"No events{where} in {{}}, so the hazard there is zero": (events == 0) & (time > 0),
            f"Nobody is at risk{where} in {{}}, so curves are NaN from there on": events + time == 0,
        }
        return [
            warn(f"{text.format(', '.join(labels[cells.any(axis=0)]))}. Remove a cut, to merge it with a neighbour.")
            for text, cells in problems.items()
            if cells.any()
        ]

    # The search

    def design_information(self, weight: Array | None) -> Point:
        return self.sums.of_independent_rows(weight)(self.cold_start[: len(self.is_baseline)])

    def inner_reach(self) -> Array:
        return self.column_reach[self.family.column] * np.abs(self.family.contrast).max(axis=0)

    def _in_baseline(self, by_period: Array) -> Array:
        """Return the coefficients that add these columns of values to each period, in every stratum."""
        own = self.is_baseline & (self.family.column == 0)
        out = np.zeros((len(own), by_period.shape[1]))
        if by_period.any():
            out[own] = np.linalg.solve(self.family.contrast[:, own], by_period)
        return out

    def fill_coordinates(self, coordinates: Coordinates) -> None:
        center = self.family.center[self.family.column]
        shifted = np.flatnonzero(center)
        by_period = self.family.contrast[:, shifted] * center[shifted]
        coordinates.linear[: len(self.is_baseline), shifted] = self._in_baseline(by_period)

    def first_guess(self) -> Array:
        """Give each period its crude rate, or the overall one if it has none."""
        events = self.totals.events.sum(axis=0)
        time = self.totals.time.sum(axis=0)
        if self.family.is_discrete:
            time = time + events
        if not time.any():
            raise DataError("There is no time at risk.")
        overall = events.sum() / time.sum()
        rates = np.where((events > 0) & (time > 0), events / np.where(time > 0, time, 1), overall)
        return self._in_baseline(np.log(rates)[:, None] - self.inputs.offset_mean)[:, 0]

    # At given parameters

    def linear(self, new: NewData, params: Array) -> Array:
        """Return the linear predictor of the first period."""
        return new.X @ np.bincount(self.family.column, self.family.contrast[0] * params, new.X.shape[1]) + new.offset

    def linear_design(self, new: NewData) -> Matrix:
        return some_columns(new.X, self.family.column) * self.family.contrast[0]

    def predictor(self, inner: Array) -> PeriodCurves:
        return PeriodCurves(self.family, inner, self.periods_at_risk())

    def risk_scores(self, inner: Array) -> Array:
        """Return the rows' risk scores. Effects that change with the period are averaged over the events."""
        data, family = self.inputs.rows, self.family
        events = self.totals.events.sum(axis=0)
        mean_contrast = events @ family.contrast / events.sum()
        effects = np.bincount(family.column, mean_contrast * inner, len(family.center))
        return linear_predictor(data.X, family.center, effects, data.offsets)

    def expected_events(self, inner: Array) -> Array:
        terms = self.row_hazards.at(inner)
        return terms.chances(self.inputs.rows.events) if self.family.is_discrete else terms.row_cumhaz


def _part_trials(data: SurvivalData, edges: Array, partial: str) -> Array | float:
    """Return what each row counts for in a period inside which it is censored."""
    return TRIALS[partial] * Breaks.of(data, edges).censored if TRIALS[partial] else 0.0


def _named(cuts: Array) -> str:
    """List the first cuts. A checksum stands for the rest, since likelihoods are compared by their descriptions."""
    first, rest = cuts[:_MOST_NAMED_CUTS], cuts[_MOST_NAMED_CUTS:]
    listed = ", ".join(f"{cut:g}" for cut in first)
    if not len(rest):
        return listed
    checksum = zlib.crc32(" ".join(f"{cut:g}" for cut in rest).encode())
    return f"{listed} and {len(rest):,} later cuts (checksum {checksum:08x})"
