"""The state probabilities of each group, with their errors."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from survformula._caching import cached_property
from survformula._errors import listing, warn
from survformula._typing import Array, FieldValue
from survformula.families.curves.groups import Groups
from survformula.families.curves.records import GROUPS
from survformula.families.states.moves import MOVES, Moves
from survformula.formula.cuts import snapped
from survformula.inference.influence import RowInfluence
from survformula.inference.survival_limits import CONF_TYPES
from survformula.inference.uncertainty import Statistic
from survformula.numerics.risksets import RiskSets, Slots
from survformula.storage.layouts import NUMBER, TEXTS, Inconsistent, Layout, choice, header

from .occupation import Occupation

FAMILY, VERSION = "aalen_johansen", 1


@dataclass(frozen=True)
class _GroupsInfluence:
    """The influence on all the groups' curves, one under another."""

    members: list[Array]
    curves: list[Occupation]

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return the sum over groups of ``z_g z_g'``; for a curve, of ``z_g^2`` at each time."""
        parts = zip(self.members, self.curves, strict=True)
        return np.vstack(
            [
                curve.sum_of_squares(*(each if each is None else each[rows] for each in (groups, weight)))
                for rows, curve in parts
            ]
        )

    def products(self, weight: Array | None, others: Array) -> Array:
        """Return the sum over rows of ``w_i phi_i`` times the row's ``others``, whose columns are the last axis."""
        weighted = others if weight is None else others * weight[:, None]
        return np.vstack(
            [curve.products(weighted[rows]) for rows, curve in zip(self.members, self.curves, strict=True)]
        )


