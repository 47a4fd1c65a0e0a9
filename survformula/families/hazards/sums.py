"""Where a model with a full likelihood gets its sums over rows: from memory here, or from a Dask table's partitions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from survformula._typing import Array
from survformula.formula.sample import SurvivalData
from survformula.inference.influence import Influence, RowInfluence
from survformula.numerics.coded import Scores, side_by_side
from survformula.numerics.newton import Objective
from survformula.regression.frailty.nesting import Nesting
from survformula.regression.frailty.search import LEAST_LOG_THETA

from .likelihood import Grouped, Hazards, Independent, Pooling, Stretches
from .nested import Conditional, NestedLikelihood, Request, Rows


class HazardSums(Protocol):
    """The sums over the rows that estimation and the sandwich need. A ``weight`` of None stands for the rows' own."""

    def likelihood(self, weight: Array | None) -> Objective:
        """Return the log-likelihood of the whole model."""

    def of_independent_rows(self, weight: Array | None) -> Objective:
        """Return the log-likelihood of right-censored rows without a frailty."""

    def influence(self, params: Array, transform: Array) -> Influence:
        """Return the influence ``scores @ transform``."""


class Grouping(NamedTuple):
    """Stretches of time in groups, with the hazard and the events of each stretch."""

    stretches: Stretches
    hazards: Hazards
    deaths: Array


@dataclass(frozen=True)
class RowSums:
    """`HazardSums` of rows in memory. A frailty or censoring intervals bring a ``grouping``."""

    hazards: Hazards
    deaths: Array
    weight: Array
    law: str | None
    grouping: Grouping | None
    pooling: Pooling | None = None

    @classmethod
    def of(cls, data: SurvivalData, hazards_of: Callable[[SurvivalData], Hazards], law: str | None) -> "RowSums":
        """Group the rows as their frailty or their censoring requires."""
        hazards, deaths = hazards_of(data), data.events
        grouping = None
        if data.group is not None:
            shared = Stretches(np.arange(len(data)), data.group, data.frequencies, np.ones(data.group.max() + 1))
            grouping = Grouping(shared, hazards, deaths)
        elif law or data.upper is not None:
            stretches, rows = _unshared(data) if law else _censoring_intervals(data)
            grouping = Grouping(stretches, hazards_of(rows), rows.events)
        return cls(hazards, deaths, data.total_weights, law, grouping)

    def of_independent_rows(self, weight: Array | None) -> Independent:
        """Return the log-likelihood of right-censored rows without a frailty."""
        return Independent(self.hazards, self.deaths, self.weight if weight is None else weight, self.pooling)

    def likelihood(self, weight: Array | None) -> Independent | Grouped:
        """Return the log-likelihood of the whole model."""
        if self.grouping is None:
            return self.of_independent_rows(weight)
        stretches, hazards, deaths = self.grouping
        return Grouped(hazards, deaths, self.weight if weight is None else weight, stretches, self.law)

    def scores(self, params: Array) -> Scores:
        """Return each row's unweighted gradient. The gradient by the log of a variance of zero is zero."""
        if self.law and params[-1] < LEAST_LOG_THETA:
            return side_by_side([self.of_independent_rows(None).scores(params[:-1]), np.zeros((len(self.weight), 1))])
        with np.errstate(all="ignore"):
            return self.likelihood(None).scores(params)

    def influence(self, params: Array, transform: Array) -> RowInfluence:
        """Return the influence ``scores @ transform``."""
        return RowInfluence(self.scores(params), transform)


@dataclass(frozen=True)
class NestedSums:
    """`HazardSums` of rows in nested groups. ``copies`` are their frequency weights."""

    rows: RowSums
    copies: Array
    nesting: Nesting
    conditional: Callable[[Request], Conditional]
    n_nodes: int

    def of_independent_rows(self, weight: Array | None) -> Independent:
        """Return the log-likelihood of right-censored rows without a frailty."""
        return self.rows.of_independent_rows(weight)

    def likelihood(self, weight: Array | None) -> NestedLikelihood:
        """Return the log-likelihood of the whole model."""
        rows, weight = (
            Rows(self.rows.hazards, self.rows.deaths, self.copies),
            self.rows.weight if weight is None else weight,
        )
        return NestedLikelihood(rows, weight, self.nesting, self.conditional, self.n_nodes)

    def scores(self, params: Array) -> Scores:
        """Return each row's gradient, without its weight."""
        with np.errstate(all="ignore"):
            return self.likelihood(None).scores(params)

    def influence(self, params: Array, transform: Array) -> RowInfluence:
        """Return the influence ``scores @ transform``."""
        return RowInfluence(self.scores(params), transform)


def _with_extra(data: SurvivalData, extra: Array, start: Array, stop: Array) -> tuple[Array, SurvivalData]:
    """Append stretches without an event for some rows, and give all stretches these times. Return their rows too."""
    owner = np.append(np.arange(len(data)), extra)
    event = np.append(data.event, np.zeros(len(extra), dtype=bool))
    return owner, data.take(owner).changed(start=start if start.any() else None, stop=stop, event=event)


def _censoring_intervals(data: SurvivalData) -> tuple[Stretches, SurvivalData]:
    """A row survives to its lower limit, and then fails in the stretch up to its upper one."""
    assert data.upper is not None
    extra = np.flatnonzero(np.isfinite(data.upper))
    start = np.append(data.entry, data.stop[extra])
    stop = np.append(data.stop, data.upper[extra])
    owner, rows = _with_extra(data, extra, start, stop)
    group = np.append(np.full(len(data), -1), np.arange(len(extra)))
    return Stretches(owner, group, np.ones(len(owner)), np.ones(len(extra))), rows


def _unshared(data: SurvivalData) -> tuple[Stretches, SurvivalData]:
    """Each row has a frailty from time 0. A late entrant's likelihood is divided by that of surviving until entry."""
    extra = np.flatnonzero(data.entry > 0)
    owner, rows = _with_extra(data, extra, np.zeros(1), np.append(data.stop, data.entry[extra]))
    sign = np.repeat([1.0, -1.0], [len(data), len(extra)])
    return Stretches(owner, np.arange(len(owner)), np.ones(len(owner)), sign), rows
