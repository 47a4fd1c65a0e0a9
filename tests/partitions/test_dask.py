import io
import os
import pickle
import signal

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import close, cohort, rows_are_subjects, same_fit

import survformula as sf

FULL = "Surv(start, time, event + 1) ~ x * relevel(f, 'c') + cut(w, c(0, 1, 2)) + offset(z / 2) + strata(site)"
MODELS = [
    (sf.CoxPH, {}),
    (sf.CoxPH, {"ties": "breslow"}),
    (sf.PiecewiseExpPoisson, {"cuts": [3, 8]}),
    (sf.PiecewiseExpPoisson, {}),
]


# The gaps of `data` fill a partition, and so all lie in censored rows.
pytestmark = pytest.mark.filterwarnings("ignore:Missing values dropped:survformula.SurvivalWarning")


def is_high(values):
    return values > values.quantile(0.95)


@pytest.fixture
def data():
    """Sorted, so that partitions differ in their levels and event codes; the first has no complete row."""
    table = cohort(n=400).sort_values(["f", "event"], ignore_index=True)
    return table.assign(x=table.x.where(table.index >= 60), time=table.time * (1 + 1e-13 * table.z))


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


PLAIN, WEIGHTED = ("", {}), ("", {"weights": "w", "freq_weights": "k"})
CLUSTERED = " + cluster(family)", {"weights": "w", "subset": "id > 9"}
CASES = [
    pytest.param(*each, *rows, marks=[] if (rows is WEIGHTED) == bool(k % 2) else pytest.mark.slow)
    for k, each in enumerate(MODELS)
    for rows in (PLAIN, WEIGHTED, CLUSTERED)
]


@pytest.mark.parametrize(("model", "options", "more", "rows"), CASES)
@rows_are_subjects
def test_equals_the_fit_in_memory(data, model, options, more, rows):
    ours, whole = (model(FULL + more, table, **options, **rows).fit() for table in (dd.from_pandas(data, 7), data))
    same_fit(ours, whole, 1e-9)
    assert list(ours.params.index) == list(whole.params.index)
    close(
        [ours.nobs, ours.n_events, ours.bic, ours.llnull], [whole.nobs, whole.n_events, whole.bic, whole.llnull], 1e-9
    )
    close(
        ours.predict_survival(data[-3:], [4.5, 9.5]).to_array(),
        whole.predict_survival(data[-3:], [4.5, 9.5]).to_array(),
    )
    assert str(ours.summary()).splitlines()[4].split()[:4] == str(whole.summary()).splitlines()[4].split()[:4]
    file = io.BytesIO()
    ours.save(file)
    assert str(sf.load(file).summary()) == str(ours.summary())


def test_nested_fits_compare(data):
    table = dd.from_pandas(data, 3)
    large, small = (sf.CoxPH(f"Surv(time, event) ~ {terms}", table).fit() for terms in ("z + f", "z"))
    close(large.compare_lr_test(small).statistic, large.anova().chi2["f"])


@pytest.mark.parametrize(("model", "options"), MODELS[::2])
def test_compares_with_a_fit_in_memory_and_pickles(data, model, options):
    large = model("Surv(time, event) ~ z + w + strata(site)", dd.from_pandas(data, 3), **options).fit()
    small = model("Surv(time, event) ~ z + strata(site)", data, **options).fit()
    close(pickle.loads(pickle.dumps(large)).compare_lr_test(small).statistic, 2 * (large.llf - small.llf))


@pytest.mark.parametrize("term", ["f", "f.cat.codes"])
def test_categories_that_partitions_find_for_themselves_are_sorted(data, term):
    table = dd.from_pandas(data[::-1].reset_index(drop=True), 7).astype({"f": "category"})
    same_fit(*(sf.CoxPH(f"Surv(time, event) ~ {term}", t).fit() for t in (table, data.astype({"f": "category"}))))


