"""Regression fits, from format 1 to version 1 of each family's record."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from survformula._typing import UserObject
from survformula.storage.records import Record
from survformula.storage.values import write_value

from . import formulas
from .decoding import Old

_OWN_ATTRIBUTES = {"model", "nobs", "n_events", "df_model", "df_resid", "converged", "cov_type", "scale", "k_constant"}
_FIRST_NOTE_ON_SELECTION = "The terms were chosen stepwise"
_STATA_WEIGHTS = ("unit", "at_risk", "km", "km_se")


def regression(results: Old) -> Record:
    """Migrate the results of any regression."""
    model, estimate, covariance = results["model"], results["_estimate"], results["_covariance"]
    family = _FAMILIES[model.tag](model, estimate, results["_kept"])
    concordance = _kept(results["_kept"], "_concordance", lambda pair: {"estimate": pair[0], "se": pair[1]})
    notes = covariance["notes"]
    n_own = next((k for k, note in enumerate(notes) if note.startswith(_FIRST_NOTE_ON_SELECTION)), len(notes))
    steps = results.get("steps") if n_own < len(notes) else None
    own = _OWN_ATTRIBUTES if steps is None else {*_OWN_ATTRIBUTES, "steps"}
    added = {name: each for name, each in results.attributes.items() if name[0] != "_" and name not in own}
    return {
        **family.fields,
        "version": 1,
        "inputs": _inputs(model),
        "estimate": _estimate(estimate),
        "notes": estimate["extra"].get("notes", []),
        "covariance": _covariance(covariance, notes[:n_own]),
        "summaries": {"concordance": concordance, **family.summaries},
        "selection": None if steps is None else {"steps": write_value(steps), "notes": notes[n_own:]},
        "user_attributes": write_value(added),
    }


def _inputs(model: Old) -> Record:
    data, _, frame = model["_sample"] or (None, None, None)
    return {
        "formula": model["formula"],
        "encoding": formulas.encoding(model["_encoding"]),
        "facts": formulas.facts(model["_facts"]),
        "penalty_strengths": np.empty(0),
        "rows": data and formulas.rows(data),
        "frame": frame and formulas.frame(frame),
    }


def _estimate(old: Old) -> Record:
    return {
        "parameters": old["params"],
        "model_covariance": old["covariance"],
        "log_likelihood": old["loglik"],
        "estimable": old["estimable"],
        "divergence": old["infinite"],
        "converged": old["converged"],
        "iterations": old["iterations"],
        "score_statistic": old["score_statistic"],
    }


def _covariance(old: Old, notes: list[str]) -> Record:
    units, replicates, keywords = old["units"], old["replicates"], old["keywords"]
    return {
        "kind": old["kind"],
        "description": old["description"],
        "matrix": old["matrix"],
        "auxiliary_matrix": old["auxiliary"],
        "curve_matrices": old["curves"],
        "clusters": old["n_clusters"],
        "degrees_of_freedom": None,
        "design_effects": None,
        "units": units and _units(units),
        "units_from_groups": "groups" in keywords,
        "keywords": write_value({name: value for name, value in keywords.items() if name != "groups"}),
        "replicates": replicates and _replicates(replicates),
        "notes": notes,
    }


def _units(old: Old) -> Record:
    if old["codes"] is None:
        return {"kind": "row"}
    return {"kind": old["noun"], "unit_of_row": old["codes"], "labels": write_value(old["labels"])}


def _replicates(old: Old) -> Record:
    labels = write_value(old["labels"])
    return {
        "estimates": old["values"],
        "copies": old["copies"],
        "labels": labels,
        "scales": None,
        "acceleration": old["acceleration"],
    }


class _Migrated(NamedTuple):
    """A family's own fields, and its own summaries. One that was never computed is null, as in format 2."""

    fields: Record
    summaries: Record


Kept = dict[str, UserObject]  # the old summaries, under the names of the methods that computed them


