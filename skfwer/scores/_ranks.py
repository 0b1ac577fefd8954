"""The rank tests, which are the linear tests applied to ranks.

With the correction for ties, the Kruskal-Wallis H is exactly (n - 1) R² of the ranks, and is
referred to chi-squared. Spearman's rho is the correlation of the ranks, and is referred to t.

References
----------
Kruskal, W. H. and Wallis, W. A. (1952). Use of ranks in one-criterion variance analysis.
Journal of the American Statistical Association 47, 583-621.

Conover, W. J. and Iman, R. L. (1981). Rank transformations as a bridge between parametric and
nonparametric statistics. The American Statistician 35, 124-129.
"""

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import join_blocks, map_blocks
from skfwer._compute.moments import two_pass_pair
from skfwer._compute.ranks import ranked
from skfwer._compute.sums import measure
from skfwer._compute.tails import ChiSquaredTail
from skfwer._input.matrix import BLOCK_ELEMENTS, Block, Matrix, dense, slices
from skfwer._input.target import Classes, Numbers
from skfwer._permutation.statistics import Stacked
from skfwer._score import PermutedColumns, ScoreInfo, ScoreResult
from skfwer.scores._linear import Anova, Correlation, correlation_test, describe_classes


class Kruskal(Anova):
    info = ScoreInfo(
        "skfwer's kruskal_classif", "Kruskal-Wallis H test", Classes, ordinal=True
    )
    tail = ChiSquaredTail(rows_lost=1)
    transformed = staticmethod(ranked)

    @classmethod
    def why_untestable(cls, labels: NDArray, sizes: NDArray) -> None:
        """Ranks need no variance within classes."""

    def compute(self, X: Matrix) -> ScoreResult:
        return join_blocks(map_blocks(self._test_block, X))

    def _test_block(self, block: Block) -> ScoreResult:
        moments = measure(ranked(block), self.target)
        n = moments.n.sum(axis=0)
        df = np.count_nonzero(moments.n, axis=0) - 1
        classes = moments.standardised()
        r_squared = np.where(df > 0, classes.r_squared, 0)
        statistic = np.maximum(n - 1, 0) * r_squared
        result = ScoreResult(statistic, self.tail(r_squared, n, df))
        return describe_classes(result, moments.n, classes, self.side)


class Spearman(Correlation):
    """Its target is the ranks of y."""

    info = ScoreInfo(
        "skfwer's spearman_regression",
        "Spearman rank correlation test",
        Numbers,
        ordinal=True,
        statistic="|rho|",
    )
    transformed = staticmethod(ranked)

    def compute(self, X: Matrix) -> ScoreResult:
        return join_blocks(map_blocks(self._test_block, X))

    def with_missing(self, X: Block, columns: NDArray) -> PermutedColumns:
        """No sums will do, since y is ranked again on the rows that a column has."""
        return Stacked(self, X, columns)

    def _test_block(self, block: Block) -> ScoreResult:
        ranks = ranked(block)
        y_ranks = self.target.values
        moments = measure(ranks, self.target)
        rho = np.asarray(moments.correlation)
        n = moments.n[0]
        incomplete = np.flatnonzero(np.broadcast_to(n < len(y_ranks), rho.shape))
        for few in slices(len(incomplete), BLOCK_ELEMENTS // len(y_ranks)):
            x = dense(ranks[:, incomplete[few]])
            y = ranked(np.where(np.isnan(x), np.nan, y_ranks[:, None]))
            *_, rho[incomplete[few]] = two_pass_pair(x, y)
        result = correlation_test(self, rho, n, *moments.root_ss)
        statistic = np.where(result.statistic > 0, np.abs(result.effect), 0)
        return result._replace(statistic=statistic)
