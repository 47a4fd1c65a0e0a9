"""The cumulative coefficients at the event times, with their errors under a fit's covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from survformula._caching import cached_property
from survformula._errors import warn
from survformula._typing import Array, Seed
from survformula.inference.baselines import Pointwise
from survformula.inference.influence import Influence, RowInfluence, row_multipliers
from survformula.inference.multipliers import band_shape
from survformula.inference.uncertainty import Inference, Statistic
from survformula.numerics.linalg import running_sums
from survformula.numerics.risksets import Slots
from survformula.numerics.smoothing import kernel_weights

from .curves import AdditiveCurves
from .fit import AdditiveFit, CurveInfluence
from .variance import unshifted_variance

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(frozen=True, eq=False)
class CumulativeTable:
    """A row for each event time until estimation stops, and a column for each time-varying coefficient."""

    origin: float
    time: Array
    estimate: Array
    se: Array
    increment_variance: Array  # model-based
    n_risk: Array
    n_event: Array


@dataclass(frozen=True)
class CurveErrors:
    """A fit with its inference. ``known`` is the `joint_covariance`, if that came with the fit's covariance."""

    fit: AdditiveFit
    inference: Inference
    known: Array | None

    def statistic(self, influence: Callable[[bool], Influence]) -> Statistic:
        """Return some estimates, given their robust ``influence(True)`` and the deaths' ``influence(False)``.

        The model-based variance is that of the deaths' influence, with each row on its own.
        """
        return Statistic(
            influence=lambda: influence(True),
            model_variance=lambda: influence(False).sum_of_squares(None, row_multipliers(self.fit.spec.inputs.rows)),
        )

    def errors_of_sums(self, K: Array) -> Array:
        """Return the standard error of each column's sum of ``K dB``."""
        sums = self.statistic(lambda robust: RowInfluence(self.fit.solution.sum_influence(K, robust)))
        return np.sqrt(np.diag(self.inference.variance(sums))) + self.fit.curves_without_variance

    def draws(
        self, summary: Callable[[Array], Array], reps: int, seed: Seed, kind: type[CurveInfluence] = CurveInfluence
    ) -> Array:
        """Return a ``summary`` of each draw of the errors of the increments."""
        solution = self.fit.solution
        robust = kind(solution, True)
        return self.inference.draws(robust, kind(solution, False), summary, robust.n_drawn, reps, seed)

    def for_tests(self) -> "CurveErrors":
        """Return the `CurveErrors` of the tested curves, which with proportional terms are at the mean event.

        The curves at zero carry the error of ``exp(-center'theta)``, which has nothing to do with their being zero.
        """
        if not self.fit.spec.columns.is_proportional:
            return self
        return replace(self, fit=replace(self.fit, found=self.fit.solution.at_mean_event()))

    def joint_covariance(self) -> Array:
        """Return, in each slot, the covariance of ``B`` of the shifted columns and ``theta``."""
        if self.known is not None:
            return self.known
        return self.inference.variance(self.statistic(partial(CurveInfluence, self.fit.solution)))

    def increment_variance(self) -> Array:
        """Return the model-based variance of each increment."""
        weight = row_multipliers(self.fit.spec.inputs.rows)
        return CurveInfluence(self.fit.solution, robust=False).by_unit(None, weight).increment_variance()

    def event_slots(self) -> Array:
        """Return the slots that have events, up to the last that could be used."""
        solution = self.fit.solution
        has_events = solution.rows.risksets.deaths(solution.rows.weight) > 0
        last = np.flatnonzero(has_events & solution.state.window.usable)[-1]
        return np.flatnonzero(has_events[: last + 1])

    def predictor(self) -> AdditiveCurves:
        """Return what predicts without the rows."""
        curves = AdditiveCurves.of(self.fit.solution.state, self.fit.spec.inputs.offset_mean)
        return replace(curves, covariance=self.joint_covariance())

    def table(self) -> CumulativeTable:
        """Return the cumulative coefficients at each event time, with their standard errors."""
        solution, events = self.fit.solution, self.event_slots()
        state, sets = solution.state, solution.rows.risksets
        at = slice(len(events)) if events[-1] == len(events) - 1 else events  # a slice copies nothing
        squares = self.increment_variance()
        has_independent_increments = self.known is None and not len(state.theta)
        if has_independent_increments:
            se = running_sums(squares.copy())[at]
            np.sqrt(se, out=se)
        else:
            se = np.sqrt(unshifted_variance(solution, self.joint_covariance())[at])
        estimate = running_sums(solution.increments.copy())[at]
        estimate[:, ~state.varying] = np.nan
        se[:, ~state.varying | np.isnan(self.fit.curves_without_variance)] = np.nan
        if not (np.isfinite(solution.unshift).all() and solution.unshift.any()):
            warn("Zero is so far from the prop() terms that the cumulative coefficients overflow. Centre those terms.")
        return CumulativeTable(
            origin=solution.rows.origin,
            time=sets.slots.time[at],
            estimate=estimate,
            se=se,
            increment_variance=squares[at],
            n_risk=solution.rows.total_at_risk[at] * self.fit.spec.inputs.facts.mean_weight,
            n_event=(sets.deaths(self.fit.frequencies) * state.window.usable)[at],
        )

    def smoothed_se(self, table: CumulativeTable, t: float, bandwidth: float, limits: tuple[float, float]) -> Array:
        """Return the standard errors of the smoothed coefficients at ``t``, which are sums of ``K dB``."""
        window, kernel = kernel_weights(table.time, t, bandwidth, limits)
        of_events = np.zeros(len(table.time))
        of_events[window] = kernel * (table.time[window] > limits[0])

        def influence() -> RowInfluence:
            """An increment of the table runs from the event before, and so takes in any slots without events."""
            solution, at = self.fit.solution, self.event_slots()
            K = np.zeros(solution.increments.shape)
            K[: at[-1] + 1] = np.repeat(of_events, np.diff(at, prepend=-1))[:, None]
            return RowInfluence(solution.sum_influence(K, robust=True))

        rates = Statistic(influence, lambda: np.diag(of_events[window] ** 2 @ table.increment_variance[window]))
        return np.sqrt(np.diag(self.inference.variance(rates))) + self.fit.curves_without_variance

    def band_margin(self, table: CumulativeTable, alpha: float, reps: int, seed: Seed) -> Array:
        """Return the half-width of a band: `band_shape` times a quantile of the largest scaled error over time."""
        at = self.event_slots()
        shape = band_shape(np.nan_to_num(table.se) ** 2, table.n_event)
        scale = np.where(shape > 0, shape, np.inf)[:, :, None]

        draws = self.draws(lambda drawn: np.abs(running_sums(drawn)[at] / scale).max(axis=0), reps, seed)
        return np.quantile(draws, 1 - alpha, axis=1) * shape + self.fit.curves_without_variance