def _kept(kept: Kept, name: str, migrate: Callable[[UserObject], object]) -> object:
    return migrate(kept[name]) if name in kept else None


def _likelihood_summaries(kept: Kept) -> Record:
    return {"fingerprint": kept.get("_fingerprint"), "null_log_likelihood": kept.get("_null_loglik")}


def _frailty_summaries(kept: Kept) -> Record:
    totals = ("events", "cumulative_hazard", "frailty")
    return {
        "theta_limits": _kept(kept, "_usual_theta_limits", lambda pair: {"lower": pair[0], "upper": pair[1]}),
        "group_totals": _kept(kept, "_shared_groups", lambda rows: dict(zip(totals, rows, strict=True))),
    }


# Cox models


def _cox_summaries(kept: Kept) -> Record:
    own = {"baseline": _kept(kept, "_predictor", _baseline), "robust_score_statistic": None}
    return _likelihood_summaries(kept) | own


def _baseline(old: Old) -> Record:
    return {
        "time": old["slots"]["time"],
        "stratum": old["slots"]["stratum"],
        "cumulative_hazard": old["cumhaz"],
        "variance": old["variance"],
        "covariance_with_coefficients": None,
        "negative_gradient": old["gradient"],
        "covariate_center": old["center"],
        "coefficients": old["beta"],
        "offset_center": old["offset"],
    }


def _cox(model: Old, estimate: Old, kept: Kept) -> _Migrated:
    fields = {
        "family": "cox",
        "ties": model["ties"],
        "firth": model["firth"],
        "log_likelihood_at_zero": estimate["extra"]["llnull"],
        "score_statistic_at_zero": estimate["extra"]["score"],
    }
    return _Migrated(fields, _cox_summaries(kept))


def _multiple_events(model: Old, estimate: Old, kept: Kept) -> _Migrated:
    scheme: Record = {"name": "recurrent"}
    if model.tag == "MarginalWLW":
        scheme = {"name": "marginal", "complete": model["complete"]}
    elif model.tag == "ConditionalPWP":
        scheme = {"name": "conditional", "timescale": model["timescale"]}
    cox = _cox(model, estimate, kept)
    fields = {
        **cox.fields,
        "family": "multiple_events",
        "scheme": scheme,
        "effects": model.get("effects", "common"),
        "id_column": model["_id"],
        "subject": formulas.expression(model["_subject"]),
        "subjects": model["_n_subjects"],
        "event_type_term": model.get("_type_term"),
        "event_number_column": model.get("_number_column"),
    }
    return _Migrated(fields, cox.summaries)


def _cox_frailty(model: Old, estimate: Old, kept: Kept) -> _Migrated:
    extra = estimate["extra"]
    at_zero_variance = np.zeros(len(model["_encoding"]["group_levels"]))
    fields = {
        "family": "cox_frailty",
        "ties": model["ties"],
        "frailty_law": model["_law"],
        "estimate_with_log_theta": _estimate(extra["inner"]),
        "log_likelihood_without_frailty": extra["without_frailty"],
        "log_frailties": extra.get("log_frailties", at_zero_variance),
    }
    own = {"population_scale": kept.get("_population_scale")}
    return _Migrated(fields, _cox_summaries(kept) | _frailty_summaries(kept) | own)


# Models with a full likelihood


def _hazards(model: Old, estimate: Old, kept: Kept) -> _Migrated:
    fields = {
        "baseline_columns": model["_is_baseline"],
        "column_reach": model["_column_reach"],
        "covariate_center": model["_family"]["center"],
        "frailty_law": model["_law"],
        "quadrature_nodes": None,
        "inner_estimate": _estimate(estimate["extra"]["inner"]),
        "log_likelihood_without_frailty": estimate["extra"].get("without_frailty"),
    }
    summaries = {**_likelihood_summaries(kept), "last_time": kept.get("_last_time")}
    return _Migrated(fields, summaries | _frailty_summaries(kept) if model["_law"] else summaries)


