"""Look for studies in which the promise fails: `python -m benchmarks.sweep --help`.

Each study is screened with a few runs. A suspect is run afresh until it is cleared, or is
surely above twice alpha.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binom

from benchmarks.random_arguments import ArguedStudy
from benchmarks.random_designs import DesignedStudy
from benchmarks.random_studies import Study

KINDS = {"plain": Study, "designs": DesignedStudy, "arguments": ArguedStudy}
SCREEN, BATCH, MOST_RUNS, SURE = 8, 25, 400, 1e-3
FEW_ROWS_LIMIT = 0.2
# A random design may leave nothing to test.
REFUSALS = ["determine y", "too few groups", "no such rows differ"]


class Run(NamedTuple):
    failed: bool
    few_rows: bool  # `guarantee_` said that there were too few to correct
    found: float  # the share of the true features
    refused: bool = False
    excused: bool = False  # it erred, and had warned that no test can be sound


class Verdict(NamedTuple):
    study: Study
    screen: list[Run]
    reruns: list[Run]

    @property
    def rate(self):
        return np.mean([run.failed for run in self.reruns])

    @property
    def limit(self):
        """Twice alpha, or more in the runs that said that they had too few rows."""
        twice = 2 * self.study.options["alpha"]
        said = np.mean([run.few_rows for run in self.reruns or self.screen])
        return twice + said * max(FEW_ROWS_LIMIT - twice, 0)

    @property
    def broken(self):
        return bool(self.reruns) and _tail(self.reruns, self.limit) < SURE

    def __str__(self):
        return (
            f"{self.rate:.1%} of {len(self.reruns)} runs, against a limit of "
            f"{self.limit:.0%}: {self.study}"
        )


def run_once(study, number):
    rng = np.random.default_rng([3, study.seed, number])
    X, y, arguments, true = study.data(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            selector = study.selector(rng).fit(X, y, **arguments)
        except Exception as error:
            if not any(reason in str(error) for reason in REFUSALS):
                raise RuntimeError(f"Run {number} of {study} raised.") from error
            return Run(False, False, np.nan, refused=True)
    n_false, n_rejected = selector.rejected_[~true].sum(), selector.rejected_.sum()
    if "k" in study.options:
        failed = n_false >= study.options["k"]
    else:
        failed = n_false > study.options["gamma"] * n_rejected + 1e-9
    # The size of a group, or which values are missing.
    excused = bool(failed) and "goes with y" in selector.guarantee_
    found = selector.rejected_[true].mean() if true.any() else np.nan
    few_rows = "too few rows" in selector.guarantee_
    return Run(bool(failed) and not excused, few_rows, found, excused=excused)


def _tail(runs, rate):
    return binom.sf(sum(run.failed for run in runs) - 1, len(runs), rate)


def judge(study):
    verdict = Verdict(study, [run_once(study, number) for number in range(SCREEN)], [])
    suspect = _tail(verdict.screen, study.options["alpha"]) < 0.35
    while suspect and len(verdict.reruns) < MOST_RUNS and not verdict.broken:
        first = SCREEN + len(verdict.reruns)
        verdict.reruns.extend(
            run_once(study, first + number) for number in range(BATCH)
        )
        suspect = verdict.rate > verdict.limit
    return verdict


def pooled(verdicts):
    """Return whether each screening run failed, and its alpha. Reruns would bias them."""
    runs = [
        (r.failed, v.study.options["alpha"])
        for v in verdicts
        for r in v.screen
        if not r.refused
    ]
    return np.array(runs).T


def report(verdicts):
    failed, alpha = pooled(verdicts)
    runs = [run for verdict in verdicts for run in verdict.screen]
    print(
        f"{len(verdicts)} studies, {sum(v.broken for v in verdicts)} broken. Pooled, "
        f"{failed.mean():.2%} of runs failed, which is {failed.sum() / alpha.sum():.2f} "
        f"alpha, and {np.nanmean([run.found for run in runs]):.1%} of the true features "
        f"were found. Of {len(runs)} runs, {sum(run.refused for run in runs)} were "
        f"refused, and {sum(run.excused for run in runs)} more failed under a warning."
    )
    undecided = [v for v in verdicts if len(v.reruns) >= 100 and not v.broken]
    for verdict in sorted(undecided, key=lambda v: v.limit / v.rate)[:5]:
        print(f"Among the worst of the rest: {verdict}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("--seed", type=int, default=0, help="that of the first study")
    parser.add_argument("--studies", type=int, default=1, help="1 replays the seed")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    studies = map(
        KINDS[given.kind].drawn, range(given.seed, given.seed + given.studies)
    )
    verdicts = []
    for verdict in Parallel(given.jobs, return_as="generator")(
        map(delayed(judge), studies)
    ):
        verdicts.append(verdict)
        if verdict.broken:
            print(
                f"Broken; replay with --seed {verdict.study.seed}: {verdict}",
                flush=True,
            )
    report(verdicts)