@dataclass(frozen=True, eq=False)
class StateCurves:
    """Rows in groups, with their moves."""

    groups: Groups
    moves: Moves
    alpha: float
    conf_type: str
    notes: list[str]

    @cached_property
    def members(self) -> list[Array]:
        """The rows of each group."""
        order = np.argsort(self.groups.codes, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.groups.codes))[:-1])

    def _risk_sets(self, rows: Array, times: Array | None = None) -> RiskSets:
        data = self.groups.data
        start, stop = None if data.start is None else data.start[rows], data.stop[rows]
        return RiskSets.of(start, stop, data.event[rows], slots=Slots.at(stop if times is None else times))

    @cached_property
    def curves(self) -> list[Occupation]:
        """The state probabilities of each group."""
        moves, weight = self.moves, self.groups.data.total_weights
        return [
            Occupation(
                self._risk_sets(rows), moves.origin[rows], moves.destination[rows], weight[rows], len(moves.states)
            )
            for rows in self.members
        ]

    def _reweighted(self, weight: Array) -> list[Occupation]:
        return [replace(curve, weight=weight[rows]) for rows, curve in zip(self.members, self.curves, strict=True)]

    @cached_property
    def errors(self) -> list[Array]:
        """The standard errors of each group's ``p``."""
        p = np.vstack([curve.p for curve in self.curves])
        occupation = Statistic(
            influence=lambda: _GroupsInfluence(self.members, self.curves),
            refit=lambda weights: np.vstack([each.p for each in self._reweighted(weights)]),
        )
        se = np.where((p > 0) & (p < 1), self.groups.inference.standard_errors(occupation), 0.0)
        return np.split(se, np.cumsum([len(curve.p) for curve in self.curves])[:-1])

    def cautions(self) -> list[str]:
        """Warn if a state is emptied for good while later entrants to it are still to come."""
        if not any(np.any((curve.p[:-1] == 0) & (curve.n > 0)) for curve in self.curves):
            return []
        return [
            warn(
                "A state's probability is zero at a time when rows are at risk in it, because an early risk set is "
                "tiny or they enter late. Start at a later time, as in Surv(pmax(start, 30), stop, event)."
            )
        ]

    @property
    def origin(self) -> float:
        """Where the curves start: at zero, or at an earlier entry."""
        return min(0.0, self.groups.data.entry.min())

    def table(self, times: Array | None, states: list[int]) -> pd.DataFrame:
        """Return a row for each group, state and time; for None, wherever a row of the group ends."""
        parts = [self._columns(k, times, states) for k in range(len(self.curves))]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        columns["group"] = self.groups.labels[columns["group"]]
        columns["state"] = pd.Index(self.moves.states, dtype=object)[columns["state"]]
        table, counts = pd.DataFrame(columns), ["n_risk", "n_in_state", "n_event"]
        table["lower"], table["upper"] = self.groups.inference.probability_limits(
            columns["estimate"], columns["se"], self.alpha, self.conf_type
        )
        if self.groups.data.weights is None:
            return table.assign(**{name: table[name].round().astype(int) for name in counts})
        table.attrs["weighted"] = counts
        return table

    def _columns(self, group: int, times: Array | None, states: list[int]) -> dict[str, Array]:
        curve, own = self.curves[group], self.curves[group].sets.slots.time
        distinct, place = (
            (own, np.arange(len(own))) if times is None else np.unique(snapped(times, own), return_inverse=True)
        )
        n = curve.n if times is None else curve.at_risk(self._risk_sets(self.members[group], distinct))
        passed = np.searchsorted(own, distinct, side="right")
        entered = np.vstack([np.zeros(curve.n_states), curve.d.sum(axis=1).cumsum(axis=0)])[passed]
        by_state = {
            "n_risk": np.broadcast_to(n.sum(axis=1, keepdims=True), n.shape),
            "n_in_state": n,
            "n_event": np.diff(entered, axis=0, prepend=0),
            "estimate": np.minimum(curve.p[passed], 1),
            "se": self.errors[group][passed],
        }
        keys = {"group": np.full(len(states) * len(place), group), "state": np.repeat(states, len(place))}
        keys["time"] = np.tile(own if times is None else times, len(states))
        return keys | {name: values[place][:, states].T.ravel() for name, values in by_state.items()}

    def time_in_state(self, tau: float) -> pd.DataFrame:
        """Return the area under each curve up to ``tau``."""
        if not self.origin < tau < np.inf:
            raise ValueError(f"tau={tau:g} must be after the start of follow-up.")
        self._warn_of_carrying_on(tau)
        estimates, variances = [], []
        for rows, curve in zip(self.members, self.curves, strict=True):
            widths = curve.widths(self.origin, tau)
            influence = np.zeros((len(self.groups.data), curve.n_states))
            influence[rows] = curve.area_influence(widths)
            estimates.append(widths @ curve.p)
            variances.append(np.diag(self.groups.inference.variance(Statistic(partial(RowInfluence, influence)))))
        estimate, se = np.ravel(estimates), np.sqrt(np.maximum(np.ravel(variances), 0))
        states = pd.Index(self.moves.states, dtype=object)
        codes = np.divmod(np.arange(len(estimate)), len(states))
        index = pd.MultiIndex([self.groups.labels, states], codes, names=["group", "state"])
        if (is_certain := se == 0).any():
            warn(
                f"No event before tau={tau:g} gives the time in state of {listing(index[is_certain])} a variance, so "
                "its error and limits are NaN. Compare the groups by gray_test(), or merge them."
            )
        se[is_certain] = np.nan
        return pd.DataFrame(self.groups.inference.limits(estimate, se, self.alpha), index)

    def _warn_of_carrying_on(self, tau: float) -> None:
        can_be_left = np.unique(self.moves.origin)
        beyond = np.array([each.sets.slots.time[-1] < tau and each.p[-1, can_be_left].any() for each in self.curves])
        if beyond.any():
            groups = listing(self.groups.labels[beyond])
            warn(f"tau={tau:g} is past the last time in group {groups}, so the curves are carried on flat.")


def _curves(groups: Groups, moves: Moves, **rest: FieldValue) -> StateCurves:
    if not np.array_equal(moves.destination >= 0, groups.data.event):
        raise Inconsistent("destination", "must name a state in the rows with an event, and in no others")
    return StateCurves(groups, moves, **rest)


RECORD = Layout(
    _curves,
    **header(FAMILY, VERSION),
    groups=GROUPS,
    moves=MOVES.spread,
    alpha=NUMBER,
    conf_type=choice(CONF_TYPES),
    notes=TEXTS,
)
