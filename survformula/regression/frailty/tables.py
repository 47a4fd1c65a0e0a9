"""The tables of a fit's random effects: those of the groups, and the lines that a summary gains."""

import numpy as np
import pandas as pd

from survformula._errors import UndefinedAttribute
from survformula._typing import Level
from survformula.formula.variables.factors import level_text
from survformula.inference.hypotheses import ChiSquareTest, critical_value
from survformula.regression.fitting.fit import ODDS_RATIO
from survformula.regression.tables.summary import Fact
from survformula.reporting.blocks import Block
from survformula.reporting.cells import number

from .effects import DESIGN_EFFECTS, GROUP_TOTALS, RandomEffects
from .term import level_labels


def frailties(effects: RandomEffects) -> pd.DataFrame:
    """Return each group's predicted frailty with its limits, in a fit with one level."""
    if not effects.fit.is_nested:
        return _frailties_with_totals(effects)
    effects.single("frailties", "random_effects")
    index = pd.Index(effects.inputs.encoding.group_levels, name="group", tupleize_cols=False)
    return plotted_frailties(effects, 0).set_axis(index).assign(frailty=effects.group_frailties(0))


def _frailties_with_totals(effects: RandomEffects) -> pd.DataFrame:
    """The limits are quantiles of the frailty given the group's events and cumulative hazard."""
    if effects.n_groups:
        totals = effects.cached(GROUP_TOTALS)
        index = pd.Index(effects.inputs.encoding.group_levels, name="group", tupleize_cols=False)
    else:
        totals = effects.fit.group_totals()
        index = effects.inputs.rows.index
    limits = np.ones((len(index), 2))
    if effects.frailty.theta:
        with np.errstate(over="ignore"):
            limits = effects.law.quantiles(
                totals.events, totals.cumhaz, effects.frailty.theta, np.array([0.025, 0.975])
            )
    columns = {"frailty": totals.frailty, "lower": limits[:, 0], "upper": limits[:, 1]}
    return pd.DataFrame(columns | {"events": totals.events.astype(int), "expected": totals.cumhaz}, index)


