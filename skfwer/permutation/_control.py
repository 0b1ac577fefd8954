"""From observed p-values and shuffles of y to rejections."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from skfwer._design.shuffles import AllRelabellings, Shuffles
from skfwer._families.mapped import mapped, weighting
from skfwer._utils.processes import progress
from skfwer.permutation._calibration import Calibration, Kept
from skfwer.permutation._null import Shuffled, null_distribution
from skfwer.permutation._order_statistics import CalibratedBound, KthSmallest
from skfwer.permutation._westfall_young import WestfallYoung
from skfwer.procedures._rates import FDP, WEIGHTS_ASSUMPTION, ErrorRate, promise
from skfwer.procedures._result import ControlResult

ASSUMPTION = (
    "the rows are exchangeable, the useless features are jointly independent of y (one "
    "that differs in spread alone is not), and each p-value depends on its own column only"
)


@dataclass(frozen=True)
class PermutationTest:
    shuffled: Shuffled
    n_ties: Callable[[AllRelabellings], int]  # counts those that tie with y in any test
    shuffles: Shuffles
    # `cached(key, compute)` may return what an earlier `compute()` returned.
    cached: Callable[[Any, Callable[[], Kept]], Kept] | None
    n_jobs: int | None
    verbose: bool

    def control(self, pvalues: np.ndarray, rate: ErrorRate) -> ControlResult:
        weights, assumption = self.shuffled.weights, ASSUMPTION
        if weights is not None:
            own = mapped(weighting(weights), np.arange(len(weights)), pvalues)
            pvalues = np.where(np.isnan(pvalues), np.nan, own)
            assumption += WEIGHTS_ASSUMPTION
        order = np.argsort(pvalues, kind="stable")
        ordered = np.fmin(pvalues[order], 1)
        count = self.shuffles.count
        calibration = _calibration(rate, ordered, count)

        key = calibration.key, self.shuffles, pvalues, weights, self.shuffled.level
        shuffle = partial(self._null, order, calibration)
        null = self.cached(key, shuffle) if self.cached else shuffle()
        levels = (1 + calibration.count_events(null)) / (count + 1)
        too_many = self._too_many_events(rate.alpha)
        critical = np.zeros(len(order))
        if too_many:
            critical = np.nextafter(calibration.thresholds(null, too_many), 0)
        # Whatever the rounding, a rank passes exactly when p <= its critical value.
        critical = np.where(
            levels <= rate.alpha,
            np.maximum(critical, ordered),
            np.minimum(critical, np.nextafter(ordered, -1)),
        )
        adjusted = np.where(
            np.isnan(pvalues[order]), np.nan, calibration.monotone(levels)
        )
        sentence = promise(rate, assumption)
        return ControlResult._from_ranks(
            order, adjusted, critical, rate.alpha, sentence
        )

    def thresholds(self, pvalues: np.ndarray, alpha: float) -> np.ndarray:
        """Return lambda w(t): for every t at once, fewer than t useless p-values are below."""
        order = np.argsort(pvalues, kind="stable")
        calibration = CalibratedBound.for_every_set(np.fmin(pvalues[order], 1))
        if not (too_many := self._too_many_events(alpha)):
            return np.zeros(1)
        thresholds = calibration.thresholds(self._null(order, calibration), too_many)
        return thresholds[: calibration.n_kept]

    def _null(self, order: np.ndarray, calibration: Calibration) -> Kept:
        with progress(self.shuffles.count, shown=self.verbose) as advance:
            return null_distribution(
                self.shuffled,
                order,
                calibration,
                self.shuffles,
                n_jobs=self.n_jobs,
                advance=advance,
            )

    def _too_many_events(self, alpha: float) -> int:
        """Return the fewest shuffles with an event that put its level above alpha."""
        count = self.shuffles.count
        return bisect_right(range(1, count + 1), alpha, key=lambda n: n / (count + 1))

    def why_unattainable(self, alpha: float) -> str | None:
        """Say why no data could give a selection at this alpha, if that is so."""
        total = self.shuffles.count + 1
        if not isinstance(self.shuffles, AllRelabellings):
            if 1 / total <= alpha:
                return None
            return (
                f"with n_permutations={total - 1} no adjusted p-value can be below "
                f"1/{total}, and alpha is {alpha:g}. Use n_permutations="
                f"{ceil(1 / alpha) - 1} or, better, far more."
            )
        ties = self.n_ties(self.shuffles)
        if ties / total <= alpha:
            return None
        return (
            f"these {len(self.shuffles.codes)} rows can be relabelled in only {total} ways, "
            f"so the test gives no adjusted p-value below {ties}/{total}, and alpha "
            f"is {alpha:g}. Collect more rows, raise alpha, or use another method."
        )


def _calibration(rate: ErrorRate, ordered: np.ndarray, n_shuffles: int) -> Calibration:
    if isinstance(rate, FDP):
        return CalibratedBound.for_fdp(ordered, rate.gamma)
    k = min(rate.k, len(ordered))
    return WestfallYoung(ordered, n_shuffles) if k == 1 else KthSmallest(ordered, k)
