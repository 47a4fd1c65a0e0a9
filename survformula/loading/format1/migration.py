"""A whole file, from format 1 to format 2."""

from collections.abc import Callable

import pandas as pd

from survformula.storage.container import Container
from survformula.storage.records import Record, RecordError
from survformula.storage.values import column_values, write_value

from . import formulas
from .decoding import Old, decode
from .regressions import regression

_REGRESSIONS = (
    *("AalenResults", "CoxAalenResults", "CoxResults", "CoxFrailtyResults", "MultipleEventResults"),
    *(
        "ParametricResults",
        "ParametricFrailtyResults",
        "DiscreteResults",
        "PiecewiseResults",
        "PiecewiseFrailtyResults",
    ),
)


def migrate(file: Container) -> Record:
    """Return the record that format 2 holds for the same fit."""
    results = decode(file.content, file)
    if not isinstance(results, Old) or results.tag not in _RESULTS:
        raise RecordError("it holds no results")
    return _RESULTS[results.tag](results)


def _naming(title: str) -> Record:
    return {"group_variables": [title] if title else [], "variable_labels": []}


def _groups(old: Old) -> Record:
    return {
        "rows": formulas.rows(old["data"]),
        "group_of_row": old["codes"],
        "labels": write_value(old["labels"]),
        **_naming(old["title"]),
        "notes": old["notes"],
    }


def _step_curves(old: Old, family: str) -> Record:
    """Migrate what Kaplan-Meier curves and the mean function share."""
    own = {
        "formula": old["_formula"],
        "groups": _groups(old["_groups"]),
        "alpha": old["_alpha"],
        "notes": old["_notes"],
    }
    return {"family": family, "version": 1, **own}


def _kaplan_meier(old: Old) -> Record:
    return _step_curves(old, "kaplan_meier") | {
        "conf_type": old["_conf_type"],
        "steps": old["_steps"],
        "method": "kaplan-meier",
    }


def _mean_cumulative(old: Old) -> Record:
    mean, se = old["_steps"].T
    return _step_curves(old, "mean_cumulative") | {"mean": mean, "se": se}


def _captioned(old: Old, family: str, table: pd.DataFrame) -> Record:
    """Migrate what a life table and a log-rank test share."""
    columns = {name: write_value(column_values(column)) for name, column in table.items()}
    caption = {"formula": old["_formula"], **_naming(old["_title"]), "notes": old["_notes"]}
    return {"family": family, "version": 1, **caption, "table": columns}


def _life_table(old: Old) -> Record:
    return _captioned(old, "life_table", old["_table"]) | {
        "alpha": old["_alpha"],
        "closed_on_right": False,
        "weighted": False,
        "degrees_of_freedom": None,
    }


def _logrank(old: Old) -> Record:
    test, table = old["_test"], old["table"][["n", "observed", "expected"]].reset_index(names="group")
    return _captioned(old, "logrank", table) | {
        "test": test["name"],
        "statistic": test["statistic"],
        "df": test["df"],
        "degrees_of_freedom": None,
    }


_RESULTS: dict[str, Callable[[Old], Record]] = {
    **dict.fromkeys(_REGRESSIONS, regression),
    "KaplanMeierResults": _kaplan_meier,
    "MeanCumulativeResults": _mean_cumulative,
    "LifeTableResults": _life_table,
    "LogrankTest": _logrank,
}
