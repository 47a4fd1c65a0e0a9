"""Several fits in one table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survformula._errors import UndefinedError, choose
from survformula._typing import Array, UserObject
from survformula.families.frailty.results import FrailtyResults, variances_shown
from survformula.regression.likelihood import LikelihoodResults, has_design, incomparable, likelihood_fit_of
from survformula.regression.results import Results, parts_of
from survformula.reporting.blocks import Block
from survformula.reporting.cells import number, pvalue_text
from survformula.reporting.render import FramedReport

_FACTS = {"Rows": "{:,.0f}", "Events": "{:,.0f}", "Log-likelihood": "{:.2f}", "AIC": "{:.2f}", "BIC": "{:.2f}"}
_RATIOS = {"Log": "Rate ratio", "Logit": "Odds ratio", "CLogLog": "Haz. ratio"}
_LINKS = {"Poisson": "Log", "NegativeBinomial": "Log", "Logit": "Logit", "PHReg": "CLogLog"}


@dataclass
class _Column:
    """A fit, whoever made it. ``table`` has ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``."""

    fit: UserObject
    table: pd.DataFrame
    has_ratio: Array
    ratio_label: str | None
    facts: list[float]

    def on_ratio_scale(self, name: str) -> pd.DataFrame:
        if self.ratio_label is None:
            raise UndefinedError(f"The coefficients of {name} are not logs of ratios. Leave out ratios=True.")
        table = self.table[self.has_ratio]
        with np.errstate(over="ignore"):
            table = table.assign(**{column: np.exp(table[column]) for column in ("estimate", "lower", "upper")})
        return table.assign(se=table.se * table.estimate)


def _ours(fit: Results, alpha: float) -> _Column:
    """Describe one of our fits. An infinite estimate has no error or test."""
    own = parts_of(fit).coefficients
    table = pd.DataFrame(own.shown(own.wald_limits(alpha)), own.names, ["estimate", "lower", "upper"])
    finite = np.isfinite(table.estimate)
    table = table.assign(se=fit.bse.where(finite), pvalue=fit.pvalues.where(finite))
    criteria = (
        [fit.llf, fit.aic, fit.bic] if isinstance(fit, LikelihoodResults) and not has_design(fit) else [np.nan] * 3
    )
    ratio_label = own.ratio.label if own.ratio else None
    return _Column(fit, table, own.has_ratio, ratio_label, [fit.nobs, fit.n_events, *criteria])


def _theirs(fit: UserObject, alpha: float) -> _Column:
    """Describe a statsmodels fit, from whichever members its class has."""
    if _member(fit, "params", None) is None or _member(fit, "model", None) is None:
        raise TypeError(f"compare takes fitted regression models, not {type(fit).__name__}. Call .fit() first.")
    model, table = fit.model, _their_table(fit, alpha)
    link = type(model.family.link).__name__ if hasattr(model, "family") else _LINKS.get(type(model).__name__)
    outcome = _member(model, "status", _member(model, "endog", None))
    counts = _member(model, "freq_weights", np.nan if outcome is None else np.ones(len(outcome)))
    events = outcome * _member(model, "n_trials", 1) if link in _RATIOS else np.nan
    n_events = np.sum(counts * events) if np.allclose(events, np.round(events)) else np.nan
    criteria = [_member(fit, "llf"), _member(fit, "aic"), _member(fit, "bic_llf", None) or _member(fit, "bic")]
    has_ratio = ~table.index.isin(["Intercept", "const", "alpha"])
    return _Column(fit, table, has_ratio, _RATIOS.get(str(link)), [np.sum(counts), n_events, *criteria])


def _member(owner: UserObject, name: str, default: UserObject = np.nan) -> UserObject:
    """Return an attribute that a class may lack, or inherit without being able to compute, as RLM does ``llf``."""
    try:
        return getattr(owner, name)
    except (AttributeError, NotImplementedError, ValueError):
        return default


def _their_table(fit: UserObject, alpha: float) -> pd.DataFrame:
    """Return the parameters, equation by equation if there are several. A penalised fit has no errors."""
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


def _outcome_kind(model: UserObject) -> str:
    name = type(getattr(model, "family", model)).__name__
    if name in ("Binomial", "Logit", "Probit", "PHReg"):
        return "the order of events" if name == "PHReg" else "binary outcomes"
    return "counts" if "Poisson" in name or "NegativeBinomial" in name else "measurements"


def _obstacle(one: UserObject, other: UserObject) -> str | None:
    if isinstance(one, Results) and isinstance(other, Results):
        return incomparable(one, other)
    if isinstance(one, Results) or isinstance(other, Results):
        ours = one if isinstance(one, LikelihoodResults) else other
        kind = likelihood_fit_of(ours).form.likelihood
        return f"one is {kind}, and the other a statsmodels likelihood of counts or outcomes."
    if not np.array_equal(one.model.endog, other.model.endog):
        return "they use different rows or outcomes."
    if len(kinds := {_outcome_kind(one.model), _outcome_kind(other.model)}) > 1:
        return f"one is a likelihood of {' and the other of '.join(sorted(kinds))}."
    return None


def _comparability_notes(columns: dict[str, _Column]) -> list[str]:
    """Sort the fits into sets that can be compared, and say what keeps the first two apart."""
    sets: list[dict[str, UserObject]] = []
    for name, fit in ((name, each.fit) for name, each in columns.items()):
        if np.isfinite(columns[name].facts[2]):  # it has a log-likelihood
            own = next((each for each in sets if not _obstacle(next(iter(each.values())), fit)), {})
            if not own:
                sets.append(own)
            own[name] = fit
    if len(sets) < 2:
        return []
    (one, first), (other, second) = (next(iter(each.items())) for each in sets[:2])
    listed = " | ".join(", ".join(each) for each in sets)
    return [
        f"Likelihoods, AIC and BIC are not comparable across {listed}. Of {one} and {other}, {_obstacle(first, second)}"
    ]


def _weight_notes(columns: dict[str, _Column]) -> list[str]:
    """The printed criteria are R's, and would favour the largest model the more, the larger the weights."""
    fits = {
        name: each.fit
        for name, each in columns.items()
        if isinstance(each.fit, LikelihoodResults) and not has_design(each.fit)
    }
    weighted = {name: fit for name, fit in fits.items() if likelihood_fit_of(fit).has_sampling_weights}
    if len(weighted) < 2:
        return []
    note = "AIC and BIC grow with the scale of the sampling weights, so do not rank by them."
    if any(incomparable(fit, next(iter(weighted.values()))) for fit in weighted.values()):
        return [note]
    behind = {name: likelihood_fit_of(fit) for name, fit in weighted.items()}
    aic = {name: 2 * (fit.n_parameters - fit.estimate.loglik / fit.likelihood_scale) for name, fit in behind.items()}
    return [f"{note} With weights of mean 1, AIC prefers {', then '.join(sorted(aic, key=aic.__getitem__))}."]


