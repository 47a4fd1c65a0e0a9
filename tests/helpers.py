"""Data and comparisons that the tests share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survformula as sf

# Warnings that have tests of their own, for the tests whose small data bring them on.
rows_are_subjects = pytest.mark.filterwarnings("ignore:The robust errors treat rows as independent")
few_events_per_group = pytest.mark.filterwarnings("ignore:With under 2 events for each")


def dataset(name):
    """Return a shipped table, with the made-up weights that reference/write.R adds."""
    table = sf.datasets.load(name)
    return table.assign(w=0.5 + np.arange(1, len(table) + 1) % 5 / 3)


def from_r(topic, kind=None):
    """Return the cases that R computed."""
    cases = json.loads((Path(__file__).parent / "reference" / f"{topic}.json").read_text())
    cases = [case for case in cases if kind is None or case["kind"] == kind]
    assert cases
    return cases


def r_cases(topic, kind=None):
    """Run a test on each of them."""
    cases = from_r(topic, kind)
    return pytest.mark.parametrize("case", cases, ids=[case["formula"] for case in cases])


def build(model, case):
    return model(case["formula"], dataset(case["data"]), **(case.get("options") or {}))


def close(got, want, rtol=1e-7):
    """Compare arrays; a value near zero is judged against the largest."""
    got, want = np.asarray(got, dtype=float).ravel(), np.asarray(want, dtype=float).ravel()
    assert got.shape == want.shape
    scale = np.abs(want[np.isfinite(want)]).max(initial=0)
    np.testing.assert_allclose(got, want, rtol=rtol, atol=rtol * 0.01 * scale)


def same_fit(one, other, rtol=1e-7):
    close(one.params, other.params, rtol)
    close(one.bse, other.bse, rtol)
    close(one.llf, other.llf, rtol)


def cohort(seed=0, n=150, tied=True):
    """Simulate rows with ties, late entry, a factor, strata, clusters and weights."""
    rng = np.random.default_rng(seed)
    x, z, family = rng.normal(size=n), rng.integers(2, size=n), rng.permutation(n) // 5
    death = 12 * rng.exponential(size=n) / np.exp(0.5 * x - 0.4 * z) / rng.gamma(1.5, 1 / 1.5, n)[family]
    censoring = rng.uniform(2, 30, n)
    time = np.ceil(np.minimum(death, censoring)) if tied else np.minimum(death, censoring)
    return pd.DataFrame(
        {
            "start": np.floor(time * rng.uniform(0, 0.6, n)),
            "time": time,
            "event": (death <= censoring).astype(int),
            "x": x,
            "z": z,
            "f": rng.choice(["a", "b", "c"], n),
            "site": rng.choice(["north", "south"], n),
            "family": family,
            "id": np.arange(n),
            "w": rng.uniform(0.5, 2, n),
            "k": rng.integers(1, 4, n),
        }
    )


def values_of_term(term, data, **names):
    """Return a one-column term on every row of a table, with NaN where the row is dropped."""
    table = pd.DataFrame(data).assign(time=lambda d: np.arange(1, len(d) + 1), event=1)
    model = eval(
        "sf.CoxPH(formula, table)", {"sf": sf, "formula": f"Surv(time, event) ~ {term}", "table": table, **names}
    )
    values = np.full(len(table), np.nan)
    values[model._spec.inputs.rows.rows] = model.exog[:, 0]
    return values


def notes_of(res):
    """Return a summary as one line, however its notes were wrapped."""
    return " ".join(str(res.summary()).split())


def repeated(table, column="k"):
    return table.loc[table.index.repeat(table[column])].reset_index(drop=True)


def split_in_two(table):
    """Split each row of a `cohort` at a time when nothing happens."""
    middle = (table.start + table.time) / 2 + 0.001 * (table.time - table.start)
    return pd.concat([table.assign(time=middle, event=0), table.assign(start=middle)], ignore_index=True)


def check_derivatives(objective, at, rtol=1e-5):
    """Check a log-likelihood's gradient and information against central differences."""
    at = np.asarray(at, dtype=float)
    pairs = [(objective(at + step), objective(at - step)) for step in 1e-5 * np.eye(len(at))]
    close(objective(at).gradient, [(up.loglik - down.loglik) / 2e-5 for up, down in pairs], rtol)
    close(objective(at).information, [(down.gradient - up.gradient) / 2e-5 for up, down in pairs], rtol)


def jackknife_by_hand(model_of, data, unit, rtol=1e-6):
    """Check a model's jackknife against fresh fits without each unit, and return it."""
    res = model_of(data).fit("jackknife")
    refits = np.array([model_of(data[data[unit] != label]).fit("nonrobust").params for label in res.replicates.index])
    assert len(refits) == data[unit].nunique()
    close(res.replicates, refits, rtol)
    close(res.bse, np.sqrt((len(refits) - 1) * refits.var(axis=0)), 10 * rtol)
    return res


def nested_cohort(seed=0, villages=16, sd=(0.0, 0.8, 0.8)):
    """Simulate four regions of villages, with four mothers of three children each. `mother` runs from 0 to 3."""
    rng = np.random.default_rng(seed)
    n = 12 * villages
    region, village, mother = np.arange(n) * 4 // n, np.arange(n) // 12, np.arange(n) // 3
    effects = sum(rng.normal(0, each, n)[group] for each, group in zip(sd, (region, village, mother), strict=True))
    x = rng.normal(size=n)
    death, censoring = 12 * rng.exponential(size=n) / np.exp(0.5 * x + effects), rng.uniform(2, 30, n)
    outcome = {"time": np.ceil(np.minimum(death, censoring)), "event": (death <= censoring) * 1}
    groups = {"region": region, "village": village, "mother": mother % 4, "mother_id": mother}
    return pd.DataFrame({**outcome, **groups, "x": x, "z": rng.integers(2, size=n), "k": rng.integers(1, 3, n)})
