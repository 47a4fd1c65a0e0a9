"""The kinds of covariance, for any model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import pandas as pd

from survformula._errors import DataError, choose, reject_unknown, warn
from survformula._typing import Array, ColumnLike, Option, Seed
from survformula.numerics.pooling import Cells

from . import resampling, survey_covariance
from .covariance import Covariance, check_reps
from .fitted import Fitted
from .replicates import Replicates, acceleration
from .survey import RaoWu, Supplied, replicate_plan
from .survey_covariance import REPLICATE
from .units import Units

_KEYWORDS = {
    "nonrobust": (),
    "robust": ("groups", "use_correction"),
    "bootstrap": ("reps", "seed", "n_jobs", "progress", "groups"),
    "jackknife": ("n_jobs", "progress", "groups"),
    REPLICATE: ("n_jobs", "progress"),
}
KINDS = tuple(_KEYWORDS)
_SPELLINGS = {
    **{kind: kind for kind in KINDS},
    "HC0": "robust",
    "cluster": "robust",
    "linearised": "robust",
    "linearized": "robust",
}


@dataclass(frozen=True)
class Request:
    """A covariance that the user asked for, checked before any fitting is done."""

    kind: str
    units: Units
    keywords: dict[str, Option]
    has_groups: bool

    @classmethod
    def read(
        cls,
        cov_type: str | None,
        cov_kwds: Mapping[str, Option] | None,
        default: str,
        units_of: Callable[[ColumnLike], Units],
    ) -> "Request":
        """Check the type and its keywords. ``units_of`` gives the units of ``groups=``, or for None the model's own."""
        keywords = dict(cov_kwds or {})
        if cov_type is None:
            cov_type = "robust" if "groups" in keywords else default
        kind = _SPELLINGS[choose("cov_type", cov_type, _SPELLINGS)]
        reject_unknown(keywords, _KEYWORDS[kind], f"cov_type={kind!r}")
        check_reps(keywords.get("reps", 2))
        own = units_of(None)
        survey_covariance.check_request(kind, keywords, own.sampling)
        groups = keywords.pop("groups", None)
        units = own if groups is None else groups if isinstance(groups, Units) else units_of(groups)
        if cov_type == "cluster" and units.are_rows:
            raise DataError("cov_type='cluster' needs cluster(id) in the formula, or cov_kwds={'groups': 'id'}.")
        return cls(kind, units, keywords, groups is not None)

    def covariance(self, fit: Fitted) -> Covariance:
        """Compute the covariance of a fit."""
        if self.kind == "nonrobust":
            return model_based(fit)
        cautions = self._cautions(fit)
        joint = _METHODS[self.kind](fit, self.units, **self.keywords)
        own = len(fit.names)
        keywords: dict[str, Option] = {name: value for name, value in self.keywords.items() if np.isscalar(value)}
        if self.has_groups:
            keywords["groups"] = self.units
        covariance = replace(
            joint,
            matrix=joint.matrix[:own, :own].copy(),
            auxiliary=joint.matrix[own:, own:].copy() if len(joint.matrix) > own else None,
            n_clusters=self.units.number if self.units.noun == "cluster" else None,
            notes=cautions + joint.notes,
            units=self.units,
            keywords=keywords,
        )
        return covariance if self.units.sampling is None else survey_covariance.described(covariance, fit, self.units)

    def _cautions(self, fit: Fitted) -> list[str]:
        """Say if the units are few, or may be parts of subjects."""
        notes = self.units.cautions(int(fit.estimate.estimable.sum()))
        if fit.has_start_stop_rows:
            notes += self.units.split_subjects(self.kind, fit.has_sampling_weights)
        return notes


def _described(kind: str, units: Units) -> str:
    return kind if units.are_rows else f"{kind}, by {units.noun}"


def model_based(fit: Fitted) -> Covariance:
    """Return the inverse information."""
    notes = ["Model-based errors ignore the sampling weights, and any design."] if fit.has_sampling_weights else []
    return Covariance("nonrobust", fit.estimate.covariance.copy(), notes=notes, auxiliary=fit.auxiliary_covariance)


def sandwich(fit: Fitted, units: Units, use_correction: bool = False) -> Covariance:
    """Return the sum of squares of each unit's influence; on request times ``G / (G - 1)``, for ``G`` units."""
    description = _described("robust", units)
    if use_correction:
        units = replace(units, correction=units.number / (units.number - 1))
        description += ", G/(G-1)"
    matrix, on_curves = units.variance(fit.influence_anywhere()), fit.curve_influence()
    curves = None if on_curves is None else units.variance(on_curves)
    return Covariance("robust", (matrix + matrix.T) / 2, description, curves=curves)


