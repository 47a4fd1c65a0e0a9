"""What the results of curves and their tests share."""

from survformula.reporting.render import Report
from survformula.storage import container
from survformula.storage.records import Record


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
