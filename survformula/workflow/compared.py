"""A fit as a table of several sees it, whether it is ours or statsmodels'."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survformula._errors import UndefinedError
from survformula._typing import Array, Option, UserObject
from survformula.formula.labels import Labels
from survformula.regression.estimates import Estimates, parts_of
from survformula.regression.fitting.fit import LikelihoodFit
from survformula.regression.results import Results
from survformula.reporting.cells import Number, fixed

_FACTS = ("Rows", "Events", "Log-likelihood", "AIC", "BIC")
_FACTOR_PART = re.compile(r"(.+?)(?:\[(?:T\.)?(.*)\])?")
_BETWEEN_PARTS = re.compile(r":(?![^\[(]*[\])])")  # a colon outside brackets
_RATIOS = {"Log": "Rate ratio", "Logit": "Odds ratio", "CLogLog": "Haz. ratio"}
_LINKS = {"Poisson": "Log", "NegativeBinomial": "Log", "Logit": "Logit", "PHReg": "CLogLog"}


@dataclass
class Compared:
    """A fit, whoever made it. ``table`` has ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``."""

    fit: UserObject
    table: pd.DataFrame
    has_ratio: Array
    ratio_label: str | None
    facts: list[float]

    @property
    def fact_cells(self) -> dict[str, str]:
        """The fit's sample sizes and criteria, as they are printed."""
        cells = [fixed(value) if k < 2 else Number.of(f"{value:.2f}", value) for k, value in enumerate(self.facts)]
        return {name: "" if np.isnan(cell.value) else cell for name, cell in zip(_FACTS, cells, strict=True)}

    def on_ratio_scale(self, name: str) -> pd.DataFrame:
        if self.ratio_label is None:
            raise UndefinedError(f"The coefficients of {name} are not logs of ratios. Leave out ratios=True.")
        table = self.table[self.has_ratio]
        with np.errstate(over="ignore"):
            table = table.assign(**{column: np.exp(table[column]) for column in ("estimate", "lower", "upper")})
        return table.assign(se=table.se * table.estimate)


def likelihood_of(fit: UserObject) -> LikelihoodFit | None:
    """Return the fit behind results of ours whose likelihood can be reported, and None for any others."""
    if not isinstance(fit, Results):
        return None
    parts = parts_of(fit)
    return parts.fit if isinstance(parts.fit, LikelihoodFit) and parts.inference.has_likelihood else None


def _ours(fit: Estimates, alpha: float) -> Compared:
    """Describe one of our fits. An infinite estimate has no error or test."""
    own = parts_of(fit).coefficients
    table = pd.DataFrame(own.shown(own.wald_limits(alpha)), own.names, ["estimate", "lower", "upper"])
    finite = np.isfinite(table.estimate)
    table = table.assign(se=fit.bse.where(finite), pvalue=fit.pvalues.where(finite))
    criteria = [fit.llf, fit.aic, fit.bic] if likelihood_of(fit) else [np.nan] * 3
    ratio_label = own.ratio.label if own.ratio else None
    return Compared(fit, table, own.has_ratio, ratio_label, [fit.nobs, fit.n_events, *criteria])


def _theirs(fit: UserObject, alpha: float) -> Compared:
    """Describe a statsmodels fit, from whichever members its class has."""
    if _member(fit, "params", None) is None or _member(fit, "model", None) is None:
        raise TypeError(f"The table takes fitted regression models, not {type(fit).__name__}. Call .fit() first.")
    model, table = fit.model, _their_table(fit, alpha)
    link = type(model.family.link).__name__ if hasattr(model, "family") else _LINKS.get(type(model).__name__)
    outcome = _member(model, "status", _member(model, "endog", None))
    counts = _member(model, "freq_weights", np.nan if outcome is None else np.ones(len(outcome)))
    events = outcome * _member(model, "n_trials", 1) if link in _RATIOS else np.nan
    n_events = np.sum(counts * events) if np.allclose(events, np.round(events)) else np.nan
    criteria = [_member(fit, "llf"), _member(fit, "aic"), _member(fit, "bic_llf", None) or _member(fit, "bic")]
    has_ratio = ~table.index.isin(["Intercept", "const", "alpha"])
    return Compared(fit, table, has_ratio, _RATIOS.get(str(link)), [np.sum(counts), n_events, *criteria])


