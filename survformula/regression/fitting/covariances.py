"""Which covariance a regression gets, and which it cannot have."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from survformula._errors import DataError, FormulaError, UndefinedError, warn
from survformula._typing import Option, Seed
from survformula.inference.covariance import Covariance
from survformula.inference.requests import Request
from survformula.inference.survey_covariance import REPLICATE
from survformula.numerics.linalg import varies_within

from .fit import Fit
from .lone_levels import in_one_unit
from .specification import Specification


def default_cov_type(spec: Specification) -> str:
    """Return the covariance of a fit that asks for none."""
    facts = spec.inputs.facts
    if facts.design is not None and facts.design.n_replicates:
        return REPLICATE
    if not spec.has_model_variance:
        return "jackknife" if spec.without_influence else "robust"
    return "robust" if facts.n_clusters or facts.has_sampling_weights else "nonrobust"


def covariance_request(spec: Specification, cov_type: str | None, cov_kwds: Mapping[str, Option] | None) -> Request:
    """Read the covariance that a user asks of a model, and refuse one that is not defined for it."""
    inputs = spec.inputs
    request = Request.read(cov_type, cov_kwds, default_cov_type(spec), inputs.units)
    if inputs.partitions and request.kind not in ("nonrobust", "robust"):
        raise DataError(
            f"cov_type={request.kind!r} cannot be used with a Dask DataFrame. Use 'robust', or fit data.compute()."
        )
    if request.kind == "robust" and (option := spec.without_influence):
        raise FormulaError(
            f"The robust covariance, which cluster() asks for too, is not defined for {option}. "
            "Use cov_type='jackknife', 'bootstrap' or 'nonrobust', or ties='efron' or 'breslow'."
        )
    if request.kind != "nonrobust" and not inputs.partitions and _splits_a_group(request, spec):
        term = inputs.encoding.names_of("frailty")[0]
        raise DataError(f"Each group of {term} must lie within one cluster. Cluster on a larger unit.")
    return request


def _splits_a_group(request: Request, spec: Specification) -> bool:
    """Say whether a frailty's group lies in several clusters. A design's groups were checked when it was read."""
    units, group = request.units, spec.inputs.rows.group
    return (
        units.sampling is None and group is not None and units.codes is not None and varies_within(units.codes, group)
    )


def covariance_of(fit: Fit, request: Request) -> Covariance:
    """Compute the covariance of a fit, and withhold the variances that a rare level leaves far too small."""
    covariance, inputs = request.covariance(fit), fit.spec.inputs
    unknown = np.where(fit.has_no_variance, np.nan, 0.0)
    if fit.has_no_variance.any():
        covariance = replace(covariance, matrix=covariance.matrix + unknown + unknown[:, None])
    if request.kind == "robust" and not inputs.partitions:
        untestable, notes = in_one_unit(fit.spec, request.units)
        covariance = replace(covariance, untestable=untestable, notes=covariance.notes + notes)
    if request.has_groups and (chosen := [each.term.name for each in inputs.penalised_terms if each.is_chosen_by_aic]):
        ignored = f"The choice of {chosen[0]} by AIC ignores groups=. Put cluster() in the formula, or give it a df."
        covariance = replace(covariance, notes=[*covariance.notes, warn(ignored)])
    return covariance


def stability_keywords(
    spec: Specification, reps: int, seed: Seed, given: dict[str, Option]
) -> dict[str, dict[str, Option]]:
    """Return the keywords of each kind of covariance that ``stability()`` compares."""
    if default_cov_type(spec) == REPLICATE:
        raise UndefinedError("stability() resamples PSUs, which a design with replicate weights does not name.")
    groups = {name: each for name, each in given.items() if name == "groups"}
    robust = {} if spec.without_influence else {"robust": groups}
    return {"nonrobust": {}, **robust, "bootstrap": {"reps": reps, "seed": seed, **given}, "jackknife": given}
