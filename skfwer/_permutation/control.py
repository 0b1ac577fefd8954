"""`method="permutation"`: from observed p-values and permutations of y to a decision.

If b of B permutations are at least as extreme as a rank, its p-value is (1 + b) / (1 + B). The
observed y counts as one more permutation, which makes the test exact.

References
----------
Phipson, B. and Smyth, G. K. (2010). Permutation p-values should never be zero: calculating
exact p-values when permutations are randomly drawn. Statistical Applications in Genetics and
Molecular Biology 9, Article 39.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from skfwer._cache import Cache
from skfwer._compute.processes import Progress, for_workers, process_map
from skfwer._input.matrix import column_major, is_in_memory, slices
from skfwer._permutation.loop import PermutationLoop, Result
from skfwer._permutation.reducers import (
    MAX_ORDER_STATISTICS,
    WEIGHT_OFFSET,
    KthSmallest,
    SmallestRatio,
    Steps,
    WestfallYoung,
)
from skfwer._permutation.schemes import Permutations
from skfwer._permutation.statistics import Weighting, mapped_pvalues
from skfwer._score import ColumnSet
from skfwer.procedures._bounds import PostHoc, threshold_steps
from skfwer.procedures._control import Decision
from skfwer.procedures._fractions import false_rejections_to_fail
from skfwer.procedures._rates import FDP, KFWER, ErrorRate

# These change only speed or memory.

# X is prepared anew for each batch of permutations, so a batch is as large as memory allows.
_BATCH_VALUES = 2**24
_MAX_BATCH = 2**10
# A user's function is slow, so its batches are small enough to share out, and to show progress.
_N_USER_BATCHES = 256
_MIN_USER_BATCH = 8
_USER_BATCH_VALUES = 2**20


Rate = ErrorRate | PostHoc


@dataclass(frozen=True)
class PermutationTest:
    permutations: Permutations
    prepivoted: bool  # whether the scores are
    cache: Cache
    n_jobs: int | None
    verbose: bool

    def decide(
        self,
        column_sets: list[ColumnSet],
        pvalues: NDArray,
        weights: NDArray | None,
        rate: Rate,
    ) -> Decision:
        """The p-values are what the scores of the column sets give for the true y."""
        s = len(pvalues)
        count = self.permutations.count
        if weights is not None:
            weighted = mapped_pvalues(Weighting(weights), np.arange(s), pvalues)
            pvalues = np.where(np.isnan(pvalues), np.nan, weighted)
        order = np.argsort(pvalues, kind="stable")
        ordered = np.fmin(pvalues[order], 1)
        ranks = np.argsort(order)
        # The fewest permutations that, if as extreme as a rank, put its p-value above alpha.
        too_many = int(np.sum(np.arange(1, count + 1) / (count + 1) <= rate.alpha))
        key = self.permutations, pvalues, weights, self.prepivoted

        if isinstance(rate, KFWER) and min(rate.k, s) == 1:
            steps = self.cache.get(("steps", key))
            if steps is None:
                stepdown = WestfallYoung(ordered, count)
                loop = PermutationLoop(stepdown, ranks, weights)
                steps = Steps.joined(self._run(column_sets, loop, stepdown.count))
                self.cache["steps", key] = steps
            by_rank = (1 + steps.n_as_extreme) / (count + 1)
            adjusted = np.maximum.accumulate(by_rank)
            thresholds = steps.order_statistic(too_many) if too_many else np.zeros(s)
        else:
            reducer, divisors = _pivot_for(rate, s)
            pivots = self.cache.get((reducer, key))
            if pivots is None:
                single = PermutationLoop(reducer, ranks, weights)
                pivots = np.concatenate(
                    list(self._run(column_sets, single, reducer.count))
                )
                pivots = self.cache[reducer, key] = np.sort(pivots)
            thresholds = divisors * (pivots[too_many - 1] if too_many else 0)
            if isinstance(rate, PostHoc):
                return Decision.from_steps(threshold_steps(pvalues, thresholds))
            n_as_extreme = np.searchsorted(pivots, ordered / divisors, side="right")
            by_rank = (1 + n_as_extreme) / (count + 1)
            adjusted = np.minimum.accumulate(by_rank[::-1])[::-1]

        # Whatever the rounding, a rank passes exactly when p <= its critical value.
        critical = np.nextafter(thresholds, 0)
        below = np.minimum(critical, np.nextafter(ordered, -1))
        critical = np.where(by_rank <= rate.alpha, np.maximum(critical, ordered), below)
        adjusted[np.isnan(pvalues[order])] = np.nan
        return Decision.from_ranks(order, adjusted, critical, rate.alpha)

    def _run(
        self, column_sets: list[ColumnSet], loop: PermutationLoop[Result], n_kept: int
    ) -> Iterator[Result]:
        """Yield the reducer's results for all the permutations, batch by batch."""
        X = column_sets[0].X
        count = self.permutations.count
        in_memory = all(is_in_memory(column_set.X) for column_set in column_sets)
        with closing(Progress(count, shown=self.verbose)) as progress:
            if in_memory and column_sets[0].score.info.user_defined:
                size = max(count // _N_USER_BATCHES, _MIN_USER_BATCH)
                size = min(size, _USER_BATCH_VALUES // max(X.shape))
                column_sets = [
                    column_set._replace(X=for_workers(column_set.X))
                    for column_set in column_sets
                ]
                n_jobs = self.n_jobs
            else:
                size = min(_BATCH_VALUES // max(X.shape[0], 4 * n_kept), _MAX_BATCH)
                column_sets = [
                    column_set._replace(X=column_major(column_set.X))
                    for column_set in column_sets
                ]
                n_jobs = 1
                # A progress bar cannot follow the work into other processes.
                loop = replace(loop, progress=progress if in_memory else None)
            batches = slices(count, size)
            tasks = map(self.permutations.rows, batches)
            with closing(
                process_map(partial(loop.run, column_sets), tasks, n_jobs)
            ) as results:
                for batch, result in zip(batches, results, strict=True):
                    progress.advance(batch.stop - progress.done)
                    yield from result


def _pivot_for(rate: Rate, s: int) -> tuple[KthSmallest | SmallestRatio, NDArray]:
    """Return a reducer to one number a permutation, to be compared with p(i) / divisor(i)."""
    if isinstance(rate, KFWER):
        return KthSmallest(min(rate.k, s)), np.ones(s)
    if isinstance(rate, FDP):
        n_kept = min(math.floor(rate.gamma * s) + 1, MAX_ORDER_STATISTICS)
        t = np.minimum(false_rejections_to_fail(rate.gamma, s), n_kept)
    else:
        n_kept = min(s, MAX_ORDER_STATISTICS)
        t = np.arange(n_kept) + 1
    return SmallestRatio(n_kept, s), t - WEIGHT_OFFSET
