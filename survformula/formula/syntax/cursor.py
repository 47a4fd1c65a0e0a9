"""A place in a list of tokens."""

import ast
from typing import NoReturn, TypeVar

from survformula._errors import FormulaError

from .tokens import Token, as_written, shortened

Node = TypeVar("Node", bound=ast.expr | ast.keyword | ast.arg)
END = Token("end", "")


class Cursor:
    """Reads tokens from left to right, and marks each node with the tokens that it came from."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.position = 0

    def peek(self, ahead: int = 0) -> Token:
        """Return the next token, without moving the cursor."""
        position = self.position + ahead
        return self.tokens[position] if position < len(self.tokens) else END

    def take(self) -> Token:
        """Pass the next token."""
        token = self.peek()
        self.position += 1
        return token

    def skip(self, text: str) -> bool:
        """Pass the next token if it is this one, and say whether it was."""
        if found := self.peek().text == text:
            self.position += 1
        return found

    def expect(self, text: str) -> None:
        """Pass a token that must come next."""
        if not self.skip(text):
            self.refuse()

    def placed(self, node: Node, start: int) -> Node:
        """Mark a node as reaching from ``start`` to here. Its "columns" count tokens."""
        node.lineno = node.end_lineno = 1
        node.col_offset, node.end_col_offset = start, self.position
        return node

    def refuse(self) -> NoReturn:
        """Say that the next token is out of place."""
        token, text = self.peek(), shortened(as_written(self.tokens))
        if token.text == "=":
            remedy = "To compare, write ==."
        elif token.kind in ("symbol", "end"):
            remedy = "Look for a missing or doubled operator."
        else:
            remedy = "Join terms with +, and put a column name that has spaces or symbols in backticks: `birth weight`."
        raise FormulaError(f"{text!r} cannot be read at {repr(token.text) if token.text else 'its end'}. {remedy}")


def tokens_of(node: ast.expr, tokens: list[Token]) -> list[Token]:
    """Return the tokens that a node was read from."""
    return tokens[node.col_offset : node.end_col_offset]
