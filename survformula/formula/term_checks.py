"""Whether a model can use the terms of a formula, and whether they are likely to be what was meant."""

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError

from .frame import FormulaSupport, Frame, RowOptions
from .survey.design import SurveyDesign
from .syntax.formula import Atom, ParsedFormula, is_quoted
from .syntax.random_effects import is_random_effect
from .variables.columns import LONGEST_IN_A_FLOAT
from .variables.gaps import PerRow

_WHERE_SPECIALS_WORK = {
    "tt": "CoxPH", "const": "AalenAdditive", "prop": "CoxAalen", "frailty": "SharedFrailty", "ridge": "CoxPH",
    "pspline": "ns(), which has no penalty",
}  # fmt: skip
_GROUPINGS = ("cluster", "frailty")
_LONGEST_IN_SINGLE = 2**24
MOST_LEVELS = 3


def check_specials(parsed: ParsedFormula, support: FormulaSupport) -> None:
    """Refuse a special term that the model cannot use, or that a formula can have but once."""
    for atom in parsed.atoms.values():
        if atom.special and atom.special not in support.specials:
            in_memory = atom.special in support.specials_in_memory
            instead = "a table in memory" if in_memory else _WHERE_SPECIALS_WORK.get(atom.special)
            remedy = f"Remove the term, or use {instead}." if instead else "Remove the term."
            raise FormulaError(f"{support.model} cannot use {atom.name}. {remedy}")
    for kind in _GROUPINGS:
        names = [atom.name for atom in parsed.specials(kind)]
        if len(names) > 1 and not all(map(is_random_effect, names)):
            nested = " For nested groups write (1 | village/mother)." if kind == "frailty" else ""
            raise FormulaError(f"A formula can have one {kind}() term, not {' and '.join(names)}.{nested}")
        if len(names) > MOST_LEVELS:
            raise FormulaError(f"Random effects can have {MOST_LEVELS} levels, and {', '.join(names)} are more.")


def check_design(design: SurveyDesign, parsed: ParsedFormula, options: RowOptions) -> None:
    """Refuse what a survey design replaces, and rows that belong together in a design that draws them one by one."""
    if options.weights is not None:
        raise DataError("weights= cannot be used with design=. Name the column in SurveyDesign(weights=...).")
    if design.psu is None and design.replicate_weights is None:
        together = [atom.name for kind in _GROUPINGS for atom in parsed.specials(kind) if variable_text(atom)]
        if together or options.freq_weights is not None:
            raise DataError(
                "The design has no psu=, so it takes each row to be drawn on its own, which "
                f"{' and '.join(together) or 'freq_weights='} contradicts. Name the unit that was drawn in psu=."
            )


def variable_text(atom: Atom) -> str | None:
    """Return the expression that an atom evaluates, or None for a ``frailty()`` without a variable."""
    if atom.special not in _GROUPINGS:
        return atom.text
    call = atom.call
    variables = call.positional + ([call.named["x"]] if "x" in call.named else [])
    if atom.special == "frailty" and len(variables) == 2 and is_quoted(variables[1]):
        variables.pop()
    if len(variables) != 1 and (variables or atom.special == "cluster"):
        raise FormulaError(f"{atom.name} needs one variable. For several, write {atom.special}(interaction(a, b)).")
    if atom.special == "cluster" and (unknown := [name for name in call.named if name != "x"]):
        raise FormulaError(f"cluster() has no argument {unknown[0]!r}. It takes one variable.")
    return variables[0] if variables else None


def follow_up_cautions(frame: Frame) -> list[str]:
    """Point out a term that is computed from the end of follow-up, and so knows the outcome in advance."""
    ends = [frame.response[role].columns for role in ("stop", "lower", "upper") if role in frame.response]
    return [
        f"{name} is computed from the follow-up time, which is the outcome, so the fit is biased. For an effect that "
        "changes with time, use tt() in CoxPH, or split the episodes."
        for name, expression in frame.expressions.items()
        if frame.parsed.atoms[name].special not in ("tt", *_GROUPINGS) and name not in frame.deferred
        if any(columns and set(columns) <= set(expression.columns) for columns in ends)
    ]


def long_id_cautions(parsed: ParsedFormula, variables: dict[str, PerRow]) -> list[str]:
    """Point out ids that are held as floats, and are so long that different ones may have become equal."""
    ids = {name: each for name, each in variables.items() if parsed.atoms[name].special in _GROUPINGS}
    return [
        f"The ids of {name} are floats, and too long for a float to tell neighbours apart. Groups may have been "
        "merged: read the ids as integers or text."
        for name, each in ids.items()
        if isinstance(each.value, pd.Series) and each.value.dtype.kind == "f"
        if np.any(each.value.abs() > (_LONGEST_IN_SINGLE if each.was_single else LONGEST_IN_A_FLOAT))
    ]
