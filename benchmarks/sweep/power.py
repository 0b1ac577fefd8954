"""Look for studies in which the default loses true features: `--help` lists the options.

Each study is run a few times. On the same data, the default is set beside plain and prepivoted
permutations. To set it beside an earlier release too, run this module with `--save` where that
release is installed, and pass the file as `--earlier`. The permutations are then not repeated.
"""

import argparse
import json
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from benchmarks.sweep.arguments import ArguedStudy
from benchmarks.sweep.corners import FewRowsStudy, OtherScoreStudy, TrendStudy
from benchmarks.sweep.designs import DesignedStudy
from benchmarks.sweep.errors import REFUSALS
from benchmarks.sweep.studies import Study, pick
from skfwer import EmptySelectionWarning, ValidityWarning, scores

RUNS = 3
PLAINLY_FOUND = 10  # true features; half of fewer is mostly noise
PERMUTATIONS = {"method": "permutation", "n_permutations": 999}
METHODS = {
    "default": {},
    "plain": PERMUTATIONS,
    "prepivoted": PERMUTATIONS | {"pvalue_method": "corrected"},
}
KINDS = [Study] * 5 + [DesignedStudy, DesignedStudy, ArguedStudy, OtherScoreStudy]
KINDS += [FewRowsStudy]


def drawn(seed):
    """Return a study of any kind under the default method, with 2 to 40% of true features."""
    rng = np.random.default_rng([12, seed])
    study = pick(rng, *KINDS).drawn(seed)
    # A seed keeps its kind, so half of the moderated score's studies get the trend.
    if getattr(study, "score", "") == "moderated_classif" and seed % 4 >= 2:
        study = TrendStudy(seed, "moderated_trend_classif", replace(study, text=False))
    if getattr(study, "function", "") in ("range_of_means", "rank_covariance"):
        study = study.base  # those have no default, since they give no p-values
    base = getattr(study, "base", study)
    permuting = "method", "n_permutations", "pvalue_method"
    options = {k: v for k, v in base.options.items() if k not in permuting}
    share = pick(rng, 0.02, 0.05, 0.1, 0.2, 0.4)
    base = replace(base, options=options, true_share=share)
    if base.missing and base.score == "spearman_regression":  # slow to permute
        base = replace(base, n_columns=min(base.n_columns, 100))
    return replace(study, base=base) if hasattr(study, "base") else base


class Fit(NamedTuple):
    found: int = 0  # true features
    # Whether it said that the guarantee may fail, or that true features may be lost.
    warned: bool = False
    seconds: float = 0
    method: str = "refused"


def fit_once(study, number, method):
    rng = np.random.default_rng([13, study.seed, number])
    X, y, arguments, true = study.data(rng)
    selector = study.selector(rng).set_params(**METHODS[method])
    if method != "default" and "moderated" in selector.score_func.__name__:
        selector.set_params(score_func=scores.f_classif)  # its nearest that permutes
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            selector.fit(X, y, **arguments)
        except ValueError as error:
            if not any(reason in str(error) for reason in [*REFUSALS, "not work with"]):
                raise
            return Fit()
    seconds = time.perf_counter() - start
    ran = getattr(selector, "method_", selector.method)
    warned = any(map(_tells_of_a_loss, caught))
    found = int(selector.rejected_[true].sum())
    return Fit(found, warned, seconds, f"{ran}, {selector.pvalue_method_}")


def _tells_of_a_loss(warning):
    """A plain "nothing passed" reads as a negative study, and so does not count."""
    if warning.category is EmptySelectionWarning:
        return "missed its threshold" not in str(warning.message)
    return warning.category is ValidityWarning


def measured(seed, methods):
    study = drawn(seed)
    return {
        method: [fit_once(study, number, method) for number in range(RUNS)]
        for method in methods
    }


def mean_found(fits):
    return np.mean([Fit(*fit).found for fit in fits])


def losses(ours, theirs):
    """Return the seeds at which the peer plainly finds, and those where we find under half."""
    compared = [seed for seed in ours if mean_found(theirs[seed]) >= PLAINLY_FOUND]
    lost = [s for s in compared if mean_found(ours[s]) < mean_found(theirs[s]) / 2]
    return compared, lost


def report(results):
    ours = {seed: fits["default"] for seed, fits in results.items()}
    peers = {
        name: {seed: fits[name] for seed, fits in results.items()}
        for name in next(iter(results.values()))
        if name != "default"
    }
    n_true = {
        seed: getattr(drawn(seed), "base", drawn(seed)).true_features().sum()
        for seed in ours
    }
    for name, fits in {"default": ours, **peers}.items():
        share = np.mean([mean_found(fits[seed]) / n_true[seed] for seed in ours])
        print(f"{share:.1%} of the true features are found by {name!r}.")
    for name, theirs in peers.items():
        compared, lost = losses(ours, theirs)
        silent = [s for s in lost if np.mean([fit.warned for fit in ours[s]]) < 0.5]
        print(
            f"Of {len(compared)} studies in which {name!r} finds {PLAINLY_FOUND}, the default "
            f"finds under half as many in {len(lost)}, and does not warn in {len(silent)}."
        )
        for seed in lost if name != "prepivoted" else []:
            print(
                f"  {mean_found(ours[seed]):.0f} of {mean_found(theirs[seed]):.0f} "
                f"({ours[seed][0].method}; {'silent' if seed in silent else 'warned'}): "
                f"{drawn(seed)}"
            )
    if "earlier" in peers:
        _report_times(ours, peers["earlier"])


def _report_times(ours, theirs):
    small = [seed for seed, fits in ours.items() if "permutation" in fits[0].method]
    now, before = (
        np.array([min(Fit(*fit).seconds for fit in fits[seed]) for seed in small])
        for fits in (ours, theirs)
    )
    print(
        f"The {len(small)} studies that fall back on permutations take "
        f"{now.sum() / before.sum():.1f} times as long as in the earlier release; the "
        f"median is {np.median(now / before):.1f}, and the most {np.max(now / before):.1f}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="that of the first study")
    parser.add_argument("--studies", type=int, default=1, help="1 replays the seed")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--save", type=Path, help="a JSON file for the counts")
    parser.add_argument("--earlier", type=Path, help="counts that were saved")
    given = parser.parse_args()
    seeds = range(given.seed, given.seed + given.studies)
    methods = ["default"] if given.earlier else list(METHODS)
    fits = Parallel(given.jobs)(delayed(measured)(seed, methods) for seed in seeds)
    results = dict(zip(seeds, fits, strict=True))
    if given.save:
        given.save.write_text(json.dumps(results))
    if given.earlier:
        for seed, earlier in json.loads(given.earlier.read_text()).items():
            if int(seed) in results:
                earlier["earlier"] = earlier.pop("default")
                results[int(seed)] |= earlier
    report(results)