def _member(owner: UserObject, name: str, default: UserObject = np.nan) -> UserObject:
    """Return an attribute that a class may lack, or inherit without being able to compute, as RLM does ``llf``."""
    try:
        return getattr(owner, name)
    except (AttributeError, NotImplementedError, ValueError):
        return default


def _their_table(fit: UserObject, alpha: float) -> pd.DataFrame:
    """Return the parameters, equation by equation if there are several. A penalised fit has no standard errors."""
    estimates = np.ravel(fit.params, order="F")
    columns = {
        name: np.ravel(_member(fit, member), order="F") for name, member in (("se", "bse"), ("pvalue", "pvalues"))
    }
    has_limits = hasattr(fit, "conf_int") and np.isfinite(columns["se"]).any()
    lower, upper = np.reshape(fit.conf_int(alpha), (-1, 2)).T if has_limits else np.full((2, 1), np.nan)
    columns = {"estimate": estimates, "lower": lower, "upper": upper, **columns}
    names = [re.sub(r"""Q\((['"])(.*?)\1\)""", r"\2", name) for name in _their_names(fit)]
    return pd.DataFrame({name: np.broadcast_to(each, len(names)) for name, each in columns.items()}, names)


def _their_names(fit: UserObject) -> list[str]:
    """Name the parameters. There may be more than columns, as with the variances of a mixed model."""
    params = fit.params
    if isinstance(params, pd.Series):
        return list(map(str, params.index))
    known = _member(fit, "exog_names", None) or _member(_member(fit.model, "data"), "param_names", None) or []
    names = [*map(str, known), *(f"parameter {k + 1}" for k in range(len(known), len(params)))][: len(params)]
    if np.ndim(params) == 1:
        return names
    return [f"{name} [{equation + 1}]" for equation in range(np.shape(params)[1]) for name in names]


def _named(results: UserObject, names: UserObject) -> dict[str, UserObject]:
    if len(results) == 1 and isinstance(results[0], Mapping):
        results, names = list(results[0].values()), list(results[0]) if names is None else names
    elif len(results) == 1 and isinstance(results[0], list | tuple):
        results = results[0]
    names = [f"({k + 1})" for k in range(len(results))] if names is None else list(map(str, names))
    if not results or len(set(names)) != len(names) or len(names) != len(results):
        raise ValueError(
            f"The table needs one or more fits, and a different name for each; it has {len(results)} fits."
        )
    return dict(zip(names, results, strict=True))


def read_fits(results: UserObject, names: UserObject, alpha: float) -> dict[str, Compared]:
    """Describe the fits that a user passed, by name."""
    named = _named(results, names)
    return {
        name: _ours(fit, alpha) if isinstance(fit, Estimates) else _theirs(fit, alpha) for name, fit in named.items()
    }


def facts_frame(fits: dict[str, Compared]) -> pd.DataFrame:
    """Return the facts, with a column for each fit."""
    return pd.DataFrame({name: each.facts for name, each in fits.items()}, list(_FACTS), dtype=float)


def name_parts(name: str) -> list[tuple[str, str]]:
    """Take apart a name of patsy's: each variable, with its level in words if it has one."""
    parts = [found.groups("") for part in _BETWEEN_PARTS.split(name) if (found := _FACTOR_PART.fullmatch(part))]
    words = {"True": "yes", "False": "no"}
    return [(variable, words.get(level, re.sub(r"^(-?\d+)\.0$", r"\1", level))) for variable, level in parts]


def shared_labels(fits: dict[str, Compared], option: Option) -> Labels:
    """Give every fit the same words for a column, so that their rows line up."""
    labels = Labels()
    for each in reversed(fits.values()):
        if isinstance(each.fit, Estimates):
            labels = labels.updated(parts_of(each.fit).coefficients.labels.texts)
    return labels.updated(option)
