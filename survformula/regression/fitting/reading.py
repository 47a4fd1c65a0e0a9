"""From a user's call to a model frame."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Self

from survformula._errors import OptionError, reject_unknown
from survformula._typing import ColumnLike, Names, Option, TableLike
from survformula.formula.building import build_frame
from survformula.formula.frame import ROW_OPTIONS, FormulaSupport, Frame, RowOptions
from survformula.formula.states import States
from survformula.formula.variables.scope import caller_names
from survformula.regression.conventions import OF_RESULTS


def read_frame(
    formula: str, data: TableLike, options: dict[str, Option], support: FormulaSupport, owner: Callable[..., object]
) -> Frame:
    """Evaluate a formula for the function ``owner``, whose own options an error suggests too."""
    if set(options) - set(ROW_OPTIONS):
        own = [name for name, each in inspect.signature(owner).parameters.items() if each.kind == each.KEYWORD_ONLY]
        reject_unknown(options, list(dict.fromkeys(own + ROW_OPTIONS)), support.model)
    return build_frame(formula, data, RowOptions(**options), support, caller_names())


class FromFormula:
    """Anything that is built from a formula and a table."""

    _specials: ClassVar[tuple[str, ...]] = ("strata", "cluster")
    _interval_censoring: ClassVar[bool] = False
    _own_variable: ClassVar[str | None] = None  # one that the model supplies, and the data need not have
    _formula: str

    def __init__(self, formula: str, data: TableLike, **options: Option) -> None:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula!r})"

    if not TYPE_CHECKING:  # which would otherwise accept any attribute

        def __getattr__(self, name: str) -> object:
            if name in OF_RESULTS:
                raise AttributeError(
                    f"{type(self).__name__} is a model, and {name} belongs to its results. Call .fit() first."
                )
            return object.__getattribute__(self, name)

    @property
    def formula(self) -> str:
        """The formula, as written."""
        return self._formula

    @classmethod
    def from_formula(
        cls, formula: str, data: TableLike, subset: ColumnLike = None, drop_cols: Names = None, **options: Option
    ) -> Self:
        """Build the model; the same as calling the class.

        Parameters
        ----------
        formula : str
            An R-style formula.
        data : table
            A pandas, Polars or PyArrow table, or a dict of arrays.
        subset : mask, index labels or str, optional
            The rows to use.
        drop_cols : None
            statsmodels' option is refused: leave the terms out of the formula.
        **options
            The options of the class.

        Returns
        -------
        The model, not yet fitted.
        """
        if drop_cols is not None:
            raise OptionError("drop_cols= is not available. Leave the term out of the formula, as in '. - x'.")
        return cls(formula, data, **options) if subset is None else cls(formula, data, subset=subset, **options)

    @classmethod
    def _formula_support(cls) -> FormulaSupport:
        """Return what this model can use of the formula language."""
        return FormulaSupport(cls.__name__, cls._specials, cls._interval_censoring, cls._own_variable)

    @classmethod
    def _read(cls, formula: str, data: TableLike, options: dict[str, Option], states: States | None = None) -> Frame:
        """Evaluate the formula on a table in memory."""
        return read_frame(formula, data, options, replace(cls._formula_support(), states=states), cls.__init__)
