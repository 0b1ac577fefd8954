"""Tests for dependence of any shape: cut each column at its quantiles, and test the bins.

A value with the mid-rank r among the n observed values of its column falls in bin

    floor(b (r - 1/2) / n),

so ties share a bin. y has no say in the bins, which keeps every test of independence valid.

References
----------
Mann, H. B. and Wald, A. (1942). On the choice of the number of class intervals in the
application of the chi square test. The Annals of Mathematical Statistics 13, 306-317.
"""

from functools import partial

import numpy as np
from scipy import sparse

from skfwer._compute.blocks import map_blocks, transform_columns
from skfwer._compute.ranks import ranked
from skfwer._compute.tables import missing_indicators
from skfwer._input.features import Features, with_numeric
from skfwer._input.matrix import Block, stored_columns, with_data
from skfwer._input.target import Classes, Numbers, Target
from skfwer._score import ScoreInfo
from skfwer.scores._maker import ScoreMaker
from skfwer.scores._tables import AnovaOfTarget, ChiSquared

# These change results.

# Six bins show a U, a change of variance and two modes. Each further one costs a degree of
# freedom.
_MAX_BINS = 6
_MIN_BIN_SIZE = 8  # rows; smaller bins could show little


def _info(name: str, test: str, target_type: type[Target]) -> ScoreInfo:
    return ScoreInfo(
        f"skfwer's {name}",
        test,
        target_type,
        takes_labels=True,
        no_direction="Use kruskal_classif or spearman_regression.",
    )


class BinnedClasses(ChiSquared):
    info = _info("binned_classif", "binned chi-squared test", Classes)


class BinnedNumbers(AnovaOfTarget):
    info = _info("binned_regression", "across-bin F test", Numbers)


class BinnedMaker(ScoreMaker):
    def coded(self, X: Features) -> Features:
        """Replace each number by the code of its bin. NaN stays, and X stays sparse or lazy."""
        return with_numeric(X, partial(transform_columns, _binned, n_rows=X.shape[0]))


def _binned(X: Block, _: slice) -> Block:
    blocks = map_blocks(_bin_block, X)
    if isinstance(X, np.ndarray):
        return np.hstack(blocks)
    return sparse.hstack(blocks, format="csc")


def _bin_block(block: Block) -> Block:
    ranks = ranked(block)
    n_rows = block.shape[0]
    missing, n = missing_indicators(ranks)
    n_bins = np.clip(n // _MIN_BIN_SIZE, 2, _MAX_BINS)
    n = np.maximum(n, 1)
    dtype = np.int8 if missing is None else np.float32
    if isinstance(ranks, np.ndarray):
        return np.floor((ranks + n_rows / 2) * n_bins / n).astype(dtype)
    # Sparse ranks count from that of the zeros, whose bin must keep the code 0.
    column = stored_columns(ranks)
    n_negative = np.bincount(column[ranks.data < 0], minlength=len(n))
    zero_rank = n_negative + (n_rows - np.diff(ranks.indptr)) / 2
    bins = np.floor((ranks.data + zero_rank[column]) * n_bins[column] / n[column])
    zero_bin = np.floor(zero_rank * n_bins / n)[column]
    codes = with_data(ranks, ((bins - zero_bin) % _MAX_BINS).astype(dtype))
    codes.eliminate_zeros()
    return codes
