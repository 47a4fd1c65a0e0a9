"""``sf.load``."""

import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

from survformula._errors import DataError, reject_unknown
from survformula._typing import UserObject
from survformula.families.additive import model as additive
from survformula.families.additive import record as additive_record
from survformula.families.cox import model as cox
from survformula.families.cox import record as cox_record
from survformula.families.cox.frailty import record as cox_frailty_record
from survformula.families.curves import kaplan_meier, kaplan_meier_fit, life_table, logrank, mean_cumulative, turnbull
from survformula.families.multiple_events import model as multiple_events
from survformula.families.multiple_events import record as multiple_events_record
from survformula.families.parametric import model as parametric
from survformula.families.parametric import record as parametric_record
from survformula.families.periods import model as periods
from survformula.families.periods import record as periods_record
from survformula.families.rates import incidence
from survformula.families.states.aalen_johansen import fit as aalen_johansen_fit
from survformula.families.states.aalen_johansen import model as aalen_johansen
from survformula.families.states.cox import model as multi_state
from survformula.families.states.cox import record as multi_state_record
from survformula.families.states.fine_gray import model as fine_gray
from survformula.families.states.fine_gray import record as fine_gray_record
from survformula.loading import version1
from survformula.loading.format1.migration import migrate
from survformula.storage import container
from survformula.storage.records import Fields, Supplied, read_record


class Family(NamedTuple):
    """The version of a family's record that this release writes, and what opens one."""

    version: int
    open: Callable[[Fields], object]


FAMILIES = {
    additive_record.FAMILY: Family(additive_record.VERSION, additive.open_fit),
    cox_record.FAMILY: Family(cox_record.VERSION, cox.open_fit),
    cox_frailty_record.FAMILY: Family(cox_frailty_record.VERSION, cox.open_frailty_fit),
    multiple_events_record.FAMILY: Family(multiple_events_record.VERSION, multiple_events.open_fit),
    parametric_record.FAMILY: Family(parametric_record.VERSION, parametric.open_fit),
    periods_record.FAMILY: Family(periods_record.VERSION, periods.open_fit),
    kaplan_meier_fit.FAMILY: Family(kaplan_meier_fit.VERSION, kaplan_meier.open_fit),
    life_table.FAMILY: Family(life_table.VERSION, life_table.open_fit),
    logrank.FAMILY: Family(logrank.VERSION, logrank.open_fit),
    mean_cumulative.FAMILY: Family(mean_cumulative.VERSION, mean_cumulative.open_fit),
    aalen_johansen_fit.FAMILY: Family(aalen_johansen_fit.VERSION, aalen_johansen.open_fit),
    turnbull.FAMILY: Family(turnbull.VERSION, turnbull.open_fit),
    multi_state_record.FAMILY: Family(multi_state_record.VERSION, multi_state.open_fit),
    fine_gray_record.FAMILY: Family(fine_gray_record.VERSION, fine_gray.open_fit),
    incidence.FAMILY: Family(incidence.VERSION, incidence.open_fit),
}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError, AttributeError),
    *(RuntimeError, OverflowError),
)


class _Newer(Exception):
    """A file holds something that a later release introduced."""


def load(path: container.File, functions: Mapping[str, UserObject] | None = None, **more: UserObject) -> UserObject:
    """Open a fit that ``save`` wrote.

    Loading runs no code from the file. Predicting for new data runs the formula, which is Python.

    Parameters
    ----------
    path : str, path or binary file
        The saved fit.
    functions : dict, optional
        Your own functions that the formula calls, by name; and ``"tt"`` for the ``tt=`` option. A file cannot hold
        them, and what needs one that is missing says so.
    **more
        The same, as keywords.

    Returns
    -------
    The results, as they were saved.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> sf.CoxPH("Surv(time, status == 2) ~ age", lung).fit().save("lung.fit")
    >>> sf.load("lung.fit").hazard_ratios().round(2)
         hazard_ratio  lower  upper  pvalue
    age          1.02    1.0   1.04    0.04
    """
    supplied = Supplied({**(functions or {}), **more})
    name = repr(str(path)) if isinstance(path, str | os.PathLike) else getattr(path, "name", "The file")
    try:
        with container.opened(path) as opened:
            fit = read_record(_current_record(opened), _open_family, supplied)
    except _Newer as error:
        raise DataError(f"{name} was saved by a newer survformula, {error}. Upgrade survformula.") from None
    except container.TooLargeError:
        raise
    except _DAMAGE as error:
        raise DataError(
            f"{name} is not a fit saved by survformula, or is damaged or cut short ({type(error).__name__}: {error}). "
            "Copy it again, or fit the model and save() it."
        ) from error
    if more:
        reject_unknown(more, [*supplied.wanted, "functions"], "load(), for this file,")
    return fit


def _current_record(opened: container.Container) -> object:
    """Return a file's record in the current format, and the current version of its family."""
    if opened.version > container.VERSION:
        raise _Newer(f"in format {opened.version}; this one reads up to format {container.VERSION}")
    record = migrate(opened) if opened.version == 1 else opened.record()
    if isinstance(record, dict) and record.get("family") in version1.REGRESSIONS and record.get("version") == 1:
        version1.migrate(record)
    return record


def _open_family(fields: Fields) -> object:
    """Hand a record to the family that wrote it."""
    name, version = fields.text("family"), fields.integer("version")
    if name not in FAMILIES or version > FAMILIES[name].version:
        raise _Newer(f"as version {version} of the family {name!r}, which this one does not know")
    if version != FAMILIES[name].version:
        fields.refuse("version", f"is {version}, which no release wrote")
    return FAMILIES[name].open(fields)
