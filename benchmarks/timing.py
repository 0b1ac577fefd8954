"""Time contenders side by side, so that a ratio comes from one run."""

import os
import platform
import time
import tracemalloc

import numpy as np
import scipy
import sklearn


def describe_machine():
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}, "
        f"scikit-learn {sklearn.__version__}\n"
    )


def median_seconds(*contenders, rounds=7):
    """Take turns, after one round to warm up."""
    seconds = np.empty((rounds + 1, len(contenders)))
    for turn, number in np.ndindex(seconds.shape):
        time.sleep(0.15)  # BLAS threads spin for a while after the last contender
        start = time.perf_counter()
        contenders[number]()
        seconds[turn, number] = time.perf_counter() - start
    return np.median(seconds[1:], axis=0)


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def header(*titles):
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def compare(work, peer, ours, *yardsticks, rounds=7):
    """Each time is also given as a multiple of each yardstick's."""
    theirs, mine, *units = median_seconds(peer, ours, *yardsticks, rounds=rounds)
    times = (
        " ".join([f"{1000 * t:.1f}", *(f"({t / unit:.1f})" for unit in units)])
        for t in (theirs, mine)
    )
    row(work, *times, f"{theirs / mine:.2f}x")
