"""Kaplan-Meier and Nelson-Aalen curves, and what follows from them. With ``d`` events among ``n`` at risk::

    S(t) = product up to t of (1 - d / n)         var log S = sum of d / (n (n - d))      (Greenwood)
    H(t) = sum up to t of d / n                   var H     = sum of d / n^2

Fleming and Harrington's curve is ``exp(-H)``, with ``var log S = var H``.
With clusters, sampling weights or a survey design the variances are robust; see `counts`.
"""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import pandas as pd
from scipy import sparse

from survformula._errors import UndefinedError, listing, warn
from survformula._typing import Array, Numbers
from survformula.inference.delta import Contrast
from survformula.inference.influence import SparseInfluence
from survformula.inference.survival_limits import CONF_TYPES
from survformula.inference.uncertainty import Statistic
from survformula.numerics.product_limit import ratio
from survformula.numerics.risksets import at_slots
from survformula.regression.prediction.curves import as_failure
from survformula.storage.layouts import NUMBER, TEXTS, Layout, choice, floats, header

from .counts import Counts
from .groups import Groups
from .hazard_rates import HazardRates
from .records import COUNTS

FAMILY, VERSION = "kaplan_meier", 1
METHODS = {"kaplan-meier": "Kaplan-Meier", "fleming-harrington": "Fleming-Harrington"}
# The estimates in each slot, with their values before the first.
_AT_START = {"survival": 1.0, "se": 0.0, "lower": 1.0, "upper": 1.0, "cumhaz": 0.0, "cumhaz_se": 0.0}
_TOLERANCE = 1.5e-8  # within which a curve equals a level, as in R


