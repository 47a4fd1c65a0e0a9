"""How curves and their tests are printed: their groups in words, and what all their results share."""

import re
from dataclasses import dataclass, field, replace

import pandas as pd

from survformula._typing import Level, Option
from survformula.formula.labels import Labels, level_words
from survformula.reporting.render import Report
from survformula.storage import container
from survformula.storage.records import Record


@dataclass(frozen=True)
class Naming:
    """The ``variables`` that are crossed into groups, as the formula has them."""

    variables: list[str] = field(default_factory=list)
    labels: Labels = field(default_factory=Labels)

    def updated(self, labels: Option) -> "Naming":
        """Return the naming with the user's ``labels=`` over its own."""
        return replace(self, labels=self.labels.updated(labels))

    @property
    def title(self) -> str:
        """The label of a single grouping variable. With several, each group's own label names the variables."""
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


class Printed:
    """An object that prints, and renders in notebooks, as its summary."""

    def summary(self) -> Report:
        """Return a table that prints as text, and has ``as_html()``, ``as_latex()`` and ``as_csv()``."""
        raise NotImplementedError

    def _record(self) -> Record:
        """Return what a file holds."""
        raise NotImplementedError

    def save(self, path: container.File) -> None:
        """Write these results, with the times behind them, to a file that ``sf.load`` opens.

        Parameters
        ----------
        path : str, path or binary file
            Where to write.
        """
        container.write(self._record(), path)

    def to_docx(self, path: container.File) -> None:
        """Write the summary as a Word document. This needs the extra ``survformula[office]``.

        Parameters
        ----------
        path : str, path or binary file
            Where to write.
        """
        self.summary().to_docx(path)

    def to_excel(self, path: container.File) -> None:
        """Write the summary as an Excel workbook. This needs the extra ``survformula[office]``.

        Parameters
        ----------
        path : str, path or binary file
            Where to write.
        """
        self.summary().to_excel(path)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
