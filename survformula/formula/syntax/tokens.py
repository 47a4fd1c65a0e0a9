"""The words and symbols of a formula, and the label that patsy would give an expression."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from patsy.tokens import normalize_token_spacing

from survformula._errors import FormulaError

_TOKEN = re.compile(
    r"""(?P<string>(?i:[rbuf]|r[bf]|[bf]r)?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'))
      | (?P<quoted>`[^`]*`)
      | (?P<package>[A-Za-z][\w.]*:::?(?=[A-Za-z]))
      | (?P<number>0[xX][\da-fA-F]+L?|(?:\d+(?:_\d+)*\.?(?:\d+(?:_\d+)*)?|\.\d+)(?:[eE][-+]?\d+)?L?)
      | (?P<name>\.?[^\W\d][\w.]*)
      | (?P<symbol>%in%|%/%|%%|\*\*|//|<<|>>|[=!<>]=|&&|\|\||\S)""",
    re.VERBOSE,
)
OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")
MOST_CHARACTERS = 100_000
_NOT_PATSYS = {":", "!", "$", "?", "\\", "%in%", "%%", "%/%", "&&", "||"}
_patsy_spacing = lru_cache(maxsize=1024)(normalize_token_spacing)


class Token(NamedTuple):
    """A piece of a formula; ``spaced`` says whether white space stood before it."""

    kind: str
    text: str
    spaced: bool = False


def tokenize(text: str) -> list[Token]:
    """Split formula text into tokens, without package prefixes such as ``survival::``."""
    if len(text) > MOST_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
            "Write . for all the other columns, or compute long expressions as columns first."
        )
    tokens, spaced = [], False
    for match in _TOKEN.finditer(text):
        spaced = spaced or text[match.start() - 1 : match.start()].isspace()
        if match.lastgroup != "package":
            tokens.append(Token(str(match.lastgroup), match.group(), spaced))
            spaced = False
    _check_symbols(tokens, shortened(text))
    return tokens


def shortened(text: str, most: int = 200) -> str:
    """Return as much of a formula as a message can show."""
    return text if len(text) <= most else f"{text[: most // 2]} ... {text[-most // 2 :]}"


def _check_symbols(tokens: list[Token], text: str) -> None:
    """Refuse quotation marks and brackets that do not pair up, and the symbols that come from other conventions."""
    expected = []
    for symbol in (token.text for token in tokens if token.kind == "symbol"):
        if symbol in ("'", '"', "`"):
            raise FormulaError(f"A quotation mark ({symbol}) is never closed in {text!r}.")
        if symbol == "#":
            raise FormulaError(f"A formula cannot hold #, as {text!r} does. Stata's a##b is a * b, and a#b is a:b.")
        if symbol == "$":
            raise FormulaError(f"In {text}, write the column's name alone, without `$`.")
        if symbol in OPENING:
            expected.append(CLOSING[OPENING.index(symbol)])
        elif symbol in CLOSING and (not expected or expected.pop() != symbol):
            raise FormulaError(f"The bracket {symbol!r} closes nothing in {text!r}.")
    if expected:
        raise FormulaError(f"A closing {expected[-1]!r} is missing in {text!r}.")


def outermost(tokens: Sequence[Token]) -> Iterator[tuple[int, Token]]:
    """Yield the tokens that no bracket encloses, the outer brackets included, with their positions."""
    depth = 0
    for position, token in enumerate(tokens):
        depth -= token.text in CLOSING
        if depth == 0:
            yield position, token
        depth += token.text in OPENING


def split(tokens: list[Token], separators: Collection[str]) -> list[list[Token]]:
    """Split at the separators that no bracket encloses."""
    cuts = [-1, *(at for at, token in outermost(tokens) if token.text in separators), len(tokens)]
    return [tokens[cuts[k] + 1 : cuts[k + 1]] for k in range(len(cuts) - 1)]


def as_written(tokens: Sequence[Token]) -> str:
    """Join tokens with the spacing that they had."""
    return "".join(f" {token.text}" if token.spaced else token.text for token in tokens).strip()


def label(tokens: Sequence[Token]) -> str:
    """Name an expression as patsy would; one that patsy cannot read keeps its spacing."""
    if len(tokens) == 1:
        return tokens[0].text.strip("`")
    text = as_written(tokens)
    return text if any(map(_is_not_patsys, tokens)) else _patsy_spacing(text)


def _is_not_patsys(token: Token) -> bool:
    """Say whether Python would not read a token as one: a backticked name, an R operator, ``5L`` or ``x.1a``."""
    return token.kind == "quoted" or token.text in _NOT_PATSYS or bool(re.search(r"\dL$|\.\d\w*[^\W\d]", token.text))
