"""The realised error rate and power of every method: one table and one figure."""

import argparse
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np
from designs import DESIGNS, N_TRUE
from joblib import Parallel, delayed
from scipy.stats import binomtest
from sklearn.feature_selection import SelectFdr, SelectFwe
from timing import header, row

from skfwer import SelectFDP, SelectKFWER
from skfwer.scores import kruskal_classif, welch_classif

ALPHA, GAMMA = 0.05, 0.1
KFWER_METHODS = ["single-step", "stepdown", "guo-romano", "permutation"]
FDP_METHODS = [
    "stepdown-harmonic",
    "romano-shaikh",
    "stepdown",
    "guo-romano",
    "permutation",
]
# Each selector, with the k that it is judged by, or None to judge it by its FDP.
CONTENDERS = {
    "k=1, SelectFwe": (SelectFwe(), 1),
    **{f"k=1, {m}": (SelectKFWER(method=m), 1) for m in ("stepdown", "permutation")},
    "k=1, stepdown with Welch": (SelectKFWER(welch_classif), 1),
    "k=1, stepdown with ranks": (SelectKFWER(kruskal_classif), 1),
    **{f"k=10, {m}": (SelectKFWER(k=10, method=m), 10) for m in KFWER_METHODS},
    **{f"FDP, SelectFdr at {q}": (SelectFdr(alpha=q), None) for q in (ALPHA, GAMMA)},
    **{f"FDP, {m}": (SelectFDP(gamma=GAMMA, method=m), None) for m in FDP_METHODS},
}


def simulate(design, runs):
    """Return, for each contender, its error rate, the 95% interval, and its power."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(list(DESIGNS).index(design))
    failures, found = np.zeros((2, len(CONTENDERS)), dtype=int)
    for _ in range(runs):
        X, y = DESIGNS[design](rng)
        for number, (selector, k) in enumerate(CONTENDERS.values()):
            if hasattr(selector, "random_state"):
                selector.set_params(random_state=rng)
            selected = selector.fit(X, y).get_support()
            n_false = selected[N_TRUE:].sum()
            failures[number] += n_false >= k if k else n_false > GAMMA * selected.sum()
            found[number] += selected[:N_TRUE].sum()
    intervals = [binomtest(n, runs).proportion_ci() for n in failures]
    return 100 * np.c_[failures / runs, intervals, found / runs / N_TRUE]


def cell(rate, low, high, power):
    shown = f"**{rate:.1f}**" if low > 100 * ALPHA else f"{rate:.1f}"
    return f"{shown} ({low:.1f}-{high:.1f})<br>{power:.0f}"


def print_table(results):
    header("Promise, method", *results)
    for number, name in enumerate(CONTENDERS):
        row(name, *(cell(*result[number]) for result in results.values()))


def draw(results, path):
    figure, axes = plt.subplots(
        2,
        len(results),
        figsize=(13, 8.2),
        sharey=True,
        sharex="row",
        layout="constrained",
    )
    promises = [name.split(",")[0] for name in CONTENDERS]
    places = np.cumsum(
        [1 + 0.7 * (a != b) for a, b in zip(promises, [None, *promises], strict=False)]
    )
    for (design, result), (top, bottom) in zip(results.items(), axes.T, strict=True):
        rate, low, high, power = result.T
        colors = np.where(low > 100 * ALPHA, "#d1342b", "#1f6fb2")
        top.axvline(100 * ALPHA, color="0.3", linewidth=0.8)
        top.hlines(places, low, high, colors=colors)
        top.scatter(rate, places, c=colors, s=16, clip_on=False, zorder=3)
        top.set_xscale("symlog", linthresh=10, linscale=1.3)
        top.set_xticks([0, 5, 10, 100], ["0", "5", "10", "100"])
        top.set_xlim(0, 100)
        top.set_title(design, fontsize=10)
        bottom.barh(places, power, color=colors)
        bottom.set(xlim=(0, 100), xticks=[0, 50, 100])
        for ax in (top, bottom):
            ax.spines[["top", "right"]].set_visible(False)
            ax.grid(axis="y", color="0.92")
            ax.set_axisbelow(True)
            ax.tick_params(labelsize=9)
    axes[0, 0].set_yticks(places, list(CONTENDERS))
    axes[0, 0].invert_yaxis()
    axes[0, 0].set_ylabel("Runs that failed, %", weight="bold")
    axes[1, 0].set_ylabel("True features found, %", weight="bold")
    figure.suptitle("5% of runs may fail. Red: the whole 95% interval lies above that.")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--figure", default="evidence.png")
    arguments = parser.parse_args()
    designs = list(DESIGNS)
    if not os.environ.get("SKFWER_DATA"):
        print("Golub is left out, since SKFWER_DATA is not set.\n")
        designs.remove("Golub")
    tables = Parallel(-1)(
        delayed(simulate)(design, arguments.runs) for design in designs
    )
    results = dict(zip(designs, tables, strict=True))
    print_table(results)
    draw(results, arguments.figure)
