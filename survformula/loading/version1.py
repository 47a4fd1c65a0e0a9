"""The record of a regression fit, from version 1 to version 2.

Version 1 held the likelihood of the sampling weights as they were given, and version 2 holds that of weights of mean 1.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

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


def migrate(fit: Record) -> None:
    """Rewrite a record in place. The reader checks every field afterwards."""
    facts = _inner(fit, "inputs", "facts")
    facts["weighted_events"] = _weighted_events(fit)
    if fit["family"] != "additive" and facts["mean_weight"] != 1:
        _rescale_likelihood(fit, cast(float, facts["mean_weight"]), cast(float, facts["weighted_events"]))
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
    """Change those of some fields that a record has, and that are not null."""
    record.update({name: change(record[name]) for name in names if record.get(name) is not None})
