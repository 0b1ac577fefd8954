"""The null distribution of scikit-learn's chi2, which takes each value for a count.

With the class means m_k on n_k rows and the overall mean m, its statistic is

    sum of n_k (m_k - m)² / m = R² (sum of squared deviations) / m.

So its p-value falls below a threshold where R² passes a value of the column's own. That is as
rare as it should be only if the variance equals the mean, as it does for Poisson counts.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.moments import ratio
from skfwer._compute.sums import measure_columns
from skfwer._input.matrix import Block
from skfwer._null.permutation import PermutationNull, probability_above


class CountsNull(PermutationNull):
    def by_series(self, block: Block, threshold: float) -> NDArray:
        """No column is plain, since each has a threshold of its own."""
        return np.full(block.shape[1], np.nan)

    def rejection_probability(self, block: Block, threshold: float) -> NDArray:
        contrasts = self.contrasts(block)
        moments = measure_columns(block)
        mean = (moments.anchor + moments.offset)[0]
        statistic = special.chdtri(self.target.df, threshold)
        critical = ratio(statistic * mean, moments.root_ss[0] ** 2)
        critical[(critical > 1) | (contrasts.df == 0)] = np.inf
        return probability_above(contrasts, critical, threshold, side=0)
