"""What a formula learned, and the rows, from format 1 to the records of format 2."""

import re

import numpy as np
import pandas as pd

from survformula._typing import UserObject
from survformula.storage.records import Record
from survformula.storage.values import column_values, write_value

from .decoding import Old

_STRING_OR_COLUMN = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|\b_column(\d+)\b""")


def encoding(old: Old) -> Record:
    """Migrate an ``Encoding``."""
    scope, row_design = old["scope"], old["row_design"]
    return {
        "response_label": old["response_name"],
        **_expressions(old),
        "event_code": old["event_code"],
        "special_terms": [{"name": name, "kind": kind} for name, kind in old["specials"].items()],
        "callers_names": {
            "objects": [{"name": name, "value": write_value(value)} for name, value in scope["objects"].items()],
            "modules": [{"name": name, "module": module} for name, module in scope["modules"].items()],
        },
        "design": _design(old["design"]),
        "row_design": row_design and _design(row_design),
        "strata": write_value(old["strata_levels"]),
        "frailty_groups": write_value(old["group_levels"]),
        "frailty_subgroups": [],
        "clusters": write_value(old["cluster_levels"]),
        "variable_labels": [],
        "weight_columns": [],
    }


def _expressions(old: Old) -> Record:
    return {
        "response": [{"role": role, **expression(each)} for role, each in old["response"].items()],
        "variables": [{"name": name, **expression(each)} for name, each in old["expressions"].items()],
    }


def expression(old: Old) -> Record:
    """Migrate an ``Expression``.

    Format 1 kept the Python that a term was turned into, and not the term. With its columns named again, that is a
    term too, and under that format's rules it gives the columns that were fitted.
    """
    source, columns = old["source"], old["columns"]
    text = _STRING_OR_COLUMN.sub(lambda found: found[1] or _quoted(columns[int(found[2])]), source)
    learned = [
        {"call": call, "name": name, "value": write_value(value)}
        for call, state in old["learned"].items()
        for name, value in _learned(state, source).items()
    ]
    return {
        "label": old["name"],
        "text": None if source == "_column0" else text,
        "columns": columns,
        "learned": learned,
        "row_by_row": old["row_by_row"],
        "column_types": write_value({}),
        "rules": "format 1",
    }


def _quoted(column: str) -> str:
    return f"Q({column!r})" if "`" in column else f"`{column}`"


def _learned(state: dict[str, UserObject], source: str) -> dict[str, UserObject]:
    """Put what one call learned in our own words, where format 1 held patsy's or formulaic's attributes."""
    if "_cyclic" in state:  # cr and cc
        return {"knots": state["_all_knots"], "constraints": state["_constraints"]}
    if "_degree" in state:  # patsy's bs
        return {"knots": state["_all_knots"]}
    if set(state) == {"_constraints"}:  # te
        return {"constraints": state["_constraints"]}
    if set(state) == {"_sum", "_count"}:  # patsy's center
        return {"mean": np.asarray(state["_sum"] / state["_count"], dtype=float)}
    if "current_M2" in state:  # patsy's standardize
        ddof = int(found[1]) if (found := re.search(r"ddof = (\d+)", source)) else 0
        sd = np.sqrt(state["current_M2"] / (state["current_n"] - ddof))
        return {"mean": np.asarray(state["current_mean"], dtype=float), "sd": np.asarray(sd, dtype=float)}
    if "recurrence" in state:  # poly, which learns nothing if it is raw
        parts = {"alpha": "means", "norms2": "squared_norms"}
        return {parts[name]: [each[k] for k in sorted(each)] for name, each in state["recurrence"].items()}
    return {name: _factor_values(value) if isinstance(value, Old) else value for name, value in state.items()}


def _factor_values(old: Old) -> pd.Series:
    """Return a ``Factor`` as a categorical column."""
    return pd.Series(pd.Categorical.from_codes(old["codes"], pd.Index(old["levels"], tupleize_cols=False)))


def _design(old: Old) -> Record:
    return {
        "column_names": old["names"],
        "codings": [_coding(each) for each in old["codings"].values()],
        "terms": [_term(each) for each in old["terms"]],
    }


def _coding(old: Old) -> Record:
    contrasts = [
        {"omits_level": reduced, "matrix": each["matrix"], "suffixes": each["suffixes"]}
        for reduced, each in old["contrasts"].items()
    ]
    return {
        "variable": old["name"],
        "levels": write_value(old["levels"]),
        "width": old["width"],
        "parts": [],
        "contrasts": contrasts,
    }


def _term(old: Old) -> Record:
    products = [
        {"factors": [{"variable": name, "omits_level": reduced} for name, reduced in product]}
        for product in old["products"]
    ]
    width = old["stop"] - old["start"]
    return {"variables": old["variables"], "products": products, "first": old["start"], "width": width}


def facts(old: Old) -> Record:
    """Migrate ``SampleFacts``."""
    return {
        "rows": old["nobs"],
        "events": old["n_events"],
        "rows_dropped": old["n_dropped"],
        "time_at_risk": old["time_at_risk"],
        "start_stop": old["start_stop"],
        "clusters": old["n_clusters"],
        "sampling_weights": "sampling" in old["weights"],
        "frequency_weights": "frequency" in old["weights"],
        "survey": None,
        "mean_weight": 1.0,  # the fit was made with the weights at their own scale, and stays as it was made
        "notes": old["notes"],
    }


def rows(old: Old) -> Record:
    """Migrate ``SurvivalData``."""
    return {
        "index": write_value(old["index"]),
        "table_positions": old["rows"],
        "design": old["X"],
        "coded_design": None,
        "start": old["start"],
        "stop": old["stop"],
        "upper_limit": old["upper"],
        "event": old["event"],
        "offset": old["offset"],
        "stratum": old["strata"],
        "cluster": old["cluster"],
        "frailty_group": old["group"],
        "subject": None,
        "frailty_subgroup": None,
        "sampling_weight": old["weights"],
        "frequency_weight": old["counts"],
        "cell_deaths": old["deaths"],
        "cell_exposure": old["exposure"],
        "survey": None,
    }


def frame(old: Old) -> Record:
    """Migrate a ``Frame``."""
    parsed, outcome, table = old["parsed"], old["outcome"], old["table"]
    columns = [{"name": name, "values": write_value(values)} for name, values in table["columns"].items()]
    return {
        "table": {"index": write_value(table["index"]), "columns": columns},
        "subset_positions": old["chosen"],
        "table_positions": old["rows"],
        "index": write_value(old["index"]),
        "response_text": _as_written(parsed["response"]),
        "intercept": parsed["intercept"],
        "terms": [{"variables": list(term)} for term in parsed["terms"]],
        "roles": [_atom(each) for each in parsed["atoms"].values()],
        **_expressions(old),
        "period_variables": old["deferred"],
        "values": [{"name": name, **_variable(value)} for name, value in old["values"].items()],
        "start": outcome["start"],
        "stop": outcome["stop"],
        "upper_limit": outcome["upper"],
        "event": outcome["event"],
        "event_code": old["event_code"],
        "sampling_weight": old["weights"].get("weights"),
        "frequency_weight": old["weights"].get("freq_weights"),
        "ties_near_times": bool(old["timefix"]),
        "dropped": [{"reason": reason, "rows": number} for reason, number in old["losses"].items()],
        "notes": old["notes"],
    }


def _as_written(tokens: list[Old]) -> str:
    return "".join(f" {token['text']}" if token["spaced"] else token["text"] for token in tokens).strip()


def _atom(old: Old) -> Record:
    return {
        "name": old["name"],
        "special": old["special"],
        "text": _as_written(old["tokens"]) if old["special"] else "",
    }


def _variable(value: UserObject) -> Record:
    if isinstance(value, Old):
        levels, contrast = write_value(value["levels"]), write_value(value["contrast"])
        return {"kind": "factor", "codes": value["codes"], "levels": levels, "contrast": contrast}
    if isinstance(value, pd.Series):
        return {"kind": "column", "values": write_value(column_values(value))}
    return {"kind": "matrix", "values": value}
