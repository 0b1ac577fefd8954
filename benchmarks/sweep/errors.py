"""Look for studies in which the guarantee fails: `python -m benchmarks.sweep.errors --help`.

Each study is screened with a few runs. A suspect is run afresh until it is cleared, or is
surely above twice alpha.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binom

from benchmarks.sweep.arguments import ArguedStudy, MissingStudy
from benchmarks.sweep.boundary import BoundaryStudy
from benchmarks.sweep.corners import (
    FewRowsStudy,
    OtherScoreStudy,
    SignalStudy,
    anova,
    pearson,
)
from benchmarks.sweep.designs import DesignedStudy
from benchmarks.sweep.series import SeriesStudy
from benchmarks.sweep.studies import Study
from skfwer import ValidityWarning

KINDS = {
    "plain": Study,
    "designs": DesignedStudy,
    "arguments": ArguedStudy,
    "scores": OtherScoreStudy,
    "signal": SignalStudy,
    "few-rows": FewRowsStudy,
    "series": SeriesStudy,
    "boundary": BoundaryStudy,
    "missing": MissingStudy,
}
SCREEN, BATCH, MOST_RUNS, SURE = 8, 25, 400, 1e-3
UNCORRECTABLE_LIMIT = 0.2
# Twenty permutations of these can show only a gross excess.
USER_SCORES = [anova, pearson]
# A random design may leave nothing to test.
REFUSALS = [
    "determine y",
    "too few groups",
    "no such rows differ",
    "predicts it exactly",
]


class Run(NamedTuple):
    failed: bool
    uncorrectable: bool  # a user's own p-values, which no formula can correct
    found: float  # the share of the true features
    refused: bool = False
    warned: bool = False  # by a ValidityWarning
    excused: bool = False  # it erred, and had warned


class Verdict(NamedTuple):
    study: Study
    screen: list[Run]
    reruns: list[Run]

    @property
    def rate(self):
        return np.mean([run.failed for run in self.reruns])

    @property
    def limit(self):
        """Twice alpha, or more in the runs whose p-values could not be corrected."""
        alpha = self.study.options["alpha"]
        twice = min(2 * alpha, alpha + 0.2)  # twice a half could never be exceeded
        said = np.mean([run.uncorrectable for run in self.reruns or self.screen])
        return twice + said * max(UNCORRECTABLE_LIMIT - twice, 0)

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
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("always", ValidityWarning)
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
    warned = any(each.category is ValidityWarning for each in caught)
    found = selector.rejected_[true].mean() if true.any() else np.nan
    is_unchecked = selector.pvalue_method_ == "nominal" and np.isnan(
        selector.inflation_
    )
    is_unpermuted = is_unchecked and selector.method_ != "permutation"
    uncorrectable = bool(is_unpermuted and selector.score_func in USER_SCORES)
    excused = bool(failed and warned)
    return Run(
        bool(failed and not warned), uncorrectable, found, False, warned, excused
    )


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
        f"refused, {sum(run.warned for run in runs)} gave a ValidityWarning, and "
        f"{sum(run.excused for run in runs)} of those failed, which is not counted above."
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
