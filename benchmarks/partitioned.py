"""Fit 20 million rows of Parquet files with two workers of 1 GB each."""

import time

from simulated import cohort, columns

import survformula as sf

FILES, ROWS_PER_FILE = 80, 250_000
PLAIN = f"Surv(day, died) ~ {columns(0, 10)}"
FITS = {
    "Cox": lambda data: sf.CoxPH(PLAIN, data),
    "Cox, start-stop, 25,000 clusters": lambda data: sf.CoxPH(
        f"Surv(entry, day, died) ~ {columns(0, 10)} + cluster(family)", data
    ),
    "Piecewise, 10 intervals": lambda data: sf.PiecewiseExpPoisson(PLAIN, data, cuts=range(365, 3650, 365)),
}


def peak_megabytes():
    with open("/proc/self/status") as status:  # unlike getrusage, it is not inherited from the parent
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1000


def table(folder):
    """Yield a header, and a row for each fit."""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    for k in range(FILES):
        cohort(ROWS_PER_FILE, seed=k).to_parquet(folder / f"{k:03}.parquet")
    yield "Model", "Rows", "Seconds", "Peak memory of a worker so far, MB", "Workers lost"
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **loopback) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.nthreads())
        for title, model in FITS.items():
            began = time.perf_counter()
            res = model(dd.read_parquet(folder / "*.parquet")).fit()
            elapsed, peaks = time.perf_counter() - began, client.run(peak_megabytes)
            yield title, f"{res.nobs:,}", f"{elapsed:.0f}", f"{max(peaks.values()):.0f}", len(workers - set(peaks))
