"""How often each guarantee fails, and what is found, on real or simulated data."""

import argparse
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binomtest
from sklearn import feature_selection
from sklearn.feature_selection import SelectFdr, SelectFwe

from benchmarks import designs
from benchmarks.real_data import REAL
from benchmarks.selected import PREPIVOTED, selected
from benchmarks.timing import header, row
from skfwer import SelectFDP, SelectKFWER, fdp_control, kfwer_control, scores

ALPHA, GAMMA = 0.05, 0.1


def mask(selector, X, y):
    return selector.fit(X, y).get_support()


# Each of these yields, for one run: a name, the selection, and the k that judges it. With
# None for k, its FDP does.
def on_real_data(name, rng, permuted=True):
    X, y = REAL[name]()
    y = rng.permutation(y) if permuted else y
    score = "f_regression" if y.dtype == float else "f_classif"
    theirs, ours = getattr(feature_selection, score), getattr(scores, score)
    yield "`SelectFwe`", mask(SelectFwe(theirs), X, y), 1
    default = SelectKFWER(ours).fit(X, y)
    yield "`SelectKFWER()`", default.get_support(), 1
    yield "k = 10", kfwer_control(default.pvalues_, k=10).rejected, 10
    yield "`SelectFDP()`", fdp_control(default.pvalues_).rejected, None


def on_simulated_data(name, rng):
    X, y = designs.DESIGNS[name](rng)
    # The methods share their p-values, so one fit serves them all.
    pvalues = SelectKFWER().fit(X, y).pvalues_
    yield "`SelectFwe`", mask(SelectFwe(), X, y), 1
    yield "k = 1", kfwer_control(pvalues).rejected, 1
    yield "k = 1, Welch", mask(SelectKFWER(scores.welch_classif), X, y), 1
    yield "k = 10", kfwer_control(pvalues, k=10).rejected, 10
    yield (
        "k = 10, Guo-Romano",
        kfwer_control(pvalues, k=10, method="guo-romano").rejected,
        10,
    )
    yield "FDP", fdp_control(pvalues).rejected, None
    yield (
        "FDP, prepivoted",
        mask(SelectFDP(**PREPIVOTED, random_state=rng), X, y),
        None,
    )
    yield "`SelectFdr`", mask(SelectFdr(alpha=GAMMA), X, y), None


def simulate(run, n_true, runs, seed):
    """Return, by contender, percentages: failed runs, their 95% interval, and true found."""
    warnings.simplefilter("ignore")
    rng, counts = np.random.default_rng(seed), {}
    for _ in range(runs):
        for name, chosen, k in run(rng):
            n_false = chosen[n_true:].sum()
            failed = n_false >= k if k else n_false > GAMMA * chosen.sum()
            counts[name] = counts.get(name, 0) + np.array(
                [failed, chosen[:n_true].sum()]
            )
    return {
        name: 100
        * np.r_[
            failed / runs,
            binomtest(failed, runs).proportion_ci(),
            found / runs / max(n_true, 1),
        ]
        for name, (failed, found) in counts.items()
    }


def simulate_all(run, names, n_true, runs):
    jobs = (
        delayed(simulate)(partial(run, name), n_true, runs, seed)
        for seed, name in enumerate(names)
    )
    return dict(zip(names, Parallel(-1)(jobs), strict=True))


def error_cell(contender, rate, low, *_):
    broken = low > 100 * ALPHA and "SelectFdr" not in contender  # it claims no FDP
    return f"**{rate:.1f}**" if broken else f"{rate:.1f}"


def found_cell(contender, *figures):
    return f"{figures[-1]:.0f}"


def print_tables(results):
    contenders = list(next(iter(results.values())))
    for cell in (error_cell, found_cell):
        header("", *contenders)
        for name, found in results.items():
            row(name, *(cell(each, *found[each]) for each in contenders))
        print()


def draw_power(ax, names):
    places, guarantee = np.arange(len(names)), partial(SelectKFWER, k=10)
    for shift, options, label, color in [
        (-0.2, {}, "Lehmann and Romano's stepdown", "#8fb8de"),
        (0.2, PREPIVOTED, "prepivoted permutations", "#1f6fb2"),
    ]:
        counts = [selected(guarantee, *REAL[name](), options) for name in names]
        ax.bar_label(
            ax.barh(places + shift, counts, 0.38, color=color, label=label), padding=3
        )
    ax.set(xlabel="features selected with the true labels, at k = 10", xmargin=0.4)
    ax.set_title("How many features are found?", weight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="center right", bbox_to_anchor=(1, 0.3))


def draw(results, runs, path):
    figure, (ax, other) = plt.subplots(
        1, 2, figsize=(11, 3.9), sharey=True, layout="constrained"
    )
    places = np.arange(len(results))
    for shift, name, label, color in [
        (-0.2, "`SelectFwe`", "scikit-learn: SelectFwe()", "#d9822b"),
        (0.2, "`SelectKFWER()`", "skfwer: SelectKFWER()", "#1f6fb2"),
    ]:
        rates = [found[name][0] for found in results.values()]
        ax.barh(places + shift, rates, 0.38, color=color, label=label)
        for place, rate in zip(places + shift, rates, strict=True):
            ax.text(max(rate, 5) + 1, place, f"{rate:.1f}%", va="center", color=color)
    ax.axvline(
        100 * ALPHA, color="0.2", linestyle="--", linewidth=1, label="alpha = 5%"
    )
    ax.set_yticks(places, list(results))
    ax.invert_yaxis()
    ax.set(xlim=(0, 110), xlabel=f"% of {runs:,} runs with permuted labels")
    ax.set_title("How often is there a false positive?", weight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    draw_power(other, list(results))
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=["real", "simulated"])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--figure", default="evidence.png", help="drawn for real data")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.data == "real":
        results = simulate_all(on_real_data, REAL, 0, options.runs)
        for name, found in results.items():
            for contender, chosen, _ in on_real_data(name, None, permuted=False):
                found[contender][-1] = chosen.sum()
        print_tables(results)
        draw(results, options.runs, options.figure)
    else:
        results = simulate_all(
            on_simulated_data, designs.DESIGNS, designs.N_TRUE, options.runs
        )
        print_tables(results)