def bootstrap(
    fit: Fitted, units: Units, reps: int = 1000, seed: Seed = None, n_jobs: int = -1, progress: bool | None = None
) -> Covariance:
    """Draw the units with replacement, and refit."""
    drawn_seed = np.random.default_rng(seed).integers(10**9)
    own_seed = int(seed if isinstance(seed, Integral) else drawn_seed)
    plan = None if units.sampling is None else RaoWu.of(units.sampling, own_seed, reps)
    job = resampling.Job(fit.refitter(), units, fit.frequencies, own_seed, plan)
    values, moments = resampling.run(job, reps, n_jobs, progress)
    blocks = fit.influence().totals_in_blocks(units.codes, units.multipliers)
    skew = np.concatenate([acceleration(totals, units.counts[: len(totals)]) for totals in blocks])
    replicates = Replicates(
        values, np.ones(reps), pd.RangeIndex(reps, name="replicate"), skew, None if plan is None else plan.scales
    )
    covariance = _of_replicates("bootstrap", fit, units, replicates, moments)
    origin = f"The errors are from {reps:,} bootstrap samples of {units.noun}s (seed {job.seed})."
    return replace(covariance, notes=[origin, *covariance.notes])


def jackknife(fit: Fitted, units: Units, n_jobs: int = -1, progress: bool | None = None) -> Covariance:
    """Leave out each unit in turn, and refit. Equal units need one refit."""
    if units.sampling is not None:
        return of_design(fit, units, n_jobs, progress)
    kinds = _equal_units(fit, units)
    job = resampling.Job(fit.refitter(), units, fit.frequencies, None, kinds=kinds)
    values, moments = resampling.run(job, kinds.number, n_jobs, progress)
    replicates = Replicates(
        values[kinds.of_row], units.counts, pd.Index(units.labels, tupleize_cols=False).to_flat_index()
    )
    return _of_replicates("jackknife", fit, units, replicates, moments)


def _equal_units(fit: Fitted, units: Units) -> Cells:
    """Units are equal if they hold equal rows, which a sum of 128 random bits for each kind of row tells."""
    n_units = len(units.counts)
    if (kind_of_row := fit.equal_rows()) is None:
        return Cells(np.arange(n_units), np.arange(n_units))
    if units.codes is None:
        return Cells.of(n_units, kind_of_row)
    bits = np.random.default_rng(0).integers(2**64, size=(kind_of_row.max() + 1, 2), dtype=np.uint64)
    sums = np.zeros((n_units, 2), dtype=np.uint64)
    np.add.at(sums, units.codes, bits[kind_of_row])
    return Cells.of(n_units, sums)


def of_design(fit: Fitted, units: Units, n_jobs: int = -1, progress: bool | None = None) -> Covariance:
    """Refit under a survey's own replicate weights or, if it has none, those of its jackknife."""
    assert units.sampling is not None
    plan = replicate_plan(units.sampling)
    n = len(plan.scales)
    values, moments = resampling.run(
        resampling.Job(fit.refitter(), units, fit.frequencies, None, plan), n, n_jobs, progress
    )
    replicates = Replicates(values, np.ones(n), pd.RangeIndex(n, name="replicate"), scales=plan.scales)
    return _of_replicates(REPLICATE if isinstance(plan, Supplied) else "jackknife", fit, units, replicates, moments)


def _of_replicates(
    kind: str, fit: Fitted, units: Units, replicates: Replicates, moments: resampling.Moments | None
) -> Covariance:
    """Return the covariance of the own and auxiliary parameters together, and keep the replicates of the own ones."""
    estimable, own = fit.estimate.estimable, len(fit.names)
    matrix = replicates.covariance()
    unused = np.flatnonzero(~estimable)
    if len(matrix) > own:  # the auxiliary parameters begin as the own ones do
        unused = np.append(unused, own + unused)
    matrix[unused] = 0
    matrix[:, unused] = 0
    is_unbounded = np.delete(replicates.is_unbounded, unused).any()
    skew = None if replicates.acceleration is None else replicates.acceleration[:own]
    replicates = replace(replicates, values=replicates.values[:, :own], acceleration=skew)
    notes = [warn(note) for note in replicates.problems(fit.names, estimable, fit.replicate_remedy)]
    curves = None if moments is None else replicates.curve_covariance(moments)
    if is_unbounded:  # predictions depend on every parameter, and so would all be lost
        curves = _with_robust_predictions(matrix, fit, units)
    share_short = 1 - moments.n[len(moments.n) // 2] / replicates.weights.sum() if moments and len(moments.n) > 1 else 0
    if short := round(share_short * replicates.copies.sum()):
        notes.append(f"{short:,.0f} replicates lack curves at mid follow-up. The error at a time rests on those there.")
    return Covariance(kind, matrix, _described(kind, units), notes=notes, replicates=replicates, curves=curves)


def _with_robust_predictions(matrix: Array, fit: Fitted, units: Units) -> Array | None:
    """Put the sandwich in the auxiliary parameters' part of a covariance, and return that of any curves."""
    own, robust = len(fit.names), sandwich(fit, units)
    matrix[own:, own:] = robust.matrix[own:, own:]
    return robust.curves


_METHODS: dict[str, Callable[..., Covariance]] = {
    "robust": sandwich,
    "bootstrap": bootstrap,
    "jackknife": jackknife,
    REPLICATE: of_design,
}
