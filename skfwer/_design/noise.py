"""A model of a numeric y as its least squares mean plus noise of any shape.

The log likelihood of the y of row j in row i is L(i, j) = log f(y[j] - mean[i]). The density f
is a kernel estimate from the residuals r. It is made on the scale u = arcsinh(r / spread), on
which one bandwidth suits both the centre and a long tail, so f(r) = f_u(u) du / dr.

References
----------
Wand, M. P., Marron, J. S. and Ruppert, D. (1991). Transformations in density estimation.
Journal of the American Statistical Association 86, 343-353.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from skfwer._compute.confounders import Confounders

# These change results.

_MIN_SPREAD = 1e-3  # of the standard deviation of y, for residuals that are mostly tied
_MIN_BANDWIDTH = 0.05  # on the scale u; a narrower kernel would follow single residuals
_N_BINS = 512  # of u, so that a kernel spans several
_N_STEPS = 2**14  # of the table of log f, which a swap looks up
_REACH = 8  # bandwidths, beyond which a kernel is taken for 0
_MIN_DENSITY = 1e-15  # which keeps the logarithm finite between far residuals


class _Noise(NamedTuple):
    """One target, with log f as a table on an even grid of residuals.

    `origins[i]` is the y that would have the grid's first residual in row i. Both it and the
    values are in steps of the grid, so L(i, j) = log_density[values[j] - origins[i]].
    """

    values: NDArray
    origins: NDArray
    log_density: NDArray

    @classmethod
    def of(cls, values: NDArray, residuals: NDArray, is_free: NDArray) -> "_Noise":
        centre = np.median(residuals[is_free])
        r = residuals[is_free] - centre
        spread = max(np.median(np.abs(r)), _MIN_SPREAD)
        margin = max(np.ptp(r), spread)
        grid, step = np.linspace(
            r.min() - margin, r.max() + margin, _N_STEPS, retstep=True
        )
        means = values - residuals + centre
        origins = means + grid[0]
        return cls(
            np.rint(values / step).astype(np.int64),
            np.rint(origins / step).astype(np.int64),
            _log_density(r / spread, grid / spread),
        )

    def log_likelihood(self, rows: NDArray, whose: NDArray) -> NDArray:
        places = self.values.take(whose) - self.origins[rows, None]
        return self.log_density.take(places, mode="clip")


def _log_density(sample: NDArray, grid: NDArray) -> NDArray:
    """Estimate it on the grid, up to a constant."""
    u = np.arcsinh(sample)
    at = np.arcsinh(grid)
    bandwidth = max(u.std() * len(u) ** -0.2, _MIN_BANDWIDTH)  # Scott's rule
    counts, edges = np.histogram(u, _N_BINS, (at[0], at[-1]))
    width = edges[1] - edges[0]
    smooth = ndimage.gaussian_filter1d(
        counts / len(u), bandwidth / width, mode="constant", truncate=_REACH
    )
    of_u = np.interp(at, edges[1:] - width / 2, np.log(smooth + _MIN_DENSITY))
    log_density = of_u - np.log1p(grid**2) / 2
    # All that lies beyond the table gets the value at its end.
    log_density[[0, -1]] = log_density.min() + np.log(_MIN_DENSITY)
    return log_density


class AddedNoise(NamedTuple):
    """The noises of several targets are taken to be independent."""

    targets: list[_Noise]
    positions: NDArray

    @classmethod
    def of(cls, values: NDArray, terms: Confounders) -> "AddedNoise":
        values = (values - values.mean(axis=0)) / values.std(axis=0).max()
        residuals = terms.remove(values)
        # A row that is alone in its stratum has no residual.
        is_free = terms.sizes[terms.strata] > 1
        pairs = zip(values.T, residuals.T, strict=True)
        spreads = np.maximum(residuals[is_free].std(axis=0), _MIN_SPREAD)
        return cls(
            [_Noise.of(*pair, is_free) for pair in pairs],
            (values - residuals) / spreads,
        )

    def gain(
        self, first: NDArray, second: NDArray, of_first: NDArray, of_second: NDArray
    ) -> NDArray:
        gain = np.zeros(of_first.shape)
        for noise in self.targets:
            gain += noise.log_likelihood(first, of_second)
            gain += noise.log_likelihood(second, of_first)
            gain -= noise.log_likelihood(first, of_first)
            gain -= noise.log_likelihood(second, of_second)
        return gain
