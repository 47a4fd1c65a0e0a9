"""The fields that the records of parametric, piecewise and discrete-time fits share."""

from collections.abc import Callable
from dataclasses import replace

from survformula._typing import Array
from survformula.numerics.newton import Estimate
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.frailty.laws import LAWS
from survformula.regression.frailty.quadrature import NODES
from survformula.regression.saving.records import (
    ESTIMATE,
    FIT,
    check_size_of,
)
from survformula.storage.layouts import INTEGER, NUMBER, Inconsistent, choice, flags, floats

from .fit import HazardFit, Spec
from .fitting import make_fit
from .frailty_fit import HazardFrailtyFit

FIELDS = {
    **FIT,
    "baseline_columns": flags("design columns").of("spec.is_baseline"),
    "column_reach": floats("row columns").of("spec.column_reach"),
    "frailty_law": choice(LAWS).or_null.of("spec.law"),
    "quadrature_nodes": INTEGER.or_null.of(lambda fit: fit.spec.n_nodes if fit.spec.is_nested else None, "n_nodes"),
    "inner_estimate": ESTIMATE.inner.of("inner"),
    "log_likelihood_without_frailty": NUMBER.or_null.of(
        lambda fit: fit.loglik_without_frailty if isinstance(fit, HazardFrailtyFit) else None, "without_frailty"
    ),
}


def hazard_fit(
    specification: Callable[..., Spec], inputs: Inputs, law: str | None, is_baseline: Array, column_reach: Array,
    n_nodes: int | None, estimate: Estimate, inner: Estimate, without_frailty: float | None, notes: list[str],
) -> HazardFit[Spec]:  # fmt: skip
    """Build a fit from the shared `FIELDS`. ``specification`` adds the family's own to a specification's first four."""
    spec = specification(inputs, law, is_baseline, column_reach)
    if (without_frailty is None) != (law is None):
        raise Inconsistent("log_likelihood_without_frailty", "must be given if and only if frailty_law is")
    if n_nodes not in (NODES[:-1] if spec.is_nested else [None]):
        raise Inconsistent("quadrature_nodes", f"must be one of {NODES[:-1]} for nested effects, and otherwise null")
    check_size_of("inner_estimate", inner, len(spec.names))
    return make_fit(replace(spec, n_nodes=n_nodes or spec.n_nodes), estimate, inner, without_frailty, notes)
