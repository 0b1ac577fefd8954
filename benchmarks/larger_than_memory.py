"""Screen an 8 GB Dask array on two workers that are limited to 1 GB each."""

import resource
import time
from contextlib import contextmanager

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

from benchmarks.timing import describe_machine, header, row
from skfwer import SelectKFWER
from skfwer.scores import kruskal_classif

N_ROWS, N_COLUMNS, CHUNKS = 10_000, 100_000, (2000, 2000)
PLANTED = np.arange(50) * 1999


def make_chunk(block_info):
    (top, bottom), (left, right) = block_info[None]["array-location"]
    chunk = np.random.default_rng([top, left]).normal(size=(bottom - top, right - left))
    here = PLANTED[(left <= PLANTED) & (right > PLANTED)] - left
    chunk[:, here] += 0.2 * (np.arange(top, bottom) % 2)[:, None]
    return chunk


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


@contextmanager
def cluster_of_two():
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1GB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster) as client:
        yield client


if __name__ == "__main__":
    describe_machine()
    chunks = da.core.normalize_chunks(CHUNKS, (N_ROWS, N_COLUMNS))
    X = da.map_blocks(make_chunk, chunks=chunks, meta=np.empty((0, 0)))
    y = np.arange(N_ROWS) % 2
    selectors = {
        "`f_classif`": SelectKFWER(),
        "`kruskal_classif`": SelectKFWER(kruskal_classif),
        "199 permutations": SelectKFWER(
            method="permutation", n_permutations=199, random_state=0
        ),
    }
    header(
        f"{X.nbytes / 1e9:.0f} GB",
        "Seconds",
        "Planted found",
        "Others",
        "Worker peak, MB",
    )
    for name, selector in selectors.items():
        with cluster_of_two() as client:
            start = time.perf_counter()
            rejected = selector.fit(X, y).rejected_
            seconds = time.perf_counter() - start
            peak = max(client.run(peak_megabytes).values())
        found = rejected[PLANTED].sum()
        row(
            name,
            f"{seconds:.0f}",
            f"{found} of {len(PLANTED)}",
            f"{rejected.sum() - found}",
            f"{peak:.0f}",
        )
