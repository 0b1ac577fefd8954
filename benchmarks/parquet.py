"""Screen 4 GB of mixed columns in Parquet, on two workers that are limited to 1 GB each."""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import dask.dataframe as dd
import numpy as np
import pandas as pd

from benchmarks.larger_than_memory import cluster_of_two, peak_megabytes
from benchmarks.timing import describe_machine, header, row
from skfwer import SelectKFWER

ROWS_PER_FILE, N_NUMERIC, N_TEXT = 40_000, 100, 8
WORDS = np.array([f"level {number}" for number in range(40)])
PLANTED = ["x0", "x1", "x2", "text0"]


def write_file(folder, number):
    rng = np.random.default_rng(number)
    y = (rng.random(ROWS_PER_FILE) < 0.3) * 1
    values = rng.normal(size=(N_NUMERIC, ROWS_PER_FILE))
    values[:3] += 0.05 * y
    values[N_NUMERIC // 2 :] = np.exp(values[N_NUMERIC // 2 :])
    values[-5:][rng.random((5, ROWS_PER_FILE)) < 0.1] = np.nan
    table = {f"x{j}": column for j, column in enumerate(values)}
    for j in range(N_TEXT):
        codes = rng.integers(5 * (j + 1), size=ROWS_PER_FILE)
        table[f"text{j}"] = WORDS[
            np.where(rng.random(len(y)) < 0.03 * y * (j == 0), 0, codes)
        ]
    pd.DataFrame(table | {"y": y}).to_parquet(folder / f"{number:03}.parquet")


def one_pass(partition):
    """Sum each numeric column, and count the values of each text column."""
    counts = [partition[f"text{j}"].value_counts().sum() for j in range(N_TEXT)]
    return pd.Series([partition.sum(numeric_only=True).sum(), *counts])


def seconds_of(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--files", type=int, default=120, help="each has 32 MB of numbers"
    )
    n_files = parser.parse_args().files
    describe_machine()
    header(
        "Rows",
        "GB",
        "One pass, s",
        "Fit, s",
        "Ratio",
        "Planted",
        "Others",
        "Worker, MB",
    )
    with TemporaryDirectory() as name, cluster_of_two() as client:
        client.gather(client.map(write_file, [Path(name)] * n_files, range(n_files)))
        files = sorted(Path(name).iterdir())
        for some in (files[: n_files // 10], files):
            table = dd.read_parquet(some)
            X, selector = table.drop(columns="y"), SelectKFWER()
            summing = X.map_partitions(one_pass, meta=(None, float)).compute
            once = seconds_of(summing)
            fit = seconds_of(lambda: selector.fit(X, table["y"]))  # noqa: B023
            selected = set(selector.get_feature_names_out())
            row(
                f"{len(some) * ROWS_PER_FILE:,}",
                f"{sum(each.stat().st_size for each in some) / 1e9:.1f}",
                *(f"{figure:.1f}" for figure in (once, fit, fit / once)),
                f"{len(selected & set(PLANTED))} of {len(PLANTED)}",
                f"{len(selected - set(PLANTED))}",
                f"{max(client.run(peak_megabytes).values()):.0f}",
            )
    print(f"The client's peak was {peak_megabytes():.0f} MB.")
