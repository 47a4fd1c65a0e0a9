"""The record of a regression fit, from version 1 to version 2.

Version 1 held the likelihood of the sampling weights as they were given, and version 2 holds that of weights of mean 1.
Version 1 also took a Cox baseline's variance, and the limits of a frailty's variance, from the model whatever the
covariance was. A file with rows has those computed again. One without keeps them, and says what they ignore.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy import linalg

from survformula._typing import Array, UserObject
from survformula.storage.records import Record

_PARTIAL_LIKELIHOODS = ("cox", "cox_frailty", "multiple_events", "multi_state", "fine_gray")
REGRESSIONS = (*_PARTIAL_LIKELIHOODS, "parametric", "periods", "additive")
_ESTIMATES = ("estimate", "estimate_with_log_theta", "inner_estimate")
_LOG_LIKELIHOODS = (
    *("log_likelihood", "log_likelihood_at_zero", "log_likelihood_without_frailty"),
    *("null_log_likelihood", "log_likelihoods_without_a_level", "saturated_log_likelihood"),
)
_PROPORTIONAL_TO_WEIGHTS = ("score_statistic", "score_statistic_at_zero", "sum_of_log_event_times")
_MOST_DIRECTIONS = 64


def migrate(fit: Record) -> None:
    """Rewrite a record in place. The reader checks every field afterwards."""
    facts = _inner(fit, "inputs", "facts")
    facts["weighted_events"] = _weighted_events(fit)
    if (survey := cast(dict[str, int] | None, facts["survey"])) is not None:  # the fit keeps those of the whole design
        survey["degrees_of_freedom"] = (
            survey["replicates"] - 1 if survey["replicates"] else survey["psus"] - survey["strata"]
        )
    if fit["family"] != "additive" and facts["mean_weight"] != 1:
        _rescale_likelihood(fit, cast(float, facts["mean_weight"]), cast(float, facts["weighted_events"]))
    summaries = _inner(fit, "summaries")
    _inner(fit, "covariance")["untestable"] = None
    if fit["family"] == "parametric":
        fit["spanned_constant"] = None
    if fit["family"] == "additive":
        fit["directions_without_events"] = np.empty((len(cast(Array, fit["column_order"])), 0))
    if fit["family"] in _PARTIAL_LIKELIHOODS:
        summaries["baseline_covariance"] = _baseline_covariance(fit)
    if fit["family"] in (*_PARTIAL_LIKELIHOODS, "additive"):
        summaries["covariance_between_times"] = None
    if "theta_limits" in summaries or "variance_limits" in summaries:
        _migrate_variance_limits(fit)
    fit["version"] = 2


def _inner(record: Record, *names: str) -> Record:
    """Return the record that lies under some names, one within the other."""
    for name in names:
        record = cast(Record, record[name])
    return record


def _weighted_events(fit: Record) -> float:
    """Without the rows, the number of events stands in. It cancels from every log-likelihood that is reported."""
    facts, rows = _inner(fit, "inputs", "facts"), cast(dict[str, Array] | None, _inner(fit, "inputs")["rows"])
    if rows is None or rows["sampling_weight"] is None:
        return float(cast(int, facts["events"]))
    counts = 1 if rows["frequency_weight"] is None else rows["frequency_weight"]
    return float(np.sum(counts * rows["sampling_weight"] * rows["event"])) / cast(float, facts["mean_weight"])


def _rescale_likelihood(fit: Record, mean_weight: float, weighted_events: float) -> None:
    """Divide the weights by their mean. In a partial likelihood they are in each risk set's sum too."""
    shift = float(np.log(mean_weight)) * weighted_events if fit["family"] in _PARTIAL_LIKELIHOODS else 0.0
    for record in (fit, _inner(fit, "summaries"), *(_inner(fit, name) for name in _ESTIMATES if name in fit)):
        _change(record, _LOG_LIKELIHOODS, lambda loglik: loglik / mean_weight + shift)
        _change(record, _PROPORTIONAL_TO_WEIGHTS, lambda value: value / mean_weight)
        _change(record, ("model_covariance",), lambda covariance: covariance * mean_weight)


def _change(record: Record, names: tuple[str, ...], change: Callable[[UserObject], UserObject]) -> None:
    """Change each named field that a record has, unless the field is null."""
    record.update({name: change(record[name]) for name in names if record.get(name) is not None})


def _has_rows(fit: Record) -> bool:
    return _inner(fit, "inputs")["rows"] is not None


def _baseline_covariance(fit: Record) -> Record | None:
    """Take the covariance out of a Cox baseline, or return None where the rows can give a better one."""
    summaries, covariance = _inner(fit, "summaries"), _inner(fit, "covariance")
    if (baseline := cast(dict[str, Array] | None, summaries["baseline"])) is None:
        return None
    with_coefficients, caveat = baseline.pop("covariance_with_coefficients"), _shared_directions(fit, baseline)
    if with_coefficients is None and covariance["kind"] != "nonrobust":
        caveat = (
            "This file's limits are likely too narrow: they take the baseline's variance from the model, and so ignore "
            "any clusters and weights there. Fit the model again."
        )
    if caveat and _has_rows(fit):
        summaries["baseline"] = None
        return None
    parameters = cast(Array, covariance["matrix" if covariance["auxiliary_matrix"] is None else "auxiliary_matrix"])
    n_directions = max(baseline["negative_gradient"].shape[1] - len(parameters), 0)  # each has a variance of 1
    return {
        "parameters": linalg.block_diag(parameters, np.eye(n_directions)),
        "variance": baseline["variance"][:, None, None],
        "with_parameters": None if with_coefficients is None else with_coefficients[:, None, :],
        "independent_increments": with_coefficients is None,
        "caveat": caveat,
    }


def _shared_directions(fit: Record, baseline: dict[str, Array]) -> str | None:
    """Say whether many strata share the directions among one level of frailties, as they did in format 1."""
    if fit["family"] != "cox_frailty" or _inner(fit, "inputs", "encoding")["frailty_subgroups"]:
        return None
    n_directions = baseline["negative_gradient"].shape[1] - len(baseline["coefficients"]) - 1
    n_groups, n_strata = len(cast(Array, fit["log_frailties"])), len(np.unique(baseline["stratum"]))
    if n_directions == _MOST_DIRECTIONS < min(n_groups, n_strata):
        return "This file's limits are too narrow: with so many strata they miss some frailty error. Fit it again."
    return None


def _migrate_variance_limits(fit: Record) -> None:
    """Give the variances design effects of 1, unless the rows can give the true ones."""
    summaries, covariance, inputs = (_inner(fit, name) for name in ("summaries", "covariance", "inputs"))
    facts, notes = _inner(inputs, "facts"), cast(list[str], covariance["notes"])
    is_dependent = covariance["kind"] != "nonrobust" and (covariance["clusters"] or facts["sampling_weights"])
    n_levels = 1 + len(cast(list[Record], _inner(inputs, "encoding")["frailty_subgroups"]))
    summaries["variance_design_effects"] = None if is_dependent and _has_rows(fit) else np.ones(n_levels)
    if is_dependent and _has_rows(fit):
        summaries["theta_limits" if "theta_limits" in summaries else "variance_limits"] = None
    elif is_dependent and facts["survey"] is None:
        notes.append("In this file the limits and tests of variances ignore clusters and weights. Fit the model again.")
    if fit["family"] == "cox_frailty" and fit["frailty_law"] == "lognormal" and covariance["kind"] == "robust":
        notes.append("In this file the standard error of a variance is model-based. Fit the model again.")
