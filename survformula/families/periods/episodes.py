"""The user's rows, split at cuts."""

import numpy as np
import pandas as pd

from survformula._errors import count_of, listing, warn
from survformula._typing import Numbers, TableLike
from survformula.formula.building import MISSING
from survformula.formula.cuts import Intervals, read_cuts, snapped
from survformula.formula.frame import FormulaSupport, Frame
from survformula.numerics.risksets import person_periods
from survformula.regression.fitting.reading import read_frame


def split_episodes(response: str, data: TableLike, cuts: Numbers) -> pd.DataFrame:
    """Split each row's follow-up at the cuts, as R's ``survSplit`` and Stata's ``stsplit`` do.

    Parameters
    ----------
    response : str
        ``"Surv(time, event)"`` or ``"Surv(start, stop, event)"``.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    cuts : list of float
        The boundaries after zero; intervals are ``(a, b]``, and the last is open-ended.

    Returns
    -------
    pandas.DataFrame
        The data with a row for each interval. The columns ``start``, ``stop``, ``event`` and ``interval`` are added or
        replaced; any others, the original time among them, are repeated.

    Examples
    --------
    >>> import survformula as sf
    >>> rows = sf.split_episodes("Surv(time, died)", {"time": [10], "died": [1]}, cuts=[3, 6])
    >>> rows[["start", "stop", "event", "interval"]]
       start  stop  event  interval
    0    0.0   3.0      0    (0, 3]
    1    3.0   6.0      0    (3, 6]
    2    6.0  10.0      1  (6, inf)
    """
    formula = f"{response.split('~')[0]} ~ 1" if isinstance(response, str) else response
    frame = read_frame(formula, data, {}, FormulaSupport("split_episodes", ()), split_episodes)
    outcome = frame.outcome
    cuts = read_cuts(cuts)
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    start = np.zeros(len(frame.rows)) if outcome.start is None else snapped(outcome.start, cuts)
    stop = snapped(outcome.stop, cuts)
    first, last = np.searchsorted(cuts, start, side="right"), np.searchsorted(cuts, stop)
    row, period = person_periods(first, last, len(frame.table.names))
    warn_of_losses(frame, ("start", "stop", "event", "interval"))
    if n_at_zero := int(np.sum(outcome.event & (stop == start))):
        warn(
            f"The rows of {count_of(n_at_zero, 'event')} at time 0 have stop == start, so a model of the split data "
            "drops them. Fit the unsplit data, or split Surv(pmax(time, 0.5), event)."
        )
    labels = Intervals(np.append(0, edges[1:])).labels
    return (
        frame.table.to_frame()
        .iloc[frame.rows[row]]
        .reset_index(drop=True)
        .assign(
            start=np.maximum(start[row], edges[period]),
            stop=np.minimum(stop[row], edges[period + 1]),
            event=(outcome.event[row] & (period == last[row])).astype(int),
            interval=pd.Categorical.from_codes(period, labels),
        )
    )


def warn_of_losses(frame: Frame, added: tuple[str, ...]) -> None:
    """The result is a plain table with no summary, so whatever it loses is a warning."""
    if n_missing := frame.losses[MISSING]:
        warn(f"{count_of(n_missing, 'row')} dropped for missing values in {frame.parsed.response_name}.")
    own = {name for part in frame.response.values() for name in part.columns}
    if replaced := [name for name in added if name in frame.table.names and name not in own]:
        warn(f"The data's own {listing(replaced)} is replaced in the result. To keep it, rename it first.")
