"""The names that a formula may use without defining them."""

import builtins

import numpy as np
import pandas as pd
import patsy

from survformula._typing import UserObject
from survformula.formula.syntax.tree import COLON, MEMBERSHIP

from . import bases, dates, factor_functions, functions, knot_splines, operators, patsy_bases, penalised

_PATSY = ("Treatment", "Sum", "Poly", "Helmert", "Diff", "ContrastMatrix")
_NUMPY = ("abs", "exp", "sqrt", "log2", "log10", "log1p", "expm1", "sin", "cos", "tan", "floor", "sign", "trunc")
_BUILTINS = ("int", "float", "str", "bool", "list", "tuple", "dict", "range", "len", "sorted", "pow", "zip")

VOCABULARY: dict[str, UserObject] = {
    **{name: getattr(patsy, name) for name in _PATSY},
    **{name: getattr(builtins, name) for name in _BUILTINS},
    "np": np,
    "pd": pd,
    # Constants
    "T": True,
    "F": False,
    "pi": np.pi,
    "Inf": np.inf,
    **dict.fromkeys(("NA", "NaN", "NA_real_", "NA_integer_", "NA_character_"), np.nan),
    "c": functions.combine,
    **dict.fromkeys(("seq", COLON), functions.sequence),
    "rep": functions.repeat,
    **dict.fromkeys(("length", "nrow", "NROW"), functions.length),
    # Of each row
    **dict.fromkeys(("I", "offset", "tt", "const", "prop"), functions.identity),
    **{name: functions.of_numbers(getattr(np, name)) for name in _NUMPY},
    "ceiling": functions.of_numbers(np.ceil),
    "log": functions.log,
    "round": functions.rounded,
    "ifelse": functions.if_else,
    "pmin": functions.parallel(np.minimum),
    "pmax": functions.parallel(np.maximum),
    "cbind": functions.cbind,
    "xor": functions.xor,
    MEMBERSHIP: operators.matches,
    "is_na": functions.is_na,
    "is_finite": functions.is_finite,
    "as_logical": functions.as_logical,
    "as_character": functions.as_character,
    "as_numeric": factor_functions.as_numeric,
    "as_integer": factor_functions.as_integer,
    "as_Date": dates.as_date,
    "difftime": dates.difftime,
    # Summaries
    **{name: functions.of_all(name) for name in ("min", "max", "sum")},
    **{name: functions.of_one(name) for name in ("mean", "median", "var")},
    "sd": functions.of_one("std"),
    "quantile": functions.quantile,
    # Factors
    **dict.fromkeys(("C", "as_factor", "droplevels"), factor_functions.categorical),
    **{name: getattr(factor_functions, name) for name in ("factor", "relevel", "cut", "strata", "interaction")},
    "addNA": factor_functions.add_na,
    **factor_functions.R_CONTRASTS,
    # Bases
    **{name: getattr(bases, name) for name in ("center", "standardize", "scale", "poly", "bs", "ns")},
    **{name: getattr(patsy_bases, name) for name in ("cr", "cc", "te")},
    "nsk": knot_splines.nsk,
    "rcs": knot_splines.rcs,
    "pspline": penalised.pspline,
    "ridge": penalised.ridge,
}
# patsy's own functions that learn from the data, by identity, and ours that learn the same in plain words.
IN_PLACE_OF_PATSYS: dict[int, UserObject] = {
    **{id(getattr(patsy, name)): getattr(patsy_bases, name) for name in ("cr", "cc", "te")},
    **{id(getattr(patsy, name)): getattr(bases, name) for name in ("bs", "center", "standardize")},
}
# NumPy's choices and logic need not know every argument in every row. Where there are gaps, ours stand in for them.
IN_PLACE_OF_NUMPYS: dict[int, UserObject] = {
    id(np.where): functions.if_else,
    id(np.select): functions.first_true,
    id(np.logical_and): operators.both,
    id(np.logical_or): operators.either,
}
