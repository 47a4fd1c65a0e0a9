"""The rows and the events behind each line of a table."""

import numpy as np

from survformula._typing import Array
from survformula.formula.design.layout import Term
from survformula.formula.design.wording import Line

from .specification import Specification


class LineCounts:
    """Counts the fitted rows, each as often as its frequency weight says, and without sampling weights."""

    def __init__(self, spec: Specification) -> None:
        self._spec = spec
        self._codes: dict[str, Array | None] = {}

    def _level_codes(self, name: str) -> Array | None:
        """Return each fitted row's level, or None for a factor that the model supplies, such as the period."""
        if name not in self._codes:
            inputs = self._spec.inputs
            frame, coding = inputs.sample.frame, inputs.encoding.design.codings[name]
            self._codes[name] = (
                coding.encode(frame.values[name])[inputs.frame_positions()] if name in frame.values else None
            )
        return self._codes[name]

    def rows_of(self, term: Term, line: Line) -> Array | None:
        """Mark a line's rows. A number's line has all of them, and a spline's is no set of rows, and gives None."""
        is_counted, _ = self._spec.rows_informing(term)
        for part in line.parts:
            codes = None if part.level is None else self._level_codes(part.variable)
            if codes is not None:
                is_counted = is_counted & (codes == part.level)
            elif part.words:
                return None
        return is_counted

    def __call__(self, term: Term, line: Line) -> tuple[float, float]:
        """Return the number of a line's rows and of their events, or NaN if it is no set of rows."""
        if (is_counted := self.rows_of(term, line)) is None:
            return np.nan, np.nan
        counts = self._spec.inputs.rows.frequencies * is_counted
        return float(counts.sum()), float(counts @ self._spec.rows_informing(term)[1])
