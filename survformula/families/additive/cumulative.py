"""The cumulative coefficients at the event times, with their errors under a fit's covariance."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from survformula._errors import warn
from survformula._typing import Array, Seed
from survformula.inference.covariance import Covariance
from survformula.inference.multipliers import band_shape, draw_statistics
from survformula.inference.units import Units
from survformula.inference.variance import RowInfluence, variance
from survformula.numerics.linalg import running_sums
from survformula.numerics.smoothing import kernel_weights

from .curves import AdditiveCurves
from .fit import AdditiveFit, CurveInfluence
from .variance import Influence, unshifted_variance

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
    """A fit under a covariance. Tests and bands rest on the robust influence, unless that covariance is model-based."""

    fit: AdditiveFit
    covariance: Covariance

    @property
    def is_robust(self) -> bool:
        """Whether a row's influence includes its compensator."""
        return self.covariance.kind != "nonrobust"

    @property
    def units(self) -> Units:
        """The independent units."""
        return self.covariance.units or Units.of_rows(self.fit.spec.inputs.rows)

    def for_tests(self) -> "CurveErrors":
        """Return the errors of the curves that are tested, which for proportional terms are those at the mean event.

        The curves at zero carry the error of ``exp(-center'theta)``, which has nothing to do with their being zero.
        """
        if not self.fit.spec.columns.is_proportional:
            return self
        return replace(self, fit=replace(self.fit, found=self.fit.solution.at_mean_event()))

    def influence(self) -> Influence:
        """Return each unit's influence on the curves, from which their errors can be drawn."""
        return CurveInfluence(self.fit.solution, self.is_robust).by_unit(self.units.codes, self.units.multipliers)

    def joint_covariance(self) -> Array:
        """Return, in each slot, the covariance of ``B`` of the shifted columns and ``theta``."""
        if self.covariance.curves is not None:
            return self.covariance.curves
        return variance(CurveInfluence(self.fit.solution, self.is_robust), self.units)

    def increment_variance(self) -> Array:
        """Return the model-based variance of each increment."""
        rows = Units.of_rows(self.fit.spec.inputs.rows)
        return CurveInfluence(self.fit.solution, robust=False).by_unit(None, rows.multipliers).increment_variance()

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
        """Accumulate the increments."""
        solution, events = self.fit.solution, self.event_slots()
        state, sets = solution.state, solution.rows.risksets
        at = slice(len(events)) if events[-1] == len(events) - 1 else events  # a slice copies nothing
        squares = self.increment_variance()
        has_independent_increments = self.covariance.curves is None and not len(state.theta)
        if has_independent_increments:
            se = running_sums(squares.copy())[at]
            np.sqrt(se, out=se)
        else:
            se = np.sqrt(unshifted_variance(solution, self.joint_covariance())[at])
        estimate = running_sums(solution.increments.copy())[at]
        estimate[:, ~state.varying] = np.nan
        se[:, ~state.varying] = np.nan
        if not (np.isfinite(solution.unshift).all() and solution.unshift.any()):
            warn("Zero is so far from the prop() terms that the cumulative coefficients overflow. Centre those terms.")
        return CumulativeTable(
            origin=solution.rows.origin,
            time=sets.slots.time[at],
            estimate=estimate,
            se=se,
            increment_variance=squares[at],
            n_risk=solution.rows.total_at_risk[at],
            n_event=(sets.deaths(self.fit.frequencies) * state.window.usable)[at],
        )

    def smoothed_se(self, t: float, bandwidth: float, limits: tuple[float, float]) -> Array:
        """Return the robust error of the smoothed coefficients at ``t``, which are sums of ``K dB``."""
        solution = self.fit.solution
        at = self.event_slots()
        times = solution.rows.risksets.slots.time[at]
        window, kernel = kernel_weights(times, t, bandwidth, limits)
        K = np.zeros(solution.increments.shape)
        # An increment of the table runs from the event before, and so takes in any slots without events.
        of_events = np.zeros(len(at))
        of_events[window] = kernel * (times[window] > limits[0])
        K[: at[-1] + 1] = np.repeat(of_events, np.diff(at, prepend=-1))[:, None]
        return np.sqrt(np.diag(variance(RowInfluence(solution.sum_influence(K, robust=True)), self.units)))

    def band_margin(self, table: CumulativeTable, alpha: float, reps: int, seed: Seed) -> Array:
        """Return the half-width of a band: `band_shape` times a quantile of the largest scaled error over time."""
        at, influence = self.event_slots(), self.influence()
        shape = band_shape(np.nan_to_num(table.se) ** 2, table.n_event)
        scale = np.where(shape > 0, shape, np.inf)[:, :, None]

        def largest(multipliers: Array) -> Array:
            return np.abs(running_sums(influence.drawn_increments(multipliers))[at] / scale).max(axis=0)

        draws = draw_statistics(largest, self.units, self.fit.solution.increments.size, reps, seed)
        return np.quantile(draws, 1 - alpha, axis=1) * shape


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
