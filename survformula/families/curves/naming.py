"""Groups in words, for the headings of tables and the legends of plots."""

import re
from dataclasses import dataclass, field, replace

import pandas as pd

from survformula._typing import Level, Option
from survformula.formula.labels import Labels, level_words


@dataclass(frozen=True)
class Naming:
    """The ``variables`` that are crossed into groups, as the formula has them."""

    variables: list[str] = field(default_factory=list)
    labels: Labels = field(default_factory=Labels)

    def updated(self, labels: Option) -> "Naming":
        """Return it with a ``labels=``."""
        return replace(self, labels=self.labels.updated(labels))

    @property
    def title(self) -> str:
        """That of a single variable. Of several, each group has the names in its own label."""
        return self.labels.variable(self.variables[0]) if len(self.variables) == 1 else ""

    def group(self, label: Level) -> str:
        """Return a group in words."""
        text = level_words(label)
        if len(self.variables) > 1:
            for name in self.variables:
                text = f", {text}".replace(f", {name}=", f", {self.labels.variable(name)}=", 1)[2:]
            text = re.sub(r"=(TRUE|FALSE)\b", lambda found: f"={level_words(found[1] == 'TRUE')}", text)
        return text

    def groups(self, labels: pd.Index) -> pd.Index:
        """Return several in words."""
        return pd.Index([self.group(label) for label in labels], dtype=object)

    def in_words(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table whose column ``group`` is in words."""
        codes, labels = pd.factorize(table.group)
        return table.assign(group=self.groups(labels)[codes])
