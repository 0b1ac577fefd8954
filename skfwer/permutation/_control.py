"""From observed p-values and shuffles of y to rejections."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, factorial, prod
from numbers import Integral
from typing import Any

import numpy as np

from skfwer._data.target import Numbers, number_rows
from skfwer._scoring.output import function_name
from skfwer._scoring.study import Study
from skfwer._utils.progress import progress
from skfwer.permutation._calibration import Calibration, Null
from skfwer.permutation._null import null_distribution
from skfwer.permutation._order_statistics import CalibratedBound, KthSmallest
from skfwer.permutation._shuffles import (
    AllRelabellings,
    Shuffles,
    choose_shuffles,
    draw_seed,
)
from skfwer.permutation._westfall_young import WestfallYoung
from skfwer.procedures._rates import FDP, ErrorRate, promise
from skfwer.procedures._result import ControlResult

ASSUMPTION = (
    "the rows are exchangeable, the useless features are jointly independent of y (one "
    "that differs in spread alone is not), and each p-value depends on its own column only"
)


@dataclass(frozen=True)
class PermutationTest:
    study: Study
    shuffles: Shuffles
    repeatable: bool
    n_jobs: int | None
    verbose: bool

    @classmethod
    def checked(
        cls,
        study: Study,
        n_permutations: int,
        random_state: Any,
        n_jobs: int | None,
        verbose: Any,
    ) -> "PermutationTest":
        scorer = study.scorer
        if scorer.test and scorer.test.pools_columns:
            raise ValueError(
                f"method='permutation' does not work with {function_name(scorer.score_func)}: "
                "each of its p-values depends on the other columns, which voids the "
                "guarantee of shuffles. Use another method, or f_classif."
            )
        if scorer.y is None:
            raise ValueError(
                "method='permutation' shuffles y, so it requires y to be passed, but the "
                "target y is None."
            )
        seed, repeatable = draw_seed(random_state), isinstance(random_state, Integral)
        codes, blocks = number_rows(scorer.y, in_order=True), None
        if adjustment := scorer.adjustment:
            blocks = adjustment.blocks
            if not adjustment.exact:  # residuals differ where y ties
                codes = np.arange(len(codes))
        shuffles = choose_shuffles(codes, blocks, n_permutations, seed)
        return cls(study, shuffles, repeatable, n_jobs, bool(verbose))

    def control(
        self,
        pvalues: np.ndarray,
        rate: ErrorRate,
        cached: Callable[[Any, Callable[[], Null]], Null],
    ) -> ControlResult:
        """`cached(key, compute)` may return what an earlier `compute()` returned."""
        order = np.argsort(pvalues, kind="stable")
        ordered = np.fmin(pvalues[order], 1)
        count = self.shuffles.count
        calibration = _calibration(rate, ordered, count)

        key = calibration.key, self.shuffles, pvalues
        shuffle = partial(self._null, order, calibration)
        null = cached(key, shuffle) if self.repeatable else shuffle()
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
        sentence = promise(rate, ASSUMPTION)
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

    def _null(self, order: np.ndarray, calibration: Calibration) -> Null:
        with progress(self.shuffles.count, shown=self.verbose) as advance:
            return null_distribution(
                self.study,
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
        sizes = np.bincount(self.shuffles.codes).tolist()
        # Swapping the names of equally large classes changes no two-sided test.
        as_classes = len(sizes) == 2 or (
            min(sizes) > 1 and not isinstance(self.study.scorer.target, Numbers)
        )
        ties = prod(map(factorial, Counter(sizes).values())) if as_classes else 1
        if self.study.scorer.adjustment:
            codes, blocks = self.shuffles.codes, self.shuffles.blocks
            ties = 1 + (len(sizes) == 2 and all(codes[b].mean() == 0.5 for b in blocks))
        if ties / total <= alpha:
            return None
        return (
            f"these {sum(sizes)} rows can be relabelled in only {total} ways, so a "
            f"two-sided test gives no adjusted p-value below {ties}/{total}, and alpha is "
            f"{alpha:g}. Collect more rows, raise alpha, or use another method."
        )


def _calibration(rate: ErrorRate, ordered: np.ndarray, n_shuffles: int) -> Calibration:
    if isinstance(rate, FDP):
        return CalibratedBound.for_fdp(ordered, rate.gamma)
    k = min(rate.k, len(ordered))
    return WestfallYoung(ordered, n_shuffles) if k == 1 else KthSmallest(ordered, k)
