"""Wald tests of linear constraints ``R b = q``, in statsmodels' own result classes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import patsy
from patsy.constraint import linear_constraint
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from survformula._errors import DataError, FormulaError, listing, suggestion, warn
from survformula._typing import Array, Constraints, Level, Numbers
from survformula.formula.variables.factors import level_name, level_text, r_text
from survformula.inference.hypotheses import TabulatedTest, chi_square_table, critical_value, normal_pvalue
from survformula.numerics.linalg import quadratic_form

from .coefficients import Coefficients


def _read(coefficients: Coefficients, constraints: Constraints) -> tuple[Array, Array]:
    """Return ``R`` and ``q``."""
    names = list(coefficients.names)
    try:
        read = linear_constraint(constraints, names)
    except (patsy.PatsyError, ValueError) as error:
        raise FormulaError(f"The constraint cannot be read: {error}\nThe names are {listing(names, 30)}.") from None
    return read.coefs, read.constants.ravel()


def _combination(coefficients: Coefficients, R: Array, cov_p: Numbers) -> tuple[Array, Array]:
    """Return ``R b`` and ``R V R'``."""
    return coefficients.combination(R, None if cov_p is None else np.asarray(cov_p, dtype=float))


def one_by_one(coefficients: Coefficients, constraints: Constraints, cov_p: Numbers = None) -> ContrastResults:
    """Test each constraint by ``z = (R b - q) / se``, which is ``t`` if the covariance has degrees of freedom."""
    R, q = _read(coefficients, constraints)
    effect, covariance = _combination(coefficients, R, cov_p)
    se = np.sqrt(np.diag(covariance))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (effect - q) / se
    if coefficients.df is None:
        result = ContrastResults(effect=effect, statistic=statistic, sd=se, distribution="norm")
    else:
        each = [coefficients.for_test_of(row[None]).df for row in R]
        result = ContrastResults(
            effect=effect, t=statistic, sd=se, df_denom=each[0] if len(set(each)) == 1 else np.array(each)
        )
    result.df = 1
    return result


def jointly(
    coefficients: Coefficients,
    constraints: Constraints,
    cov_p: Numbers = None,
    invcov: Numbers = None,
    df_constraints: float | None = None,
) -> ContrastResults:
    """Test the constraints together by ``chi2 = (R b - q)' (R V R')^- (R b - q)``, or by ``F = chi2 / df``."""
    R, q = _read(coefficients, constraints)
    coefficients = coefficients.for_test_of(R)
    effect, covariance = _combination(coefficients, R, cov_p)
    statistic, rank = quadratic_form(effect - q, covariance)
    if invcov is not None:
        statistic, rank = float((effect - q) @ np.atleast_2d(invcov) @ (effect - q)), len(effect)
    elif rank < len(effect):
        warn(
            f"The covariance of the {len(effect)} constraints has rank {rank}, so that many are tested."
            if rank
            else "There is nothing to test: these parameters have no variance, as one that is held has none."
        )
    df = rank if df_constraints is None else df_constraints
    if coefficients.df is None:
        result = ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))
    else:
        result = ContrastResults(F=statistic / (df or 1), df_num=df, df_denom=coefficients.df)
    result.df = df
    result.pvalue = float(result.pvalue)
    return result


def by_term(
    coefficients: Coefficients,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Constraints]],
    combine_terms: Sequence[str],
) -> WaldTestResults:
    """Test all the columns of each term `jointly`."""
    terms = coefficients.term_columns()
    identity = np.eye(len(coefficients.names))
    tests = [(name, identity[columns]) for name, columns in terms.items() if len(columns) > 1 or not skip_single]
    for part in combine_terms:
        tests.append((part, identity[[j for name, columns in terms.items() if part in name for j in columns]]))
    tests += extra_constraints
    results = [_of_term(coefficients, constraint) if len(constraint) else None for _, constraint in tests]
    rows = [(test.statistic, test.pvalue, test.df) if test else (np.nan, np.nan, 0) for test in results]
    table = pd.DataFrame(rows, [name for name, _ in tests], ["statistic", "pvalue", "df_constraint"])
    if coefficients.df is None:
        return WaldTestResults(None, "chi2", None, table=table)
    return WaldTestResults(
        None, "F", None, table=table.assign(df_denom=[test.df_denom if test else coefficients.df for test in results])
    )


