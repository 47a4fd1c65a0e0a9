"""The blocks that every summary has."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from survformula._typing import Array
from survformula.formula.syntax.formula import two_sides
from survformula.formula.syntax.tokens import as_written
from survformula.inference.covariance import Covariance
from survformula.inference.hypotheses import ChiSquareTest, FTest, df_text, wald_test
from survformula.inference.uncertainty import Inference
from survformula.numerics.linalg import quadratic_form
from survformula.regression.fitting.fit import Fit
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.testing.coefficients import Coefficients
from survformula.reporting.blocks import Block, facts_block
from survformula.reporting.cells import limit_headings, number, pvalue_text, statistic_text
from survformula.reporting.summaries import Summary2

Fact = tuple[str, str]  # a label and its value


def sample_facts(inputs: Inputs, df_model: float, n_clusters: int | None) -> list[Fact]:
    """Return the facts about the data that follow the number of rows."""
    facts = inputs.facts
    time = facts.time_at_risk
    lines = [
        ("Rows dropped", f"{facts.n_dropped:,}"),
        ("Events", f"{facts.n_events:,}"),
        ("Time at risk", f"{time:,.0f}" if time >= 1e5 else f"{time:,.6g}"),
    ]
    if df_model:
        lines.append(("Events per coef.", f"{facts.n_events / df_model:,.1f}"))
    if inputs.encoding.strata_levels:
        lines.append(("Strata", f"{inputs.n_strata:,}"))
    if n_clusters := n_clusters or facts.n_clusters:
        lines.append(("Clusters", f"{n_clusters:,}"))
    if facts.design is not None:
        return [*lines, *facts.design.in_words(facts.mean_weight * facts.nobs)]
    if facts.kinds_of_weight:
        lines.append(("Weights", " and ".join(facts.kinds_of_weight)))
    return lines


def coefficient_block(coefficients: Coefficients, alpha: float, with_ratios: bool) -> Block:
    """Return the coefficients; on request with their ratios, on whose scale the limits then are."""
    ratio = coefficients.ratio if with_ratios else None
    estimate = coefficients.estimate
    columns = coefficients.values, coefficients.errors, coefficients.z, coefficients.pvalues
    table = np.column_stack([*columns, coefficients.wald_limits(alpha)])
    is_unusable = (estimate.infinite != 0) | ~estimate.estimable
    table[is_unusable] = np.nan
    table[is_unusable, 0] = estimate.limits()[is_unusable]
    rows = []
    for j, (coef, se, z, pvalue, lower, upper) in enumerate(table):
        if ratio is None:
            scaled: list[str] = [number(lower), number(upper)]
        elif coefficients.has_ratio[j]:
            with np.errstate(over="ignore"):
                scaled = [number(value) for value in np.exp([coef, lower, upper])]
        else:
            scaled = ["", number(lower), number(upper)]
        shown = number(coef) if estimate.estimable[j] else "omitted"
        rows.append([coefficients.names[j], shown, number(se), statistic_text(z), pvalue_text(pvalue), *scaled])
    z_or_t = statistic_letter(coefficients)
    header = ["", "coef", "std err", z_or_t, f"P>|{z_or_t}|", *([ratio.label] if ratio else []), *limit_headings(alpha)]
    if coefficients.covariance.design_effects is not None:
        header.append("deff")
        rows = [[*row, statistic_text(effect)] for row, effect in zip(rows, coefficients.design_effects, strict=True)]
    if with_ratios and coefficients.shrinkage is not None:
        rows = [row for row, is_smooth in zip(rows, coefficients.shrinkage.is_smooth, strict=True) if not is_smooth]
    return Block(rows, "l" + "r" * (len(header) - 1), header)


def smooth_block(coefficients: Coefficients) -> Block:
    """Return each smooth term as its linear and its non-linear part."""
    rows = []
    for name, smooth in coefficients.smooth_terms().items():
        parts = (
            ("linear", number(smooth.slope), number(smooth.se), (smooth.slope / smooth.se) ** 2, 1),
            ("non-linear", "", "", smooth.nonlinear_chi2, smooth.nonlinear_df),
        )
        for part, slope, se, chi2, df in parts:
            test = wald_test(part, chi2, df, coefficients.df)
            rows.append(
                [f"{name}, {part}", slope, se, statistic_text(test.statistic), _df_text(test), pvalue_text(test.pvalue)]
            )
    tests = ["chi2", "df", "P>chi2"] if coefficients.df is None else ["F", "df", "P"]
    return Block(rows, "lrrrrr", ["Smooth term", "slope", "std err", *tests])


def penalty_notes(fit: Fit) -> list[str]:
    """Say how strong each penalty is, and how to read a smooth term."""
    if fit.shrinkage is None:
        return []
    notes, df = [], fit.effective_df
    for each, strength in zip(fit.shrinkage.terms, fit.spec.inputs.strengths, strict=True):
        theta = strength if each.positions is None else strength / (1 + strength)
        chosen = ", chosen by AIC, which its tests do not allow for" if each.is_chosen_by_aic else ""
        notes.append(f"{each.term.name} has {df[each.term.name]:.2f} degrees of freedom (theta {theta:.6g}){chosen}.")
    if fit.shrinkage.smooth_terms:
        notes.append("The linear part of a smooth term is the straight line nearest to its curve.")
    return notes


def statsmodels_table(coefficients: Coefficients, alpha: float) -> pd.DataFrame:
    """Return the coefficients under the headings of statsmodels' ``summary2``."""
    z_or_t = statistic_letter(coefficients)
    names = ["Coef.", "Std.Err.", z_or_t, f"P>|{z_or_t}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return coefficients.table(alpha).iloc[:, :6].set_axis(names, axis=1)


def formula_line(inputs: Inputs, response: str | None) -> str:
    """Return the formula, on request with another name for its response."""
    return inputs.formula if response is None else f"{response} ~ {as_written(two_sides(inputs.formula)[1])}"


def statistic_letter(coefficients: Coefficients) -> str:
    """Return the name of a coefficient's Wald statistic."""
    return "z" if coefficients.df is None else "t"


def global_wald_test(coefficients: Coefficients) -> ChiSquareTest:
    """Test that all covariates' coefficients are zero. An infinite estimate, or too few clusters, leave no test."""
    positions = np.flatnonzero(coefficients.is_covariate & coefficients.estimate.estimable)
    if coefficients.constant is not None:
        return _wald_test_beside_constant(coefficients, positions, coefficients.constant[positions])
    statistic, rank = coefficients.joint_wald(positions)
    df = len(positions) if coefficients.shrinkage is None else rank
    is_meaningless = rank < df or (coefficients.estimate.infinite[positions] != 0).any()
    return wald_test("Wald", np.nan if is_meaningless else statistic, df, coefficients.df)


def _wald_test_beside_constant(coefficients: Coefficients, positions: Array, constant: Array) -> ChiSquareTest:
    """Test that the coefficients are a multiple of ``constant``, which for the levels of ``0 + g`` makes them equal."""
    rows = linalg.null_space(constant[None]).T @ np.eye(len(coefficients.names))[positions]
    statistic, rank = quadratic_form(*coefficients.combination(rows, coefficients.mean_squared_error))
    df = len(rows) if coefficients.shrinkage is None else coefficients.shrinkage.df_of_parameter[positions].sum() - 1
    is_meaningful = rank == len(rows) and coefficients.is_testable[positions].all()
    return wald_test("Wald", statistic if is_meaningful else np.nan, df, coefficients.df)


def tests_block(tests: list[ChiSquareTest]) -> Block:
    """Return the tests of the whole model."""
    rows = [
        [each.name, statistic_text(each.statistic), _df_text(each), pvalue_text(each.pvalue)]
        for each in tests
        if each.df
    ]
    is_f = [isinstance(each, FTest) for each in tests]
    statistic = "F" if all(is_f) else "chi2 or F" if any(is_f) else "chi2"
    return Block(rows, "lrrr", ["Test", statistic, "df", "P" if any(is_f) else "P>chi2"])


def _df_text(test: ChiSquareTest) -> str:
    return f"{df_text(test.df)}, {round(test.df_denom, 1):,}" if isinstance(test, FTest) else df_text(test.df)


def fit_notes(fit: Fit, covariance: Covariance, not_in_replicates: str | None, of_selection: list[str]) -> list[str]:
    """Return the notes that any fit may have. After resampling, ``not_in_replicates`` is what has robust errors."""
    facts, df = fit.spec.inputs.facts, fit.df_model
    notes = [*facts.notes, *fit.notes, *covariance.notes]
    if fit.pseudo_likelihood and covariance.kind == "nonrobust":
        notes.append("Model-based errors are not valid for this model. Leave cov_type out.")
    if covariance.replicates is not None and not_in_replicates:
        notes.append(f"{not_in_replicates} use the robust variance, between the same units.")
    notes += [*penalty_notes(fit), *of_selection]
    if facts.n_events < 10 * df:
        notes.append(
            f"There are under 10 events for each coefficient, so estimates may be biased and limits unreliable; "
            f"{df:.0f} coefficients call for {10 * df:.0f} events."
        )
    return notes


def likelihood_notes(fit: Fit, inference: Inference, tests: list[ChiSquareTest]) -> list[str]:
    """Say which tests of the whole model allow for clusters and weights, and what the weights' scale changes."""
    notes = []
    if inference.dependence.caveat("The likelihood ratio") and fit.df_model:
        is_robust = any(test.name == "Robust score" for test in tests)
        which = "Wald's and the robust score test allow" if is_robust else "Wald's alone allows"
        notes.append(f"Of the tests of the whole model, {which} for clusters and sampling weights.")
    if not np.isclose(fit.information_scale, 1, rtol=1e-3):
        notes.append(
            f"The weights have a mean of {fit.information_scale:,.4g}. The log-likelihood, AIC and BIC grow "
            "with it; tests and limits are those for weights of mean 1."
        )
    return notes


def with_names(tables: list[Block], coefficients: Coefficients, xname: Sequence[str] | None) -> list[Block]:
    """Return tables whose rows have the user's names for the parameters, if there are any."""
    if xname is None:
        return tables
    names = dict(zip(coefficients.names, coefficients.renamed(xname).names, strict=True))
    return [replace(each, rows=[[names.get(label, label), *cells] for label, *cells in each.rows]) for each in tables]


def fill_summary2(
    report: Summary2, facts: list[Fact], coefficients: Coefficients, alpha: float, float_format: str | None
) -> Summary2:
    """Add the facts and the coefficients to statsmodels' second kind of summary, and return that summary."""
    block, table = facts_block(facts), statsmodels_table(coefficients, alpha)
    report.add_printed(pd.DataFrame(block.rows), block)
    if float_format is None:
        report.add_printed(table, coefficient_block(coefficients, alpha, with_ratios=False))
    else:
        report.add_df(table, float_format=float_format)
    return report