@dataclass(frozen=True, eq=False)
class KaplanMeierFit:
    """``steps`` has each estimate in each slot of the ``counts``."""

    counts: Counts
    alpha: float
    conf_type: str
    steps: dict[str, Array]
    notes: list[str]
    method: str

    @classmethod
    def of(cls, groups: Groups, alpha: float, conf_type: str, method: str = "kaplan-meier") -> "KaplanMeierFit":
        """Estimate the curves of each group."""
        counts = Counts(groups)
        notes, inference = groups.all_notes(), groups.inference
        curve = counts.curve
        survival, cumhaz = curve.survival, counts.slots.running(curve.hazard)
        cumhaz_se = inference.standard_errors(counts.cumulative_hazard())
        if method == "fleming-harrington":
            survival, log_se = np.exp(-cumhaz), cumhaz_se
        else:
            log_se = np.where(survival > 0, inference.standard_errors(counts.log_survival()), np.nan)
        lower, upper = inference.survival_limits(survival, log_se, alpha, conf_type)
        steps = {"survival": survival, "se": survival * log_se, "lower": lower, "upper": upper}
        steps |= {"cumhaz": cumhaz, "cumhaz_se": cumhaz_se}
        if method == "kaplan-meier" and np.any((curve.survival_before == 0) & (curve.n > 0)):
            extinct = (
                "A curve falls to zero while later entrants are still to come, because an early risk set is "
                "tiny. Start at a later time, as in Surv(pmax(start, 30), stop, event) with subset='stop > 30'."
            )
            notes.append(warn(extinct))
        return cls(counts, alpha, conf_type, steps, notes, method)

    @property
    def groups(self) -> Groups:
        """The rows, in their groups."""
        return self.counts.groups

    @property
    def origin(self) -> float:
        """Where the curves start: at zero, or at an earlier entry."""
        return min(0.0, self.groups.data.entry.min())

    def table(self, times: Numbers) -> pd.DataFrame:
        """Return the counts and the estimates at some times; for None, wherever a row ends."""
        table, slot = self.counts.table(times)
        return table.assign(**{name: np.append(values, _AT_START[name])[slot] for name, values in self.steps.items()})

    def quantiles(self, shares: Array) -> list[list[float]]:
        """Return, for each group and share, when the curve and its limits fall to ``1 - share``."""
        time = self.counts.slots.time
        return [
            [_crossing(time[run], self.steps[name][run], 1 - share) for name in ("survival", "lower", "upper")]
            for run in self.counts.by_group()
            for share in shares
        ]

    def _areas(self, tau: float) -> tuple[Array, Array]:
        """Return the area under each curve up to ``tau``, and the part of it after each slot."""
        if tau <= self.origin:
            raise ValueError(f"tau={tau:g} must be after the start of follow-up.")
        slots, survival = self.counts.slots, self.steps["survival"]
        firsts, lasts = np.array([(run.start, run.stop - 1) for run in self.counts.by_group()]).T
        if (beyond := (slots.time[lasts] < tau) & (survival[lasts] > 0)).any():
            warn(
                f"tau={tau:g} is past the last time in group {listing(self.groups.labels[beyond])}, "
                "so the curve is carried on flat."
            )
        time = np.minimum(slots.time, tau)
        following = np.minimum(np.roll(slots.time, -1), tau)
        following[lasts] = tau
        area_after = slots.running(survival * (following - time), backward=True)
        return time[firsts] - self.origin + area_after[firsts], area_after

    def restricted_mean(self, tau: float) -> pd.DataFrame:
        """Return the areas under the survival curves, with their standard errors and limits."""
        estimate, area_after = self._areas(tau)
        se = np.sqrt(self._area_variance(area_after, np.eye(len(estimate)))) + self._without_events(tau)
        return pd.DataFrame(self.groups.inference.limits(estimate, se, self.alpha), self.groups.labels)

    def restricted_mean_contrast(self, tau: float, kind: str) -> pd.DataFrame:
        """Compare each later group's area with the first's."""
        if len(self.groups.labels) < 2:
            raise UndefinedError("rmst_contrast() needs two or more groups. Put a factor on the right of the formula.")
        area, area_after = self._areas(tau)
        contrast = Contrast.of(kind, area[1:], np.full(len(area) - 1, area[0]))
        by_later, by_first = contrast.slopes
        variances = self._area_variance(area_after, np.column_stack([by_first, np.diag(by_later)]))
        unknown = self._without_events(tau)
        variances = variances + unknown[0] + unknown[1:]
        return pd.DataFrame(contrast.columns(variances, self.alpha, self.groups.inference), self.groups.labels[1:])

    def _without_events(self, tau: float) -> Array:
        slots = self.counts.slots
        events = np.bincount(slots.stratum, self.counts.curve.d * (slots.time < tau))
        return self.groups.without_events(events > 0, f"its restricted mean up to {tau:g}")

    def _area_variance(self, A: Array, combinations: Array) -> Array:
        """Return the variance of each combination of the groups' areas, which clusters may make dependent.

        With ``A`` the area after a slot, an event there lowers the whole area by ``A / (n - d)``; under Fleming and
        Harrington's method, by ``A / n``.
        """
        curve, sets, codes = self.counts.curve, self.counts.sets, self.groups.codes
        jump = ratio(A, curve.n - curve.d if self.method == "kaplan-meier" else curve.n)

        def influence() -> SparseInfluence:
            on_own_area = at_slots(jump, sets.death_slot) - sets.totals(jump * curve.hazard)
            return SparseInfluence.on_own_group(on_own_area, codes, sparse.csr_array(combinations.T))

        def model_variance() -> Array:
            return combinations**2 @ np.bincount(self.counts.slots.stratum, A * jump * curve.hazard)

        return self.groups.inference.variance(Statistic(influence, model_variance))

    @property
    def hazards(self) -> HazardRates:
        """The groups' hazards."""
        return HazardRates(self.counts, self.alpha)

    def plotted(self, kind: str, per: float = 1) -> pd.DataFrame:
        """Return the table with what a plot draws in ``y``, ``lower`` and ``upper``."""
        if kind == "hazard":
            return self.hazards.smoothed(None, None).rename(columns={"hazard": "y"})
        table = self.table(None)
        if kind == "survival":
            return table.assign(y=table.survival)
        if kind == "failure":
            return as_failure(table, per).rename(columns={"failure": "y"})
        if kind == "cumhaz":
            lower, upper = self.groups.inference.positive_limits(table.cumhaz, table.cumhaz_se, self.alpha)
            return table.assign(y=table.cumhaz, lower=lower, upper=upper)
        table = table[(table.time > 0) & (table.survival > 0) & (table.survival < 1)]
        minus_log = -np.log(table.survival)
        lower, upper = self.groups.inference.positive_limits(minus_log, table.se / table.survival, self.alpha)
        return table.assign(y=np.log(minus_log), lower=np.log(lower), upper=np.log(upper))


def _crossing(time: Array, curve: Array, level: float) -> float:
    """Return when a step function first reaches a level, or the middle of the stretch on which it equals it."""
    reached = np.flatnonzero(curve <= level + _TOLERANCE)
    passed = np.flatnonzero(curve < level - _TOLERANCE)
    return float(time[reached[0]] + time[passed[0] if len(passed) else -1]) / 2 if len(reached) else np.nan


RECORD = Layout(
    KaplanMeierFit,
    **header(FAMILY, VERSION),
    groups=COUNTS.of("counts"),
    alpha=NUMBER,
    conf_type=choice(CONF_TYPES),
    method=choice(METHODS),
    steps=Layout(dict, **{name: floats("steps").of(itemgetter(name)) for name in _AT_START}).inner,
    notes=TEXTS,
)
