"""Apply a null approximation to some columns of X, a block at a time."""

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import map_blocks
from skfwer._input.matrix import Matrix
from skfwer._score import NullApproximation


def tail_corrected(X: Matrix, null: NullApproximation, columns: NDArray) -> NDArray:
    return np.concatenate(
        map_blocks(null.pvalues, X, columns=columns, cells=null.cells)
    )
