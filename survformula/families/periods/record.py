"""The record of a piecewise exponential or discrete-time fit."""

from survformula.families.hazards.fit import HazardFit
from survformula.families.hazards.record import read_hazard_fit, read_shared, write_hazard_fit
from survformula.storage.records import Fields, Record

from .partial import TRIALS
from .person_periods import PeriodFamily
from .specification import PeriodSpecification
from .tabulated import Tabulation

FAMILY, VERSION = "periods", 2


def write(fit: HazardFit[PeriodSpecification]) -> Record:
    """Return the record of a fit."""
    family, table = fit.spec.family, fit.spec.tabulation
    return {
        **write_hazard_fit(fit, FAMILY, VERSION),
        "link": family.link,
        "edges": family.edges,
        "closed_on_right": family.right,
        "row_column_of_parameter": family.column,
        "period_contrast": family.contrast,
        "columns_varying_by_period": family.n_varying,
        "covariate_center": family.center,
        "interval_term": fit.spec.interval,
        "partial": fit.spec.partial,
        "partial_trials": fit.spec.partial_trials,
        "table": table and {"deaths": table.deaths, "exposure": table.exposure, "open_ended": table.is_open_ended},
    }


def read(fields: Fields) -> HazardFit[PeriodSpecification]:
    """Read `write`."""
    shared = read_shared(fields)
    n_params, n_columns = len(shared.is_baseline), len(shared.column_reach)
    edges = fields.floats("edges", None)
    if not 0 <= (n_varying := fields.integer("columns_varying_by_period")) <= n_columns:
        fields.refuse("columns_varying_by_period", f"must lie between 0 and {n_columns}")
    family = PeriodFamily(
        link=fields.choice("link", ("log", "logit", "cloglog")),
        edges=edges,
        column=fields.positions("row_column_of_parameter", n_params, below=n_columns),
        contrast=fields.floats("period_contrast", len(edges) - 1, n_params),
        n_varying=n_varying,
        center=fields.floats("covariate_center", n_columns),
        right=fields.flag("closed_on_right"),
    )
    table = fields.optional_record(
        "table", lambda own: Tabulation(own.text("deaths"), own.text("exposure"), own.flag("open_ended"))
    )
    partial = fields.choice("partial", tuple(TRIALS) if family.is_discrete else ("drop",))
    interval, partial_trials = fields.text("interval_term"), fields.number("partial_trials")
    return read_hazard_fit(fields, PeriodSpecification(*shared, family, interval, table, partial, partial_trials))