def _selection_notes(columns: dict[str, _Column]) -> list[str]:
    chosen = [name for name, each in columns.items() if isinstance(each.fit, Results) and hasattr(each.fit, "steps")]
    return [f"The terms of {', '.join(chosen)} were chosen stepwise, so their errors are too small."] if chosen else []


def _variances(fit: UserObject, alpha: float) -> pd.DataFrame:
    """Return a row for each of a fit's frailties, if it has any."""
    statistics = ["estimate", "se", "lower", "upper", "pvalue"]
    if not isinstance(fit, FrailtyResults):
        return pd.DataFrame(columns=statistics, dtype=float)
    return (
        variances_shown(fit, alpha).rename("Variance ({})".format).rename(columns={"variance": "estimate"})[statistics]
    )


def _cells(row: pd.Series | None, show: str) -> list[str]:
    if row is None:
        return ["", ""]
    if np.isnan(row.estimate):
        return ["omitted", ""]
    spread = f"({number(row.se)})" if show == "se" else f"[{number(row.lower)}, {number(row.upper)}]"
    return [number(row.estimate), "" if np.isnan(row.se) else spread]


def compare(
    *results: UserObject,
    names: Sequence[str] | None = None,
    ratios: bool = False,
    show: str = "se",
    alpha: float = 0.05,
) -> FramedReport:
    """Set fits side by side, a column for each.

    Parameters
    ----------
    *results
        Fits from this package or from statsmodels, such as GLM, MixedLM and RLM; or one list or dict of them.
    names : list of str, optional
        The headings.
    ratios : bool
        Show hazard, rate, odds or time ratios, and leave out the parameters that are not ratios.
    show : {"se", "ci"}
        What stands under each estimate.
    alpha : float
        0.05 gives 95% limits.

    Returns
    -------
    FramedReport
        It prints as text, and has ``as_html()``, ``as_latex()``, ``as_csv()`` and ``to_frame()``. Notes say which
        likelihoods cannot be compared.
    """
    columns = {
        name: _ours(fit, alpha) if isinstance(fit, Results) else _theirs(fit, alpha)
        for name, fit in _named(results, names).items()
    }
    tables = {name: each.on_ratio_scale(name) if ratios else each.table for name, each in columns.items()}
    variances = {name: _variances(each.fit, alpha) for name, each in columns.items()}
    terms = list(dict.fromkeys(term for table in [*tables.values(), *variances.values()] for term in table.index))
    tables = {name: pd.concat([table, variances[name]]) for name, table in tables.items()}
    rows = []
    for term in terms:
        cells = [
            _cells(table.loc[term] if term in table.index else None, choose("show", show, ("se", "ci")))
            for table in tables.values()
        ]
        rows += [[term, *(cell[0] for cell in cells)], ["", *(cell[1] for cell in cells)]]
        if any(term in each.index for each in variances.values()):
            pvalues = (pvalue_text(each.pvalue[term]) if term in each.index else "" for each in variances.values())
            rows.append(["  p, against zero", *pvalues])
    facts = pd.DataFrame({name: each.facts for name, each in columns.items()}, list(_FACTS), dtype=float)
    footer = [[name, *("" if np.isnan(x) else _FACTS[name].format(x) for x in facts.loc[name])] for name in _FACTS]
    if ratios:
        footer.insert(0, ["Scale", *(str(each.ratio_label) for each in columns.values())])
    legend = (
        "Standard errors are in parentheses." if show == "se" else f"{100 * (1 - alpha):g}% limits are in brackets."
    )
    block = Block(rows + footer, "l" + "r" * len(columns), ["", *columns], rule=len(rows))
    notes = [f"{name} did not converge." for name, each in columns.items() if not getattr(each.fit, "converged", True)]
    notes += [legend, *_comparability_notes(columns), *_weight_notes(columns), *_selection_notes(columns)]
    return FramedReport("Comparison of fits", [block], notes, _frame(tables, terms, facts))


def _named(results: UserObject, names: UserObject) -> dict[str, UserObject]:
    if len(results) == 1 and isinstance(results[0], Mapping):
        results, names = list(results[0].values()), list(results[0]) if names is None else names
    elif len(results) == 1 and isinstance(results[0], list | tuple):
        results = results[0]
    names = [f"({k + 1})" for k in range(len(results))] if names is None else list(map(str, names))
    if not results or len(set(names)) != len(names) or len(names) != len(results):
        raise ValueError(f"compare needs one or more fits, and a different name for each; it has {len(results)} fits.")
    return dict(zip(names, results, strict=True))


def _frame(tables: dict[str, pd.DataFrame], terms: list[str], facts: pd.DataFrame) -> pd.DataFrame:
    statistics = ["estimate", "se", "lower", "upper", "pvalue"]
    index = pd.MultiIndex.from_tuples(
        [(term, each) for term in terms for each in statistics] + [(name, "") for name in facts.index]
    )
    columns = {
        name: np.append(table.reindex(terms)[statistics].to_numpy().ravel(), facts[name])
        for name, table in tables.items()
    }
    return pd.DataFrame(columns, index).rename_axis(["term", "statistic"])
