"""Survival shown as risk: ``1 - S``, on request per 1,000."""

from numbers import Real

import pandas as pd

from survformula._errors import choose


def check_per(per: float) -> None:
    """Refuse what cannot be the base of a rate or a risk."""
    if not isinstance(per, Real) or not 0 < float(per) < float("inf"):
        raise ValueError(f"per={per!r} must be a positive number, such as 1000.")


def as_failure(table: pd.DataFrame, per: float) -> pd.DataFrame:
    """Return a table with ``failure`` in place of ``survival``. Its lower limit comes from survival's upper one."""
    check_per(per)
    risks = {"survival": 1 - table.survival, "se": table.se, "lower": 1 - table.upper, "upper": 1 - table.lower}
    return table.assign(**{name: per * values for name, values in risks.items()}).rename(
        columns={"survival": "failure"}
    )


def shown_as(table: pd.DataFrame, kind: str, per: float) -> pd.DataFrame:
    """Return a table of survival as the options ``kind=`` and ``per=`` ask."""
    if choose("kind", kind, ("survival", "failure")) == "failure":
        return as_failure(table, per)
    refuse_per(per)
    return table


def refuse_per(per: float) -> None:
    """Refuse ``per=`` for anything but a risk."""
    if per != 1:
        raise ValueError("per= goes with kind='failure'.")