@pytest.mark.parametrize("term", ["f", "I(f >= 'a')"])
def test_categories_in_files_keep_their_order(data, term, tmp_path):
    data["f"] = pd.Categorical(data.f, ["c", "a", "b"], ordered=True)
    dd.from_pandas(data, 7).to_parquet(tmp_path)
    same_fit(*(sf.CoxPH(f"Surv(time, event) ~ {term}", table).fit() for table in (dd.read_parquet(tmp_path), data)))


@pytest.mark.parametrize("subset", ["w > median(w)", "w > w.mean()", "~family.duplicated()", "is_high(w)"])
def test_a_subset_that_depends_on_other_rows_is_refused(data, subset):
    with pytest.raises(sf.FormulaError, match=r"subset=.*filter the table first"):
        sf.CoxPH("Surv(time, event) ~ z", dd.from_pandas(data, 3), subset=subset)


def test_what_cannot_be_done_is_refused_by_name(data):
    table = dd.from_pandas(data, 3)
    for term in ("ns(w, 3)", "scale(w)", "I(w - mean(w))", "I(w.rank())", "is_high(w)", "frailty(family)"):
        with pytest.raises(
            sf.FormulaError, match=f"Dask.*{term[:3].replace('(', '.')}|{term[:2].replace('(', '.')}.*Dask"
        ):
            sf.CoxPH(f"Surv(time, event) ~ {term}", table)
    with pytest.raises(sf.FormulaError, match="Did you mean 'family'"):
        sf.CoxPH("Surv(time, event) ~ famly", table)
    with pytest.raises(sf.DataError, match="ties='exact'"):
        sf.CoxPH("Surv(time, event) ~ z", table, ties="exact")
    res = sf.CoxPH("Surv(time, event) ~ z", table).fit()
    for name in ("residuals", "test_ph", "concordance"):
        with pytest.raises(sf.DataError, match=rf"{name}\(\) needs the rows"):
            getattr(res, name)()
    with pytest.raises(sf.DataError, match="cov_type='jackknife'"):
        res.get_robustcov_results("jackknife")
    with pytest.raises(sf.DataError, match=r"\.compute\(\)"):
        sf.AFT("Surv(time, event) ~ z", table)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "options"), MODELS[::2])
def test_a_worker_is_killed_during_the_fit(client, data, model, options, tmp_path):
    dd.from_pandas(data, 5).to_parquet(tmp_path / "rows")
    armed = tmp_path / "armed"

    def fragile(partition):
        try:
            armed.unlink()  # succeeds for one task
        except FileNotFoundError:
            return partition
        os.kill(os.getpid(), signal.SIGKILL)

    with client.as_current(), dask.config.set(scheduler="distributed"):
        table = dd.read_parquet(tmp_path / "rows")
        built = model(FULL + " + cluster(family)", table.map_partitions(fragile, meta=table._meta), **options)
        armed.touch()
        res = built.fit()
    assert not armed.exists()
    same_fit(res, model(FULL + " + cluster(family)", data, **options).fit(), 1e-9)


@pytest.mark.parametrize("model", [sf.CoxPH, sf.AFT, sf.PiecewiseExpPoisson, sf.AalenAdditive, sf.SharedFrailty])
@pytest.mark.filterwarnings("ignore:Estimation stops")
@pytest.mark.slow
def test_resampling_on_a_cluster_gives_the_same_numbers(client, rows, model):
    built = model("Surv(time, event) ~ x + z + cluster(family)", rows)
    for kind, keywords in (
        ("bootstrap", {"reps": 60, "seed": 1, "progress": False}),
        ("jackknife", {"progress": False}),
    ):
        with joblib.parallel_config(backend="dask", client=client):
            remote = built.fit(kind, keywords).replicates
        pd.testing.assert_frame_equal(remote, built.fit(kind, keywords).replicates, rtol=1e-12)
        assert np.isfinite(remote).all(axis=None)
