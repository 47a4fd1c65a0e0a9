"""Several fits in one table."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from survformula._errors import choose
from survformula._typing import UserObject
from survformula.formula.labels import TIMES, Labels
from survformula.regression.estimates import Estimates, parts_of
from survformula.reporting.blocks import Block
from survformula.reporting.cells import Interval, Number, number, pvalue_text
from survformula.reporting.render import FramedReport

from .comparability import notes_on
from .compared import Compared, facts_frame, name_parts, read_fits, shared_labels


def _variances(fit: UserObject, alpha: float) -> pd.DataFrame:
    """Return a row for each of a fit's frailties, if it has any."""
    statistics = ["estimate", "se", "lower", "upper", "pvalue"]
    variances = parts_of(fit).presented(alpha, "wald", None).variances if isinstance(fit, Estimates) else pd.DataFrame()
    if variances.empty:
        return pd.DataFrame(columns=statistics, dtype=float)
    return variances.rename("Variance ({})".format).rename(columns={"variance": "estimate"})[statistics]


def _words(fits: dict[str, Compared], labels: Labels) -> dict[str, str]:
    """Return the coefficients in words, if there are any labels. Without them, rows have the names in ``params``."""
    words: dict[str, str] = {}
    for each in fits.values() if labels.texts else ():
        if isinstance(each.fit, Estimates):
            words |= parts_of(each.fit).coefficients.with_labels(labels.texts).in_words()
            continue
        for name in each.table.index.difference(list(words)):
            parts = (filter(None, [labels.variable(variable), level]) for variable, level in name_parts(name))
            words[name] = TIMES.join(map(": ".join, parts))
    return words


def _cells(row: pd.Series | None, show: str) -> list[str]:
    if row is None:
        return ["", ""]
    if np.isnan(row.estimate):
        return ["omitted", ""]
    se, lower, upper = number(row.se), number(row.lower), number(row.upper)
    limits = Interval.of(f"[{lower}, {upper}]", Number.of("", np.nan), lower, upper)
    spread = Number.of(f"({se})", row.se) if show == "se" else limits
    return [number(row.estimate), "" if np.isnan(row.se) else spread]


def compare(
    *results: UserObject,
    names: Sequence[str] | None = None,
    ratios: bool = False,
    show: str = "se",
    alpha: float = 0.05,
    labels: Mapping[str, str] | None = None,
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
    labels : dict, optional
        The text to show for each column, over that which the models have. Without any, rows are named as in ``params``.

    Returns
    -------
    FramedReport
        It prints as text, and has ``as_html()``, ``as_latex()``, ``as_csv()`` and ``to_frame()``. Notes say which
        likelihoods cannot be compared.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> formula = "Surv(time, status == 2) ~ C(sex)"
    >>> fits = {"Cox": sf.CoxPH(formula, lung).fit(), "Weibull": sf.ParametricPH(formula, lung).fit()}
    >>> sf.compare(fits).to_frame().loc["C(sex)[T.2]"].round(2)
                Cox  Weibull
    statistic
    estimate  -0.53    -0.52
    se         0.17     0.17
    lower     -0.86    -0.85
    upper     -0.20    -0.20
    pvalue     0.00     0.00
    """
    columns = read_fits(results, names, alpha)
    tables = {name: each.on_ratio_scale(name) if ratios else each.table for name, each in columns.items()}
    variances = {name: _variances(each.fit, alpha) for name, each in columns.items()}
    terms = list(dict.fromkeys(term for table in [*tables.values(), *variances.values()] for term in table.index))
    tables = {name: pd.concat([table, variances[name]]) for name, table in tables.items()}
    rows, words = [], _words(columns, shared_labels(columns, labels))
    for term in terms:
        cells = [
            _cells(table.loc[term] if term in table.index else None, choose("show", show, ("se", "ci")))
            for table in tables.values()
        ]
        rows += [[words.get(term, term), *(cell[0] for cell in cells)], ["", *(cell[1] for cell in cells)]]
        if any(term in each.index for each in variances.values()):
            pvalues = (pvalue_text(each.pvalue[term]) if term in each.index else "" for each in variances.values())
            rows.append(["  p, against zero", *pvalues])
    facts = facts_frame(columns)
    footer = [[name, *(each.fact_cells[name] for each in columns.values())] for name in facts.index]
    if ratios:
        footer.insert(0, ["Scale", *(str(each.ratio_label) for each in columns.values())])
    legend = (
        "Standard errors are in parentheses." if show == "se" else f"{100 * (1 - alpha):g}% limits are in brackets."
    )
    block = Block(rows + footer, "l" + "r" * len(columns), ["", *columns], rule=len(rows))
    return FramedReport("Comparison of fits", [block], [legend, *notes_on(columns)], _frame(tables, terms, facts))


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
