"""Several fits side by side, in a journal's layout."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from survformula._typing import UserObject
from survformula.formula.labels import TIMES, Labels
from survformula.regression.estimates import Estimates, parts_of
from survformula.regression.tables.publication import STATISTICS, Presented, numbers
from survformula.reporting import estimates
from survformula.reporting.estimates import Column, Estimate, Variable
from survformula.reporting.render import FramedReport

from .comparability import notes_on
from .compared import Compared, facts_frame, name_parts, read_fits, shared_labels

_THEIR_RATIOS = {"Rate ratio": "rate_ratio", "Odds ratio": "odds_ratio", "Haz. ratio": "hazard_ratio"}


def publication_table(
    *results: UserObject, names: Sequence[str] | None = None, alpha: float = 0.05,
    labels: Mapping[str, str] | None = None, title: str = "Comparison of fits",
) -> FramedReport:  # fmt: skip
    """Set the ratios of several fits side by side, by variable and with reference levels.

    Beneath them stand the variances of any random effects, the rows and events, the log-likelihood, AIC and BIC.

    Parameters
    ----------
    *results
        Fits from this package, pooled ones too, or from statsmodels; or one list or dict of them.
    names : list of str, optional
        The headings.
    alpha : float
        0.05 gives 95% limits.
    labels : dict, optional
        The text to show for each column, over that which the models have.
    title : str
        The caption.

    Returns
    -------
    FramedReport
        It prints as text, and has ``to_docx()``, ``to_excel()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        ``to_frame()`` has the numbers, under each fit's name. Notes say which likelihoods cannot be compared.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> crude = sf.CoxPH("Surv(time, status == 2) ~ C(sex)", lung).fit()
    >>> adjusted = sf.CoxPH("Surv(time, status == 2) ~ C(sex) + age", lung).fit()
    >>> print(sf.publication_table(crude, adjusted, names=["Crude", "Adjusted"]))
    Comparison of fits
    ===========================================================================
                               Crude                         Adjusted
                    Hazard ratio (95% CI)      p   Hazard ratio (95% CI)      p
    ---------------------------------------------------------------------------
    sex
      1                         reference                      reference
      2               0.59 (0.42 to 0.82)  0.001     0.60 (0.43 to 0.83)  0.002
    age                                           1.017 (0.999 to 1.036)  0.065
    ---------------------------------------------------------------------------
    Rows                              228                            228
    Events                            165                            165
    Log-likelihood                -744.59                        -742.85
    AIC                           1491.19                        1489.70
    BIC                           1494.29                        1495.91
    ===========================================================================
    * Covariance: model-based.
    """
    fits = read_fits(results, names, alpha)
    shared = shared_labels(fits, labels)
    ours = {
        name: parts_of(each.fit).presented(alpha, "wald", shared.texts)
        for name, each in fits.items()
        if isinstance(each.fit, Estimates)
    }
    columns = {name: each.column() for name, each in ours.items()}
    known = [variable for column in columns.values() for variable in column.variables]
    columns = {name: columns.get(name) or _their_column(each, shared, known) for name, each in fits.items()}
    columns = {name: _with_facts(column, fits[name]) for name, column in columns.items()}
    notes = [*estimates.joint_test_notes(list(columns.values())), *notes_on(fits), *_own_notes(ours)]
    return FramedReport(title, [estimates.block(columns, alpha)], notes, _frame(columns, ours, facts_frame(fits)))


def _with_facts(column: Column, fit: Compared) -> Column:
    return replace(column, footer=column.footer | {name: (cell, "") for name, cell in fit.fact_cells.items() if cell})


def _own_notes(fits: dict[str, Presented]) -> list[str]:
    """Say each note once, with the fits that it is of unless that is all of them."""
    owners: dict[str, list[str]] = {}
    for name, each in fits.items():
        for note in [f"Covariance: {each.coefficients.covariance.description}.", *each.notes_in_words()[1:]]:
            owners.setdefault(note, []).append(name)
    return [note if len(own) == len(fits) else f"{', '.join(own)}: {note}" for note, own in owners.items()]


def _their_column(fit: Compared, labels: Labels, known: list[Variable]) -> Column:
    """Sort the coefficients of a statsmodels fit into variables by their names, and give them no joint tests."""
    table = fit.on_ratio_scale("") if fit.ratio_label else fit.table[fit.has_ratio]
    variables: dict[str, Variable] = {}
    for name, row in table.iterrows():
        parts = name_parts(str(name))
        term, heading = ":".join(part[0] for part in parts), TIMES.join(labels.variable(part[0]) for part in parts)
        words = TIMES.join(level or labels.variable(variable) for variable, level in parts)
        line = Estimate(
            parts[0][1] if len(parts) == 1 else str(name), words, row.estimate, row.lower, row.upper, row.pvalue
        )
        variables.setdefault(term, Variable(term, heading, [], np.nan)).lines.append(line)
    ratio = _THEIR_RATIOS.get(fit.ratio_label or "")
    return Column(ratio, [_with_reference(each, known, ratio) for each in variables.values()], {})


def _with_reference(variable: Variable, known: list[Variable], ratio: str | None) -> Variable:
    """The reference is the one level of our fits' factor that has no coefficient here."""
    factors = [each for each in known if each.key == variable.key and any(line.is_reference for line in each.lines)]
    levels = {line.words: line.name for each in factors for line in each.lines}
    if len(absent := set(levels).difference(line.words for line in variable.lines)) != 1:
        return variable
    [words] = absent
    reference = Estimate(levels[words], words, 1.0 if ratio else 0.0, np.nan, np.nan, np.nan, is_reference=True)
    order = list(dict.fromkeys([*levels, *(line.words for line in variable.lines)]))
    return variable._replace(lines=sorted([reference, *variable.lines], key=lambda line: order.index(line.words)))


def _frame(columns: dict[str, Column], ours: dict[str, Presented], facts: pd.DataFrame) -> pd.DataFrame:
    frames = {}
    for name, column in columns.items():
        frame = numbers(column, like=list(columns.values())).set_axis(["estimate", *STATISTICS], axis=1)
        variances = ours[name].variances.rename(columns={"variance": "estimate"}) if name in ours else pd.DataFrame()
        below = [
            {("Variance", level): row for level, row in variances.iterrows()},
            {(fact, ""): {"estimate": value} for fact, value in facts[name].items()},
        ]
        frames[name] = pd.concat(
            [frame, *(pd.DataFrame(rows).T.reindex(columns=frame.columns) for rows in below if rows)]
        )
    rows = dict.fromkeys(row for frame in frames.values() for row in frame.index)
    index = pd.MultiIndex.from_tuples(sorted(rows, key=lambda row: row[0] in facts.index), names=["variable", "level"])
    return pd.concat({name: frame.reindex(index) for name, frame in frames.items()}, axis=1, names=["fit", "statistic"])
