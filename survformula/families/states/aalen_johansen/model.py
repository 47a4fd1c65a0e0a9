"""The Aalen-Johansen estimator, and its results."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Never

import pandas as pd

from survformula._errors import DataError, UndefinedError, choose, reject_unknown
from survformula._typing import ColumnLike, Level, Missing, Numbers, Option, TableLike
from survformula.families.curves.groups import design_df, grouped_rows
from survformula.families.curves.naming import Printed
from survformula.families.states.moves import StateOptions, counts_table, read_moves, state_position, transitions_block
from survformula.formula.cuts import read_grid
from survformula.formula.frame import row_options
from survformula.formula.labels import level_words
from survformula.formula.states import States
from survformula.formula.survey.design import SurveyDesign
from survformula.inference.hypotheses import critical_value, wald_tail
from survformula.inference.survival_limits import CONF_TYPES
from survformula.regression.fitting.reading import FromFormula
from survformula.regression.prediction.curves import check_per
from survformula.reporting.blocks import Block
from survformula.reporting.cells import limit_headings, number
from survformula.reporting.render import Report
from survformula.storage.layouts import TEXT, Layout
from survformula.storage.records import Fields, Record

from .fit import RECORD, StateCurves
from .gray import gray_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survformula.reporting.plots.canvas import Drawn


class AalenJohansen(FromFormula):
    """The cumulative incidence of each cause, or the probability of being in each state, by group.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, cause) ~ sex"``, where the event column holds the cause or the state entered.
        ``Surv(start, stop, state)`` gives late entry or several moves. ``strata()`` is for `gray_test` alone.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    censored : optional
        The value of the event column that means no move. It may be left out if that is the number 0.
    id : str, optional
        The column that names the subject of each start-stop row. A row starts where the subject's last move led.
    state : str, optional
        A column with the state at each row's start, for subjects who do not all start in one.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov chains based on
    censored observations. Scandinavian Journal of Statistics, 5, 141-150.

    Gray, R. J. (1988). A class of K-sample tests for comparing the cumulative incidence of a competing risk. Annals of
    Statistics, 16, 1141-1154.

    Examples
    --------
    >>> import survformula as sf
    >>> mgus = sf.datasets.load("mgus2")
    >>> mgus["cause"] = mgus.pstat.where(mgus.pstat == 1, 2 * mgus.death)  # 1 is a malignancy, and 2 death without one
    >>> res = sf.AalenJohansen("Surv(ptime, cause) ~ sex", mgus).fit()
    >>> res.table([120], state=1)[["group", "estimate", "se"]].round(3)
      group  estimate     se
    0     F     0.074  0.011
    1     M     0.055  0.009
    """

    def __init__(
        self, formula: str, data: TableLike, censored: Level | None = None, *, id: str | None = None,
        state: str | None = None, weights: ColumnLike = None, design: SurveyDesign | None = None,
        freq_weights: ColumnLike = None, subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True,
        labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        self._formula = formula
        frame = self._read(formula, data, options, States(censored))
        if not frame.outcome.event.any():
            raise DataError(
                f"There are no events: {frame.response['event'].name} is {frame.censored!r} in every row used."
            )
        self._moves, subject = read_moves(frame, StateOptions(frame.censored, id, state))
        has_groups = any(atom.special is None for atom in frame.parsed.atoms.values())
        if has_groups and frame.parsed.specials("strata"):
            frame.notes.append("strata() stratifies gray_test(). The curves are of all the strata together.")
        groups = grouped_rows(frame, specials=(None,) if has_groups else ("strata",))
        strata = groups.data.strata if has_groups else None
        self._groups = replace(groups, data=replace(groups.data, subject=subject, strata=strata))

    def fit(self, conf_type: str = "log", alpha: float = 0.05, **unknown: Option) -> "AalenJohansenResults":
        """Estimate each group's state probabilities.

        Parameters
        ----------
        conf_type : {"log", "log-log", "plain", "logit", "arcsin"}
            The scale on which the limits are symmetric. R's default is log, and Stata's log-log.
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        AalenJohansenResults
        """
        reject_unknown(unknown, ("conf_type", "alpha"), "fit()")
        critical_value(alpha)
        groups = self._groups
        fit = StateCurves(groups, self._moves, alpha, choose("conf_type", conf_type, CONF_TYPES), [])
        fit.notes.extend(groups.all_notes() + fit.cautions())
        return AalenJohansenResults(self.formula, fit)


class AalenJohansenResults(Printed):
    """State probabilities, with standard errors by the infinitesimal jackknife over subjects, clusters or PSUs.

    Attributes
    ----------
    nobs, n_events : int
        The rows used, and their moves.
    states : list
        The initial state, and then the others.
    """

    def __init__(self, formula: str, fit: StateCurves) -> None:
        self._formula, self._fit = formula, fit
        self.nobs, self.n_events = int(fit.groups.sizes().sum()), int(fit.groups.events().sum())
        self.states = list(fit.moves.states)

    def _record(self) -> Record:
        return _RECORD.write(fit=self._fit, formula=self._formula)

    @property
    def df_design(self) -> int:
        """The degrees of freedom of a survey's design, on which the limits use t."""
        return design_df(self._fit.groups.inference.df)

    @property
    def transitions(self) -> pd.DataFrame:
        """The number of rows that go from each state to each, or are censored, without sampling weights."""
        return counts_table(self._fit.moves.counts(self._fit.groups.data.frequencies), self._fit.moves.states)

    def _positions(self, state: Level | list[Level] | None) -> list[int]:
        states = self._fit.moves.states
        asked = states if state is None else state if isinstance(state, list) else [state]
        return [state_position(each, states, "state") for each in asked]

    def table(self, times: Numbers = None, state: Level | list[Level] | None = None, per: float = 1) -> pd.DataFrame:
        """Return the curves as a table.

        Parameters
        ----------
        times : array, optional
            By default, every time when a row ends. The curves are right-continuous steps, flat after the last row.
        state : optional
            One state, or a list of them; by default all.
        per : float
            Multiplies the probabilities: 1000 gives deaths per 1,000.

        Returns
        -------
        pandas.DataFrame
            A row for each ``group``, ``state`` and ``time``. ``n_risk`` are at risk then, and ``n_in_state`` of them
            are in that state; ``n_event`` entered it since the previous time. Then ``estimate``, ``se``, ``lower`` and
            ``upper``. With sampling weights the counts are sums of weights.
        """
        check_per(per)
        table = self._fit.table(None if times is None else read_grid(times), self._positions(state))
        return table if per == 1 else table.assign(**{name: per * table[name] for name in table.columns[-4:]})

    def time_in_state(self, tau: float) -> pd.DataFrame:
        """Return the mean time that is spent in each state up to ``tau``: the area under its curve.

        Parameters
        ----------
        tau : float
            The horizon.

        Returns
        -------
        pandas.DataFrame
            A row for each group and state: ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        [horizon] = read_grid(tau, "tau")
        return self._fit.time_in_state(horizon)

    def gray_test(self) -> pd.DataFrame:
        """Test, for each cause, that the groups have the same cumulative incidence, within any ``strata()``.

        Returns
        -------
        pandas.DataFrame
            A row for each cause, with ``chi2``, ``df`` and ``pvalue``. With weights, clusters or a design the variance
            is linearised, and under a design the p-value is that of ``F = chi2 / df``.
        """
        groups, moves = self._fit.groups, self._fit.moves
        if not moves.are_competing_risks:
            raise UndefinedError("Gray's test is for competing risks, with one move to a subject. Use MultiStateCox.")
        if len(groups.labels) < 2:
            raise UndefinedError("gray_test() needs two or more groups. Put a factor on the right of the formula.")
        tests = [gray_test(groups, moves.destination == k) for k in range(1, len(moves.states))]
        table = pd.DataFrame(tests, pd.Index(moves.states[1:], name="cause"), ["chi2", "df"])
        return table.assign(pvalue=wald_tail(table.chi2.to_numpy(), table.df.to_numpy(), groups.inference.df))

    def summary(self) -> Report:
        """Return the counts of the moves, and each group's probabilities at the end of its follow-up.

        Returns
        -------
        A table that prints as text, and has ``as_html()``, ``as_latex()``, ``to_docx()`` and ``to_excel()``.
        """
        fit, naming = self._fit, self._fit.groups.naming
        whole = naming.in_words(self.table()).groupby(["group", "state"], sort=False)
        rows = [
            [
                row.group,
                level_words(row.state),
                f"{row.time:g}",
                *map(number, (row.estimate, row.se, row.lower, row.upper)),
            ]
            for row in whole.tail(1).itertuples()
        ]
        header = [naming.title, "state", "at time", "probability", "std err", *limit_headings(fit.alpha)]
        blocks = [transitions_block(self.transitions), Block(rows, "llrrrrr", header)]
        unit = fit.groups.inference.unit_noun
        errors = f"Limits are on the {fit.conf_type} scale, from the infinitesimal jackknife over {unit}s."
        return Report("Aalen-Johansen estimates", blocks, [*fit.notes, errors], self._formula)

    def plot(
        self, state: Level | list[Level] | None = None, *, stacked: bool = False, ci: bool = True,
        at_risk: bool | Numbers = False, per: float = 1, labels: Mapping[str, str] | None = None,
        ax: "Axes | None" = None,
    ) -> "Drawn":  # fmt: skip
        """Plot the state probabilities.

        Parameters
        ----------
        state : optional
            One state, or a list of them; by default, all but the initial one.
        stacked : bool
            Stack all the states, with a panel for each group.
        ci : bool
            Shade the pointwise limits.
        at_risk : bool or list of times
            Print the numbers at risk under the axis.
        per : float
            Multiplies the probabilities.
        labels : dict, optional
            The text to show for each column, over that which the model has.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        The Axes if there is one panel, or else the Figure.
        """
        from . import figures

        naming = self._fit.groups.naming.updated(labels)
        shown = self._positions(self.states[0 if stacked else 1 :] if state is None else state)
        check_per(per)
        if stacked:
            return figures.stacked(self._fit, naming, shown, per, ax)
        return figures.curves_by_state(self._fit, naming, shown, per, ci, at_risk, ax)


_RECORD = Layout(AalenJohansenResults, fit=RECORD.spread, formula=TEXT)


def open_fit(fields: Fields) -> AalenJohansenResults:
    """Return the results in a saved record."""
    return _RECORD.read(fields)