@dataclass(frozen=True)
class AdditiveBaseline:
    """The `Baseline` of an additive fit: ``B`` of the shifted columns, beside ``theta``."""

    curves: AdditiveCurves
    errors: CurveErrors

    @cached_property
    def slots(self) -> Slots:
        """Where the curves step."""
        times = self.curves.times[1:]
        return Slots(times, np.zeros(len(times), dtype=np.intp))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of curves ``q``, and of parameters ``p``."""
        return self.curves.columns.q, len(self.curves.theta)

    def sums(self, K: Array, v: Array) -> Statistic:
        """Return some estimates: each is its ``K`` (slots x q x estimates) times the increments, plus ``v' params``."""
        solution = self.errors.fit.solution
        return self.errors.statistic(lambda robust: RowInfluence(solution.shifted_influence(K, v, robust)))

    def pointwise(self) -> Pointwise:
        """Return the parts of the `CurveErrors.joint_covariance` that the predictor has kept."""
        (q, p), joint = self.shape, self.curves.covariance
        assert joint is not None
        is_independent = self.errors.known is None and not p
        return Pointwise(joint[0, q:, q:], joint[:, :q, :q], joint[:, :q, q:] if p else None, is_independent)


def by_time_and_term(
    time: Array, terms: list[str], estimate: Array, se: Array, margin: Array, attrs: dict[str, object]
) -> "Dataset":
    """Return curves as a Dataset that shares no memory with the fit. ``margin`` is overwritten."""
    import xarray

    copies = np.stack([estimate, se, estimate])  # one large block is quicker to come by than three
    copies[-1] -= margin
    arrays = dict(zip(("estimate", "se", "lower"), copies, strict=True))
    arrays["upper"] = np.add(estimate, margin, out=margin)
    variables = {name: (("time", "term"), values) for name, values in arrays.items()}
    return xarray.Dataset(variables, {"time": time.copy(), "term": np.array(terms, dtype=object)}, attrs)
