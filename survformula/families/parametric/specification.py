"""A parametric model before it is fitted, and where its search starts."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from survformula._caching import cached_property
from survformula._errors import DataError, FormulaError, count_of
from survformula._typing import Array
from survformula.families.hazards.coordinates import Coordinates
from survformula.families.hazards.likelihood import Hazards, Independent, Pooling
from survformula.families.hazards.specification import FULL_LIKELIHOOD, HazardSpecification, check_times
from survformula.formula.design.compact import compact_matrix
from survformula.formula.design.encoding import assemble, covariate_terms, learn_codings, single_strata
from survformula.formula.design.layout import lay_out
from survformula.formula.frame import Frame
from survformula.formula.sample import SurvivalData
from survformula.formula.variables.factors import level_name
from survformula.numerics.coded import Matrix, dense
from survformula.numerics.linalg import independent_columns, invert_positive, shift_and_reach, sums_by, weighted_gram
from survformula.numerics.newton import Point, maximize
from survformula.regression.fitting.fit import HAZARD_RATIO, TIME_RATIO, LikelihoodKind, Ratio
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.frailty.term import check_groups

from .smooth import SmoothCurves, SmoothFamily, SmoothHazards, SmoothPooling

_ROWS_FOR_A_GUESS = 20_000
_EVENTS_PER_COLUMN = 10
_CONTAIN_THE_EXPONENTIAL = ("weibull", "gompertz", "gengamma")
# A likelihood that still rises at these sizes is on its way to a law with a sharp end (kappa), or without spread.
_FARTHEST = {"kappa": 50.0, "log_scale": 25.0, "log_shape": 25.0}


class _Guess(NamedTuple):
    """Inner parameters, and the log-likelihood of some rows at them."""

    loglik: float
    params: Array


@dataclass(frozen=True, eq=False)
class ParametricSpecification(HazardSpecification):
    """``family`` has the distribution, with the centre of the covariates and the unit of time."""

    family: SmoothFamily
    spanned_constant: Array | None

    @classmethod
    def of(
        cls,
        formula: str,
        frame: Frame,
        distribution: str,
        proportional: bool,
        law: str | None,
        scale: float | None = None,
    ) -> Self:
        """Encode a frame, with an intercept for each stratum."""
        edited = frame.editable()
        check_times(edited, law)
        strata = single_strata(edited)
        baseline: list[tuple[str, ...]] = [()] if edited.parsed.intercept else []
        if strata:
            baseline.append(strata)
        if not (terms := baseline + covariate_terms(edited)):
            raise FormulaError("The model has no terms. Keep the intercept, as in '~ 1'.")
        codings, coded = learn_codings(edited, terms)
        design = lay_out(terms, codings)
        data, encoding = assemble(edited, design, compact_matrix(design, coded, len(edited.rows)))
        is_baseline = np.array([tuple(term.variables) in baseline for term in design.terms for _ in term.columns])
        center, reach = shift_and_reach(data.X, movable=~is_baseline & is_baseline.any())
        family = SmoothFamily(
            distribution, proportional, center, len(encoding.strata_levels) or 1, time_unit=1.0, scale=scale
        )
        _refuse_time_zero(data, family)
        ancillary = family.ancillary
        if "log_shape" in ancillary and is_baseline.any():  # a power of large times would overflow
            family = replace(family, time_unit=float(np.exp(_log_time_moments(data)[0])))
        if strata and ancillary:
            edited.notes.append(f"Each stratum has its own intercept and {', '.join(ancillary)}.")
        inputs = Inputs.of(formula, frame, edited, data, encoding)
        check_groups(inputs)
        return cls(inputs, law, is_baseline, reach, family, None if baseline else _spanned_constant(data.X))

    @property
    def constant(self) -> Array | None:
        return self.spanned_constant

    def rebuilt(self, formula: str, frame: Frame) -> Self:
        return self.of(formula, frame, self.family.name, self.family.proportional, self.law, self.family.scale)

    @property
    def ancillary_kinds(self) -> list[str]:
        """Which of the distribution's parameters each ancillary one is: each has a value for every stratum."""
        return [name for name in self.family.ancillary for _ in range(self.family.n_strata)]

    @property
    def ancillary_names(self) -> list[str]:
        endings = [f"[{level_name(level)}]" for level in self.inputs.encoding.strata_levels] or [""]
        return [name + ending for name in self.family.ancillary for ending in endings]

    @property
    def ancillary_positions(self) -> Array:
        """The positions of the ancillary parameters among all the parameters."""
        return len(self.is_baseline) + np.arange(len(self.ancillary_kinds))

    @property
    def ratio(self) -> Ratio:
        return HAZARD_RATIO if self.family.proportional else TIME_RATIO

    @property
    def likelihood_kind(self) -> LikelihoodKind:
        if (scale := self.family.scale) is not None:
            held = [f"{name}, scale {scale:g}" for name in (self.family.name, *self.family.distribution.special_cases)]
            return LikelihoodKind(FULL_LIKELIHOOD, held[0], frozenset(held[1:]), held_from=self.family.name)
        special_cases = set(self.family.distribution.special_cases)
        if self.family.name in _CONTAIN_THE_EXPONENTIAL:
            special_cases.add("exponential")
        return LikelihoodKind(FULL_LIKELIHOOD, self.family.name, frozenset(special_cases))

    def farthest(self) -> Array:
        farthest = super().farthest()
        farthest[self.ancillary_positions] = [_FARTHEST.get(kind, np.inf) for kind in self.ancillary_kinds]
        return farthest

    def ancillary_remedies(self, infinite: Array) -> dict[int, str]:
        """A hazard's shape takes the intercept with it to infinity, and Weibull's takes every coefficient."""
        kinds = dict(zip(self.ancillary_positions.tolist(), self.ancillary_kinds, strict=True))
        unbounded = {kind: infinite[j] for j, kind in kinds.items() if abs(infinite[j]) > 0}
        if "kappa" in unbounded:
            simpler = "'weibull'" if unbounded["kappa"] > 0 else "'lognormal' or 'loglogistic'"
            remedy = f"These data do not bound kappa, and the scale shrinks as it grows. Use distribution={simpler}."
            return dict.fromkeys(kinds, remedy)
        remedy = "The event times are too few or too alike to give the hazard a shape. Use distribution='exponential'."
        positions = list(kinds)
        if unbounded and self.family.proportional and self.family.n_strata == 1:
            positions += np.flatnonzero(self.is_baseline | ("log_shape" in unbounded)).tolist()
        return dict.fromkeys(positions, remedy)

    def hazards(self, data: SurvivalData) -> SmoothHazards:
        return SmoothHazards(self.family, data.X, data.offsets, data.strata, data.start, data.stop)

    def pooling(self, hazards: Hazards) -> Pooling | None:
        assert isinstance(hazards, SmoothHazards)
        return SmoothPooling.of(hazards, self.inputs.rows.events)

    def predictor(self, inner: Array) -> SmoothCurves:
        return SmoothCurves(self.family, inner)

    def risk_scores(self, inner: Array) -> Array:
        data = self.inputs.rows
        eta, *_ = self.family.arguments(inner, data.X, data.offsets, data.strata)
        return np.asarray(eta if self.family.proportional else -eta)

    def design_information(self, weight: Array | None) -> Point:
        data = self.inputs.rows
        weight = self.row_sums.weight if weight is None else weight
        is_informative = data.failed | (data.stop > 0)
        return Point(0.0, np.empty(0), weighted_gram(data.X, self.family.center, weight * is_informative))

    def inner_reach(self) -> Array:
        """Gompertz's ``gamma`` multiplies time."""
        ancillary = [self.inputs.rows.stop.max() if kind == "gamma" else 1.0 for kind in self.ancillary_kinds]
        return np.append(self.column_reach, ancillary)

    @cached_property
    def _intercepts(self) -> Array:
        """The coefficients that add 1 to each stratum's linear predictor, a column for each."""
        data = self.inputs.rows
        examples = np.zeros(1, dtype=int) if data.strata is None else np.unique(data.strata, return_index=True)[1]
        out = np.zeros((len(self.is_baseline), len(examples)))
        out[self.is_baseline] = np.round(np.linalg.pinv(dense(data.X[examples])[:, self.is_baseline]), 12)
        return out

    def fill_coordinates(self, coordinates: Coordinates) -> None:
        width, n_strata = self._intercepts.shape
        coordinates.linear[:width, :width] = np.outer(self._intercepts.sum(axis=1), self.family.center)
        if self.family.time_unit != 1:
            coordinates.curved[:width, width : width + n_strata] = self._intercepts * np.log(self.family.time_unit)

    def first_guess(self) -> Array:
        """Refine a guess on a sample of the rows. A family with special cases starts from the best of them."""
        whole = self.inputs.rows
        data = whole.take(np.arange(0, len(whole), len(whole) // _ROWS_FOR_A_GUESS + 1))
        if not data.failed.any():
            data = whole
        data = data.changed(stop=_rough_times(data), event=data.failed, upper=None)
        if not (cases := self.family.distribution.special_cases):
            start = self._from_moments(self.family, data)
            if len(data) == len(whole):
                return start
            has_events_for_effects = data.event.sum() > _EVENTS_PER_COLUMN * len(start)
            free = np.ones(len(start), dtype=bool)
            free[: len(self.is_baseline)] = self.is_baseline | has_events_for_effects
            return self._refined(start, self.family, data, free).params
        families = {shape: replace(self.family, name=name) for name, shape in cases.items()}
        guesses = {shape: self._refined(self._from_moments(each, data), each, data) for shape, each in families.items()}
        best = max(guesses, key=lambda shape: guesses[shape].loglik)
        return np.append(guesses[best].params, np.full(self.family.n_strata, best))

    def _from_moments(self, family: SmoothFamily, data: SurvivalData) -> Array:
        """Return parameters without effects that match the crude rate, or the moments of the log event times."""
        weight = data.total_weights
        log_rate = np.log(weight @ data.event / (weight @ data.time_at_risk))
        log_mean, log_sd = _log_time_moments(data)
        log_sd = max(log_sd, (np.log(data.stop.max()) - log_mean) / 5)  # or the longest survivor's hazard overflows
        eta, *ancillary = family.distribution.first_guess(log_rate, log_mean - np.log(family.time_unit), log_sd)
        constant = self._intercepts.sum(axis=1)
        if not constant.any():  # without an intercept, take the combination of columns that is nearest to one
            constant = np.linalg.lstsq(dense(data.X), np.ones(len(data)))[0]
        return np.append(constant * (eta - data.offsets.mean()), np.repeat(ancillary[family.n_held :], family.n_strata))

    def _refined(self, start: Array, family: SmoothFamily, data: SurvivalData, free: Array | None = None) -> _Guess:
        """Fit some rows, and keep the start if that fails."""
        likelihood = Independent(replace(self.hazards(data), family=family), data.events, data.total_weights)
        free = np.ones(len(start), dtype=bool) if free is None else free
        rough = maximize(likelihood, start, self.inner_reach()[: len(start)], free=free)
        if not rough.converged or not independent_columns(rough.covariance[np.ix_(free, free)]).all():
            return _Guess(-np.inf, start)
        return _Guess(rough.loglik, start if rough.infinite.any() else rough.params)


def _refuse_time_zero(data: SurvivalData, family: SmoothFamily) -> None:
    """Refuse events at time 0 under a distribution of log time, and data without time at risk."""
    n_zero = data.frequencies[data.event & (data.stop == 0)].sum()
    if n_zero and family.distribution.needs_log_time:
        raise DataError(
            f"The {family.name} model uses log time, but there are {count_of(n_zero, 'event')} at time 0. "
            "Give them a small time, as in Surv(pmax(time, 0.5), event); leave them out with subset=; or use "
            "CoxPH or PiecewiseExpPoisson, which keep them."
        )
    if not np.any(data.stop > 0) and data.upper is None:
        raise DataError("Every time is 0, so there is no time at risk.")


def _rough_times(data: SurvivalData) -> Array:
    """Return each row's time, or the middle of the interval in which its event fell."""
    if data.upper is None:
        return data.stop
    return np.where(np.isfinite(data.upper), (data.stop + data.upper) / 2, data.stop)


def _log_time_moments(data: SurvivalData) -> tuple[float, float]:
    """Return the mean and the standard deviation of the logs of the positive event times."""
    times = _rough_times(data)[data.failed]
    logs = np.log(times[times > 0]) if times.any() else np.zeros(1)
    return float(logs.mean()), float(logs.std()) if np.ptp(logs) > 1e-9 else 1.0


def _spanned_constant(X: Matrix) -> Array | None:
    """Return the ``a`` for which ``X a = 1`` in every row, as the levels of ``0 + g`` have; or else None."""
    ones, origin = np.ones(len(X)), np.zeros(X.shape[1])
    gram, totals = weighted_gram(X, origin, ones), sums_by(np.zeros(len(X), dtype=np.intp), 1, ones, X, origin)[0, 1:]
    a = invert_positive(gram, independent_columns(gram)) @ totals
    return a if np.allclose(X @ a, 1, rtol=0, atol=1e-7) else None