def _of_term(coefficients: Coefficients, constraints: Constraints) -> ContrastResults:
    """Whole penalised terms are tested with their bias, on their effective degrees of freedom."""
    R, _ = _read(coefficients, constraints)
    positions = np.flatnonzero(R.any(axis=0))
    df = None if coefficients.shrinkage is None else coefficients.shrinkage.df_of(positions)
    if df is None or len(positions) != len(R):
        return jointly(coefficients, constraints)
    return jointly(coefficients, constraints, coefficients.mean_squared_error, df_constraints=max(df, 0.5))


def pairwise(
    coefficients: Coefficients, name: str, corrections: Sequence[str], alpha: float, labels: Sequence[str] | None
) -> MultiCompResult:
    """Compare each pair of a factor's levels, and correct the p-values for their number."""
    term, levels, rows = coefficients.factor_term(name)
    labels = [level_text(level) for level in levels] if labels is None else list(labels)
    if len(labels) != len(rows):
        raise ValueError(f"factor_labels must have {len(rows)} names, one for each level of {term.name}.")
    earlier, later = np.triu_indices(len(labels), 1)
    pairs = [f"{labels[b]}-{labels[a]}" for a, b in zip(earlier, later, strict=True)]
    differences = rows[later] - rows[earlier]
    test = one_by_one(coefficients, differences)
    frame = test.summary_frame(xname=pairs, alpha=alpha)
    pvalues = np.atleast_1d(test.pvalue)
    tested = np.isfinite(pvalues)
    for correction in corrections:
        adjusted = np.full(len(pairs), np.nan)
        adjusted[tested] = multipletests(pvalues[tested], alpha, correction)[1]
        frame[f"pvalue-{correction}"] = adjusted
        frame[f"reject-{correction}"] = adjusted <= alpha
    return MultiCompResult(frame, differences, term.name, pairs, rows[:, term.columns])


def finite_estimates(coefficients: Coefficients, what: str) -> Array:
    """Mark the parameters that have an estimate and an error, and warn that ``what`` leaves the others out."""
    usable = coefficients.is_testable & (coefficients.errors > 0)
    if not usable.all():
        warn(f"{what} leaves out what has no finite estimate, or no test: {', '.join(coefficients.names[~usable])}.")
    return usable


def equal_effects(coefficients: Coefficients, columns: dict[str, Array]) -> TabulatedTest:
    """Test that the parameters at each name's positions are equal, and then that all are."""
    identity = np.eye(len(coefficients.names))
    contrasts = {name: np.diff(identity[at], axis=0) for name, at in columns.items()}
    contrasts["GLOBAL"] = np.vstack([identity[:0], *contrasts.values()])
    tests = {name: quadratic_form(*coefficients.combination(rows)) for name, rows in contrasts.items()}
    table = chi_square_table(tests, coefficients.df)
    return TabulatedTest("Equal effects", *tests["GLOBAL"], float(table.pvalue.iloc[-1]), table)


def contrast(coefficients: Coefficients, name: str, level: Level, reference: Level, alpha: float) -> pd.Series:
    """Return the difference between two levels of a factor, with its test, and its limits on the scale of ratios."""
    term, levels, rows = coefficients.factor_term(name)
    if any(term.name in other.variables and len(other.variables) > 1 for other in coefficients.terms):
        warn(f"{term.name} is in an interaction: this holds where the other variables are 0 or at their reference.")
    row = rows[level_position(level, levels, term.name)] - rows[level_position(reference, levels, term.name)]
    [coef], [[variance]] = coefficients.combination(row[None])
    if direction := coefficients.divergence(row[None])[0]:
        coef = np.inf * direction
    df = coefficients.for_test_of(row[None]).df
    with np.errstate(all="ignore"):
        se = np.sqrt(variance)
        margin = critical_value(alpha, df) * se
        values = {"coef": coef, "se": se, "z": coef / se, "pvalue": float(normal_pvalue(coef / se, df))}
        limits = {"lower": coef - margin, "upper": coef + margin}
        if coefficients.ratio:
            limits = {each: np.exp(value) for each, value in {coefficients.ratio.name: coef, **limits}.items()}
    return pd.Series(values | limits, name=f"{level} vs {reference}")


def level_position(level: Level, levels: list[Level], name: str) -> int:
    """Find a level by its value, or by its text as R or a table prints it."""
    if level in levels:
        return levels.index(level)
    for texts, wanted in ((list(map(r_text, levels)), r_text(level)), (list(map(level_name, levels)), level)):
        if isinstance(wanted, str) and wanted in texts:
            return texts.index(wanted)
    raise DataError(f"{name} has no level {level!r}. Its levels are {listing(levels)}.{suggestion(level, levels)}")
