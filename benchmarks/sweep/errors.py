"""Look for studies in which the guarantee fails: `python -m benchmarks.sweep.errors --help`.

Each study is screened with a few runs. A suspect is run afresh until it is cleared, or is
surely above twice alpha. Every run counts, whether it warned or not, unless no valid test of
it exists. `EXCUSES` lists those cases, which are reported apart.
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
    TrendStudy,
    anova,
    pearson,
)
from benchmarks.sweep.designs import DesignedStudy
from benchmarks.sweep.forecasts import ForecastStudy
from benchmarks.sweep.series import SeriesStudy
from benchmarks.sweep.studies import Study
from skfwer import ValidityWarning

KINDS = {
    "plain": Study,
    "designs": DesignedStudy,
    "arguments": ArguedStudy,
    "scores": OtherScoreStudy,
    "trend": TrendStudy,
    "signal": SignalStudy,
    "few-rows": FewRowsStudy,
    "series": SeriesStudy,
    "forecasts": ForecastStudy,
    "boundary": BoundaryStudy,
    "missing": MissingStudy,
}
SCREEN, BATCH, MOST_RUNS, SURE = 8, 25, 400, 1e-3
# A random design may leave nothing to test.
REFUSALS = [
    "determine y",
    "too few groups",
    "no such rows differ",
    "predicts it exactly",
]


def has_too_few_arrangements(study, selector):
    """No permutation of y is as rare as alpha, so only a model of X could give a test."""
    return "too few arrangements" in selector.guarantee_


def has_users_pvalues(study, selector):
    """They are taken as they are, and twenty permutations can show only a gross excess."""
    return selector.score_func in (anova, pearson) and selector.method_ != "permutation"


def has_sizes_that_go_with_y(study, selector):
    """A null feature's average then differs in distribution between the values of y."""
    return getattr(getattr(study, "base", study), "groups", None) == "uneven sizes"


EXCUSES = {
    "too few arrangements": has_too_few_arrangements,
    "a user's own p-values": has_users_pvalues,
    "group sizes that go with y": has_sizes_that_go_with_y,
}


class Run(NamedTuple):
    failed: bool
    found: float  # the share of the true features
    refused: bool = False
    warned: bool = False  # by a ValidityWarning
    excuse: str | None = None

    @property
    def counts(self):
        return not (self.refused or self.excuse)


class Verdict(NamedTuple):
    study: Study
    screen: list[Run]
    reruns: list[Run]

    @property
    def rate(self):
        return np.mean([run.failed for run in self.reruns if run.counts] or [0])

    @property
    def limit(self):
        alpha = self.study.options["alpha"]
        return min(2 * alpha, alpha + 0.2)  # twice a half could never be exceeded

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
            return Run(False, np.nan, refused=True)
    n_false, n_rejected = selector.rejected_[~true].sum(), selector.rejected_.sum()
    if "k" in study.options:
        failed = n_false >= study.options["k"]
    else:
        failed = n_false > study.options["gamma"] * n_rejected + 1e-9
    warned = any(each.category is ValidityWarning for each in caught)
    found = selector.rejected_[true].mean() if true.any() else np.nan
    excuses = (name for name, applies in EXCUSES.items() if applies(study, selector))
    return Run(bool(failed), found, warned=warned, excuse=next(excuses, None))


def _tail(runs, rate):
    failures = [run.failed for run in runs if run.counts]
    return binom.sf(sum(failures) - 1, len(failures), rate)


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
        if r.counts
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
        f"refused, and {sum(run.warned for run in runs)} gave a ValidityWarning."
    )
    for kind in sorted({getattr(v.study, "kind", "") for v in verdicts} - {""}):
        failed, alpha = pooled([v for v in verdicts if v.study.kind == kind])
        print(f"{kind}: {failed.sum() / alpha.sum():.2f} alpha, in {len(failed)} runs.")
    for excuse in EXCUSES:
        excused = [run.failed for run in runs if run.excuse == excuse]
        if excused:
            print(
                f"Not counted, for {excuse}: {len(excused)} runs, {sum(excused)} failed."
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
