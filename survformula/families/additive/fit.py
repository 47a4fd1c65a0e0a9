"""A fitted additive model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from survformula._caching import cached_property
from survformula._errors import DataError, count_of, warn
from survformula._typing import Array
from survformula.formula.design.encoding import NewData
from survformula.inference.fitted import Refit
from survformula.inference.influence import RowInfluence, row_multipliers
from survformula.numerics.coded import Matrix, dense
from survformula.numerics.concordance import Pairs, count_pairs
from survformula.numerics.linalg import linear_predictor
from survformula.numerics.risksets import RiskSets
from survformula.regression.fitting.fit import HAZARD_RATIO, Fit, Ratio

from .estimates import Unshifted
from .eventless import columns_without_variance, eventless_directions, eventless_note, is_moved
from .refit import AdditiveRefit
from .specification import AdditiveSpecification
from .variance import Influence


@dataclass(frozen=True)
class CurveInfluence:
    """Each row's influence on the cumulative coefficients and ``theta``. The model-based one counts deaths alone."""

    solution: Unshifted
    robust: bool

    def by_unit(self, groups: Array | None, weight: Array | None) -> Influence:
        """Return the influence summed within groups; see `inference.influence.Influence`."""
        n_rows = len(self.solution.rows.W)
        unit = np.arange(n_rows) if groups is None else groups
        return Influence(self.solution, unit, np.ones(n_rows) if weight is None else weight, self.robust)

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return a matrix for each slot."""
        return self.by_unit(groups, weight).joint_covariance()

    def products(self, weight: Array | None, others: Array) -> Array:
        """Return slots x (``B`` and ``theta``) x the columns of ``others``; see `LinearInfluence`."""
        return self.by_unit(None, weight).joint_products(others)

    @property
    def n_drawn(self) -> int:
        """The number of simulated increments in one draw."""
        return self.solution.increments.size

    def drawer(self, groups: Array | None, weight: Array | None) -> Callable[[Array], Array]:
        """Return the function that simulates the unshifted increments' errors; see `Drawable`."""
        return self.by_unit(groups, weight).drawn_increments


class ScoreInfluence(CurveInfluence):
    """Each row's influence on the increments of the score of ``theta``, where its errors are drawn."""

    @property
    def n_drawn(self) -> int:
        return len(self.solution.increments) * len(self.solution.state.theta)

    def drawer(self, groups: Array | None, weight: Array | None) -> Callable[[Array], Array]:
        return partial(self.by_unit(groups, weight).multiplied, self.solution.state.score_maps)


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveFit(Fit):
    """``found`` is the solution that the fit came from. It holds the rows, so a loaded fit solves again for it.

    ``eventless`` has a column for each direction in which no death informs the model; see `eventless`.
    """

    spec: AdditiveSpecification
    eventless: Array
    found: Unshifted | None = None

    @classmethod
    def of(cls, spec: AdditiveSpecification, start: Array | None, maxiter: int) -> "AdditiveFit":
        """Solve the model, and take its parameters from the solution."""
        try:
            solution = spec.solve(start, maxiter)
        except np.linalg.LinAlgError as error:
            raise DataError("The prop() terms cannot be estimated from so few events. Use fewer of them.") from error
        notes = _notes_on_unused_events(spec, solution)
        fixed, places = solution.fit.fixed, spec.places_in_W
        estimate = replace(
            fixed,
            params=solution.coefficients()[places],
            covariance=_model_covariance(spec, solution),
            estimable=np.append(solution.state.varying, fixed.estimable)[places],
            infinite=np.append(np.zeros(solution.q, dtype=int), fixed.infinite)[places],
        )
        return cls(spec=spec, estimate=estimate, notes=notes, eventless=eventless_directions(solution), found=solution)

    def without_rows(self) -> Self:
        return replace(self, spec=self.spec.without_rows(), found=None)

    @cached_property
    def solution(self) -> Unshifted:
        """The increments in every slot, and all that their variances need."""
        return self.found or self.spec.solve(self.estimate.params, maxiter=0)

    @property
    def ratio(self) -> Ratio | None:
        return HAZARD_RATIO if self.spec.columns.is_proportional else None

    @property
    def is_covariate(self) -> Array:
        n_baselines = 0 if self.spec.columns.is_proportional else self.spec.columns.n_baselines
        return np.arange(len(self.names)) >= n_baselines

    @property
    def columns_without_variance(self) -> Array:
        """Which columns of ``W`` have coefficients that rest on a level without events."""
        return columns_without_variance(self.spec.columns, self.eventless)

    @property
    def has_no_variance(self) -> Array:
        return self.columns_without_variance[self.spec.places_in_W]

    def is_uninformed(self, X: Matrix) -> Array:
        if not self.eventless.size:
            return super().is_uninformed(X)
        return is_moved(self.spec.columns.shifted(dense(X)), self.eventless)

    @property
    def curves_without_variance(self) -> Array:
        """NaN for each time-varying column that rests on a level without events, and 0 for the others."""
        return np.where(self.columns_without_variance[: self.spec.columns.q], np.nan, 0.0)

    def diagnose(self, maxiter: int) -> list[str]:
        if not self.eventless.size:
            return super().diagnose(maxiter)
        return [
            warn(eventless_note(self.spec, self.columns_without_variance, self.observed())),
            *super().diagnose(maxiter),
        ]

    @property
    def infinite_remedy(self) -> str:
        return "Merge the level with another."

    def linear(self, new: NewData) -> Array:
        return self.linear_design(new) @ self.estimate.params + new.offset

    def influence(self) -> RowInfluence:
        return RowInfluence(_row_influence(self.spec, self.solution, robust=True))

    def curve_influence(self) -> CurveInfluence:
        return CurveInfluence(self.solution, robust=True)

    def refitter(self) -> Refit:
        return AdditiveRefit.of(self.solution, self.spec.inputs.rows.weights, self.spec.places_in_W)

    def observed(self) -> Array:
        """An event in a slot that could not be used does not count."""
        usable = np.append(self.solution.state.window.usable, False)
        return usable[self.solution.rows.risksets.death_slot].astype(float)

    def expected(self) -> Array:
        return self.solution.expected()

    def pairs(self) -> Pairs:
        """Rank the rows by their hazard, averaged over time."""
        solution, data = self.solution, self.spec.inputs.rows
        theta = solution.state.theta
        additive = np.append(solution.averages, theta if solution.rows.has_constant_terms else np.zeros(len(theta)))
        coefficients = additive[np.argsort(self.spec.columns.order)]
        hazard = linear_predictor(data.X, np.zeros(len(coefficients)), coefficients, np.zeros(len(data)))
        risksets = RiskSets.of(data.start, data.stop, self.observed() > 0, data.strata)
        return count_pairs(risksets, solution.state.risk * hazard, data.total_weights)