def plotted_frailties(effects: RandomEffects, level: int) -> pd.DataFrame:
    """Return the predicted frailties; of nested effects, the exponentials of a level's own and of their limits."""
    if not effects.fit.is_nested:
        return _frailties_with_totals(effects)
    estimate, se, _ = effects.effects()[level]
    margin, labels = critical_value(0.05) * se, level_labels(effects.inputs.encoding)[level]
    columns = {"frailty": estimate, "lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame({name: np.exp(each) for name, each in columns.items()}, list(map(level_text, labels)))


def effects_by_level(effects: RandomEffects) -> dict[str, pd.DataFrame]:
    """Return the tables of ``random_effects``."""
    if not effects.n_groups:
        raise UndefinedAttribute("An unshared frailty has no groups, and so no random_effects. Use frailties.")
    levels = zip(effects.levels, level_labels(effects.inputs.encoding), effects.effects(), strict=True)
    return {
        name: pd.DataFrame({"estimate": own.estimate, "se": own.se}, _index(effects, labels, level))
        for level, (name, labels, own) in enumerate(levels)
    }


def _index(effects: RandomEffects, labels: list[Level], level: int) -> pd.Index:
    """The groups of ``(1 | village/mother)`` are named by both labels."""
    if isinstance(labels[0], tuple):
        names = effects.levels[: level + 1]
        return pd.MultiIndex.from_tuples(labels, names=names if len(names) == len(labels[0]) else None)
    return pd.Index(labels, name=effects.levels[level])


def in_words(effects: RandomEffects) -> str:
    """Name the kind of frailty, for the title of a table."""
    if effects.fit.is_nested:
        return "nested random effects" if effects.frailty.n_levels > 1 else "a random effect"
    return f"{'shared' if effects.n_groups else 'unshared'} {effects.law.title} frailty"


def size_facts(effects: RandomEffects) -> list[Fact]:
    """Return the number of groups at each level."""
    sizes = [len(labels) for labels in level_labels(effects.inputs.encoding) if labels]
    names = ["Groups"] if len(sizes) == 1 else [f"Groups ({name})" for name in effects.levels]
    return [(name, f"{size:,}") for name, size in zip(names, sizes, strict=False)]


def variance_block(effects: RandomEffects) -> Block:
    """Return a summary's table of the variances: a row for each nested level, or theta and Kendall's tau."""
    limits, law = effects.limits(0.05), effects.law
    headings = ["std err", "[95% profile" if effects.inference.has_likelihood else "[95% conf.", "interval]"]
    if effects.fit.is_nested:
        table = effects.components(limits).to_numpy()
        rows = [[name, *map(number, row)] for name, row in zip(effects.levels, table, strict=True)]
        ratio = "Median odds ratio" if effects.fit.ratio == ODDS_RATIO else "Median haz. ratio"
        return Block(rows, "lrrrrr", ["Level", "variance", *headings, ratio])
    theta = effects.frailty.theta
    rows = [["theta", *map(number, (theta, float(effects.standard_errors[0]), *limits[0]))]]
    if effects.n_groups:
        taus = (number(law.kendall_tau(limit)) if np.isfinite(limit) else "." for limit in limits[0])
        rows.append(["Kendall's tau", number(law.kendall_tau(theta)), "", *taus])
    return Block(rows, "lrrrr", ["Frailty", "estimate", *headings])


def variances_shown(effects: RandomEffects, alpha: float) -> pd.DataFrame:
    """Return `variancecomponents` with each level's ``pvalue``. Without the rows, 95% limits alone are known."""
    has_limits = alpha == 0.05 or not effects.inference.has_likelihood or effects.inputs.source is not None
    limits = effects.limits(alpha) if has_limits else np.full((effects.frailty.n_levels, 2), np.nan)
    pvalues = [np.nan if effects.is_held else effects.test(k).pvalue for k in range(len(limits))]
    return effects.components(limits).assign(pvalue=pvalues)


def tests(effects: RandomEffects) -> list[ChiSquareTest]:
    """Return the test of all the variances, and with several levels that of each."""
    levels = range(effects.frailty.n_levels) if effects.frailty.n_levels > 1 else []
    return [] if effects.is_held else [effects.test(), *map(effects.test, levels)]


def notes(effects: RandomEffects) -> list[str]:
    """Say how to read the ratios and the variances, and how they were estimated."""
    found = _notes_on_one_level(effects) if effects.frailty.n_levels == 1 else _notes_on_levels(effects)
    deff = effects.cached(DESIGN_EFFECTS)
    if effects.inference.has_likelihood and np.isfinite(deff).all() and not np.allclose(deff, 1):
        listed = ", ".join(f"{each:.2f} for {name}" for name, each in zip(effects.levels, deff, strict=True))
        found.append(f"The limits and tests of variances divide the likelihood ratio by a design effect: {listed}.")
    return found + effects.fit.notes_on_method(is_resampled=effects.covariance.replicates is not None)


def _notes_on_one_level(effects: RandomEffects) -> list[str]:
    notes = []
    if effects.is_held:
        notes.append(f"Ratios compare subjects of equal frailty. Its variance is held at {effects.frailty.theta:g}.")
    elif not effects.frailty.theta:
        notes.append("The frailty variance is estimated at zero, so the estimates are those of the model without it.")
    else:
        notes.append(
            "Ratios compare subjects of equal frailty. The test of theta = 0 is on the boundary, so its p is halved."
        )
    if effects.frailty.theta > 10:
        notes.append("So large a variance often means that the baseline does not fit. Compare a Cox or piecewise one.")
    return notes


def _notes_on_levels(effects: RandomEffects) -> list[str]:
    notes = ["Ratios compare subjects of equal random effects. The tests of variances allow for the boundary at 0."]
    if absent := [name for name, theta in zip(effects.levels, effects.frailty.variances, strict=True) if not theta]:
        notes.append(
            f"The variance is estimated at zero for {' and '.join(absent)}, so the estimates are those of the "
            f"model without {'that level' if len(absent) == 1 else 'those levels'}."
        )
    return notes
