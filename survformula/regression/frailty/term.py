"""The ``frailty()`` term: its options, and which rows share one."""

import numpy as np

from survformula._errors import DataError, FormulaError, listing, suggestion
from survformula._typing import Level
from survformula.formula.design.encoding import Encoding
from survformula.formula.frame import Frame
from survformula.formula.syntax.formula import Atom, as_call, literal_text
from survformula.formula.syntax.random_effects import is_random_effect, own_variable
from survformula.formula.variables.text import is_number
from survformula.numerics.linalg import varies_within
from survformula.regression.fitting.inputs import Inputs

_LAWS = {
    "gamma": "gamma", "lognormal": "lognormal", "gaussian": "lognormal", "gauss": "lognormal", "normal": "lognormal",
    "invgauss": "invgauss", "invgaussian": "invgauss", "inverse.gaussian": "invgauss",
}  # fmt: skip
_OPTIONS = ("x", "distribution", "dist", "theta", "sparse")  # R's sparse= chooses an algorithm, not a model


def law_named(name: str) -> str:
    """Return our name for a law, given ours, R's or Stata's."""
    if name not in _LAWS:
        raise FormulaError(
            f"The frailty law {name!r} is not one of 'gamma', 'lognormal', 'invgauss'.{suggestion(name, _LAWS)}"
        )
    return _LAWS[name]


def read_law(frame: Frame, option: str | None = None) -> str | None:
    """Return the law of the formula's frailty, if it has one. ``option`` is that of ``distribution=``."""
    if not (atoms := frame.parsed.specials("frailty")):
        return None
    written = _written_law(atoms[0])
    if written and option and written != option:
        raise FormulaError(f"{atoms[0].name} and distribution={option!r} name different laws. Leave one out.")
    return written or option or "gamma"


def _written_law(atom: Atom) -> str | None:
    """Return the law that a term names, by position, by keyword, or as in R's ``frailty.gaussian``."""
    call = atom.call
    if unknown := [name for name in call.named if name not in _OPTIONS]:
        raise FormulaError(f"{atom.name} takes a variable, distribution= and theta=, not {listing(unknown)}.")
    names = [literal_text(text, atom.name) for text in call.positional[1:]] + call.function.split(".", 1)[1:]
    names += [
        literal_text(call.named[option], atom.name) for option in ("distribution", "dist") if option in call.named
    ]
    return law_named(names[0]) if names else None


def require_groups(frame: Frame) -> None:
    """Let the clusters share a frailty, in a formula without a ``frailty()`` term."""
    if frame.parsed.specials("frailty"):
        return
    if not (clusters := frame.parsed.specials("cluster")):
        raise FormulaError("SharedFrailty must know the groups. Add + frailty(id) to the formula.")
    frame.parsed.atoms[clusters[0].name] = Atom(clusters[0].name, "", "frailty")
    frame.notes.append(f"The groups that share a frailty are those of {clusters[0].name}.")


def term_name(inputs: Inputs) -> str:
    """Return the ``frailty()`` term as it was written; of nested ones, the outermost."""
    return inputs.encoding.names_of("frailty")[0]


def held_variance(inputs: Inputs) -> float | None:
    """Return the ``theta=`` of a ``frailty()`` term: a number, or a name that the caller gave one."""
    terms = [name for name in inputs.encoding.names_of("frailty") if not is_random_effect(name)]
    if not terms or (call := as_call(terms[0])) is None or (text := call.named.get("theta")) is None:
        return None
    theta = inputs.encoding.scope.objects.get(text, text)
    if not is_number(theta) or not 0 < float(theta) < np.inf:
        raise FormulaError(f"In {terms[0]}, theta must be a positive number. For a variance of 0, remove the term.")
    return float(theta)


def level_names(encoding: Encoding) -> list[str]:
    """Return the name of each level's variable, from the outermost in."""
    return [_level_name(term, encoding) for term in encoding.names_of("frailty")]


def _level_name(term: str, encoding: Encoding) -> str:
    if is_random_effect(term):
        return own_variable(term)
    return encoding.expressions[term].name if term in encoding.expressions else "row"


def level_labels(encoding: Encoding) -> list[list[Level]]:
    """Return the labels of each level's groups."""
    return [encoding.group_levels, *(level.labels for level in encoding.subgroups)]


def check_groups(inputs: Inputs) -> None:
    """Refuse a single group, and sampling weights that differ within one."""
    data = inputs.rows
    if data.group is None:
        return
    term = term_name(inputs)
    if not data.group.any():
        raise DataError(f"{term} gives one group, so no variance between groups can be estimated. Remove the term.")
    if data.weights is not None and varies_within(data.weights, data.group):
        raise DataError(
            f"weights= must be the same for all rows of a group of {term}, as the group is the independent unit."
        )


def absorbed_note(inputs: Inputs) -> str:
    """Say that the strata leave nothing for a frailty to explain."""
    return (
        f"Each stratum holds one group of {term_name(inputs)}, so the baselines absorb the frailties. Their variance "
        "cannot be estimated, and has no limits or test. Remove the frailty, or the strata."
    )