def _row_influence(spec: AdditiveSpecification, solution: Unshifted, robust: bool) -> Array:
    """Return each row's influence on the parameters."""
    on_theta = solution.theta_influence(robust)
    if spec.columns.is_proportional:
        return on_theta
    on_averages = solution.sum_influence(solution.average_weights, robust)
    return np.hstack([on_averages, on_theta])[:, spec.places_in_W] if on_theta.size else on_averages


def _model_covariance(spec: AdditiveSpecification, solution: Unshifted) -> Array:
    """Return the variance of the deaths' influence, which is the optional variation of the estimates."""
    deaths = solution.rows.deaths.rows
    if len(solution.state.theta):
        influence = _row_influence(spec, solution, robust=False)[deaths]
    else:
        influence = solution.weighted_jumps(solution.average_weights)[:, : len(spec.names)]
    weight = row_multipliers(spec.inputs.rows)
    return RowInfluence(influence).sum_of_squares(None, None if weight is None else weight[deaths])


def _notes_on_unused_events(spec: AdditiveSpecification, solution: Unshifted) -> list[str]:
    """Report the events that the fit could not use, and the time-varying columns that it left out."""
    deaths = solution.rows.risksets.deaths(spec.inputs.rows.frequencies)
    notes = []
    if np.any(~solution.state.window.usable & (deaths > 0)):
        notes.append(warn(_unidentified_note(spec, solution, deaths)))
    if spec.columns.is_proportional and not solution.state.varying.all():
        collinear = np.array(spec.varying_names)[~solution.state.varying]
        notes.append(warn(f"Collinear, and reported as NaN: {', '.join(collinear)}. Remove it."))
    if late := spec.inputs.facts.n_events - int(deaths.sum()):
        notes.append(f"Follow-up ends at max_time={spec.max_time:g}, which leaves out {count_of(late, 'event')}.")
    return notes


def _unidentified_note(spec: AdditiveSpecification, solution: Unshifted, deaths: Array) -> str:
    """Say when, and for which column, those at risk do not identify the model. Refuse a fit in which they never do."""
    window = solution.state.window
    lost = np.flatnonzero(~window.usable & (deaths > 0))
    column = spec.varying_names[window.first_unidentified[lost[0]]]
    remedy = f"Put its term in {'prop' if spec.columns.is_proportional else 'const'}(), or merge levels"
    if deaths[lost].sum() == deaths.sum():
        raise DataError(f"At no event time do those at risk identify {column}. {remedy}.")
    times = solution.rows.risksets.slots.time[lost]
    if window.usable[lost[0] :].any():
        what = f"Estimation skips {count_of(len(lost), 'event time')} between {times[0]:g} and {times[-1]:g}, at which"
    else:
        what = f"Estimation stops at time {times[0]:g}, from which"
    events = count_of(deaths[lost].sum(), "event")
    return f"{what} those at risk do not identify {column}: {events} lost. {remedy}, or set max_time."
