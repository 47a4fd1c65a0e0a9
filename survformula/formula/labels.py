"""Variables and levels in words, for tables and plots. Labels change what is shown, and never a name in ``params``."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from survformula._typing import Level, Option, TableLike
from survformula.storage.layouts import TEXT, mapping

from .variables.factors import level_text

TIMES = " \u00d7 "  # joins the parts of an interaction
# Functions that say how their first argument is coded, and so add nothing to its name.
_CODINGS = {
    "C", "factor", "as.factor", "relevel", "droplevels", "addNA", "as.character", "as.numeric", "I", "const", "prop",
    "cut", "ns", "nsk", "rcs", "bs", "cr", "cc", "poly", "pspline",
}  # fmt: skip
_CROSSINGS = {"strata", "interaction", "ridge"}
_ENDINGS = {"scale": " (per SD)", "standardize": " (per SD)", "center": "", "tt": ", changing with time"}
_CALL = re.compile(r"([\w.]+)\((.*)\)", re.DOTALL)
_QUOTED = r"""'[^']*'|"[^"]*\""""


@dataclass(frozen=True)
class Labels:
    """The text for each column or, where the user gave one, for a whole variable such as ``log(x)``."""

    texts: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, option: Option, data: TableLike) -> "Labels":
        """Return the labels in a table's ``attrs["variable_labels"]``, overridden by the option ``labels=``."""
        attrs = getattr(data, "attrs", None)
        own = attrs.get("variable_labels") if isinstance(attrs, Mapping) else None
        return cls().updated(own if isinstance(own, Mapping) else None).updated(option)

    def updated(self, option: Option) -> "Labels":
        """Return the labels, overridden by the option ``labels=``.

        A blank one, as Stata gives a column without any, counts for none.
        """
        if option is None:
            return self
        if not hasattr(option, "items"):
            raise TypeError("labels= must be a dict from a column's name to its text, such as {'b4': 'Sex'}.")
        given = {str(name): str(text).strip() for name, text in option.items() if text is not None}
        return Labels({**self.texts, **{name: text for name, text in given.items() if text}})

    def variable(self, name: str) -> str:
        """Return a variable in words: ``C(b4, Treatment(1))`` is ``Sex``, and ``log(b4)`` is ``log(Sex)``."""
        name = name[1:-1] if re.fullmatch("`[^`]*`", name) else name
        for known in (name, *(each for each in self.texts if "(" in each and _unspaced(each) == _unspaced(name))):
            if known in self.texts:
                return self.texts[known]
        function, arguments = _as_call(name)
        if function in _CODINGS or function in _ENDINGS:
            return self.variable(arguments[0]) + _ENDINGS.get(function, "")
        if function in _CROSSINGS:
            return ", ".join(self.variable(each) for each in arguments if not re.match(r"[\w.]+ ?=[^=]", each))
        return self.in_full(name)

    def in_full(self, name: str) -> str:
        """Return a variable as it was written, with labels in place of its columns."""
        return replaced(name, self.texts, keeps_quotes=True).replace("`", "")

    def distinct(self, names: Iterable[str]) -> dict[str, str]:
        """Return the words for some variables. Those that would read alike, as ``x`` and ``cut(x, 3)``, are in full."""
        words = {name: self.variable(name) for name in names}
        counts = Counter(words.values())
        return {name: text if counts[text] == 1 else self.in_full(name) for name, text in words.items()}

    def in_note(self, note: str, names: Mapping[str, str]) -> str:
        """Put words for ``names``, and for columns, in a sentence. A name that may be a word of its own stays."""
        known = {**self.texts, **names}
        return replaced(note, {name: text for name, text in known.items() if not name.isalpha()}, keeps_quotes=False)


def level_words(level: Level) -> str:
    """Return a level as a paper prints it."""
    if isinstance(level, tuple):
        return ", ".join(map(level_words, level))
    if isinstance(level, bool | np.bool_):
        return "yes" if level else "no"
    return level_text(level)


def replaced(text: str, words: Mapping[str, str], keeps_quotes: bool) -> str:
    """Replace whole names, the longest first. A function of the same name stays."""
    names = sorted((name for name in words if name in text), key=len, reverse=True)
    if not names:
        return text
    pattern = rf"(?<![\w.])(?:{'|'.join(map(re.escape, names))})(?![\w(]|\.\w)"
    return re.sub(
        f"{_QUOTED}|{pattern}" if keeps_quotes else pattern, lambda found: words.get(found[0], found[0]), text
    )


def _unspaced(text: str) -> str:
    return text.replace(" ", "")


def _as_call(name: str) -> tuple[str, list[str]]:
    """Return the function and the arguments of a name that is one call.

    A name need not be valid code.
    """
    if not (call := _CALL.fullmatch(name)):
        return "", []
    arguments, depth = [""], 0
    for piece in re.findall(f"{_QUOTED}|`[^`]*`|.", call[2], re.DOTALL):
        depth += (piece in "([{") - (piece in ")]}")
        if depth < 0:  # as in f(a) + g(b)
            return "", []
        if piece == "," and not depth:
            arguments.append("")
        else:
            arguments[-1] += piece
    return call[1], [each.strip() for each in arguments]


LABELS = mapping(name=TEXT, text=TEXT).converted(lambda labels: labels.texts, Labels)  # as a saved fit holds them