def _parametric(model: Old, estimate: Old, kept: Kept) -> _Migrated:
    family, shared = model["_family"], _hazards(model, estimate, kept)
    fields = {
        "family": "parametric",
        "form": "proportional" if family["proportional"] else "accelerated",
        "distribution": family["name"],
        "time_unit": family["unit"],
        "held_scale": None,
    }
    return _Migrated(
        shared.fields | fields, shared.summaries | {"sum_of_log_event_times": kept.get("_sum_of_log_times")}
    )


def _periods(model: Old, estimate: Old, kept: Kept) -> _Migrated:
    family, table, shared = model["_family"], model.get("_tabulation"), _hazards(model, estimate, kept)
    fields = {
        "family": "periods",
        "link": family["link"],
        "edges": family["edges"],
        "closed_on_right": True,
        "row_column_of_parameter": family["column"],
        "period_contrast": family["contrast"],
        "columns_varying_by_period": family["n_varying"],
        "interval_term": model["_interval"],
        "partial": "drop",
        "partial_trials": 0.0,
        "table": table and _table(table),
    }
    summaries = {"periods_at_risk": _kept(kept, "_predictor", lambda curves: curves["observed"])}
    if family["link"] == "log":
        summaries["saturated_log_likelihood"] = kept.get("_saturated_loglik")
    return _Migrated(shared.fields | fields, shared.summaries | summaries)


def _table(old: Old) -> Record:
    """A table whose last cell had no end was given one with ``pmin``, in the response that was written for it."""
    return {"deaths": old["deaths"], "exposure": old["exposure"], "open_ended": "pmin(" in old["formula"].split("~")[0]}


# Additive models


def _additive(model: Old, estimate: Old, kept: Kept) -> _Migrated:
    columns = model["_columns"]
    fields = {
        "family": "additive",
        "fixed_terms": "proportional" if columns["multiplies"] else "constant",
        "max_time": model["max_time"],
        "column_order": columns["order"],
        "only_stratum": columns["home"],
        "shifts": columns["shifts"],
        "fixed_center": columns["center"],
    }
    tests = {"aalen": kept.get("_default_test"), **dict.fromkeys(_STATA_WEIGHTS)}
    tests |= dict(zip(_STATA_WEIGHTS, kept.get("_stata_tests", ()), strict=False))
    summaries = {
        "curves": _kept(kept, "_predictor", _additive_curves),
        "cumulative_coefficients": _kept(kept, "_curve_table", _cumulative_table),
        **{
            f"test_{name}": None if test is None else {"statistic": test[0], "se": test[1]}
            for name, test in tests.items()
        },
    }
    return _Migrated(fields, summaries)


def _additive_curves(old: Old) -> Record:
    return {
        "time": old["times"],
        "running_sums": old["values"],
        "constant_terms_clock": old["clock"],
        "slopes": old["drift"],
        "fixed_coefficients": old["theta"],
        "offset_center": old["offset"],
        "horizon": old["horizon"],
        "covariance": old["covariance"],
    }


def _cumulative_table(old: dict[str, UserObject]) -> Record:
    same = {name: old[name] for name in ("time", "estimate", "se", "increment_variance")}
    return {"origin": float(old["origin"]), **same, "at_risk": old["n_risk"], "events": old["n_event"]}


_FAMILIES: dict[str, Callable[[Old, Old, Kept], _Migrated]] = {
    "CoxPH": _cox,
    "CoxFrailty": _cox_frailty,
    **dict.fromkeys(("AndersenGill", "ConditionalPWP", "MarginalWLW"), _multiple_events),
    **dict.fromkeys(("AFT", "ParametricPH"), _parametric),
    **dict.fromkeys(("DiscreteTime", "PiecewiseExpPoisson", "Tabulated"), _periods),
    **dict.fromkeys(("AalenAdditive", "CoxAalen"), _additive),
}
