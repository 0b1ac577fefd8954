"""The values of one variable, without their order: all that a shuffle leaves fixed."""

from typing import Any, NamedTuple

import numpy as np

from skfwer._kernel.moments import ratio


class Margins(NamedTuple):
    """One line for each problem. The values ascend, with mean 0 and variance 1."""

    counts: np.ndarray
    values: np.ndarray
    gap: np.ndarray  # how far the commonest value stands from the next; 0 if continuous
    on_lattice: np.ndarray  # whether all values are whole gaps apart

    @classmethod
    def of_bins(
        cls, counts: np.ndarray, sums: np.ndarray, *, blur: Any = None
    ) -> "Margins":
        """Put each bin at its mean. `blur` is the share of variance within the bins.

        By default it is what the bins lack of a variance of 1.
        """
        counts, sums = _without_empty_bins(counts, sums)
        n, means = counts.sum(axis=1), ratio(sums, counts)
        means -= ratio(sums.sum(axis=1), n)[:, None]
        variance = ratio(np.einsum("jb,jb,jb->j", counts, means, means), n)
        blur = np.maximum(1 - variance, 0) if blur is None else blur
        values = ratio(means, np.sqrt(variance)[:, None]) * (counts > 0)

        commonest = counts == counts.max(axis=1, keepdims=True)
        place = np.where(commonest, np.abs(values), np.inf).argmin(axis=1)
        distances = np.abs(values - values[np.arange(len(n)), place, None])
        distances *= counts > 0
        gap = np.where(distances > 0, distances, np.inf).min(axis=1)
        gap[np.isinf(gap)] = 0
        on_lattice = (blur < 1e-12) & (gap > 0)
        steps = distances[on_lattice] / gap[on_lattice, None]
        on_lattice[on_lattice] = (np.abs(steps - steps.round()) < 1e-6).all(axis=1)
        # Evenly filled bins are sqrt(12) deviations wide, which leaves no gap.
        gap = np.where(on_lattice, gap, np.maximum(gap - np.sqrt(12 * blur), 0))
        return cls(counts, values, gap, on_lattice)

    @classmethod
    def of_indicator(cls, ones: np.ndarray, n: np.ndarray) -> "Margins":
        counts = np.column_stack([n - ones, ones]).astype(float)
        gap = n / np.sqrt(counts.prod(axis=1))
        values = np.column_stack([-ones, n - ones]) * (gap / n)[:, None]
        return cls(counts, values, gap, np.ones(len(gap), dtype=bool))

    def take(self, lines: Any) -> "Margins":
        return Margins(*(field[lines] for field in self))

    def and_then(self, more: "Margins") -> "Margins":
        return Margins(*map(np.concatenate, zip(self, more, strict=True)))

    def resized(self, n: float | np.ndarray) -> "Margins":
        """Scale the counts to a total of n. They need not stay whole."""
        counts = self.counts * (n / self.counts.sum(axis=1))[:, None]
        return self._replace(
            counts=counts, on_lattice=np.zeros(len(counts), dtype=bool)
        )

    def times(self, signs: np.ndarray) -> "Margins":
        """Mirror the lines whose sign is negative."""
        keep = signs[:, None] >= 0
        return self._replace(
            counts=np.where(keep, self.counts, self.counts[:, ::-1]),
            values=np.where(keep, self.values, -self.values[:, ::-1]),
        )

    def skewness(self) -> np.ndarray:
        cubes = np.einsum("jb,jb,jb->j", self.counts, self.values**2, self.values)
        return cubes / self.counts.sum(axis=1)

    def kurtosis(self) -> np.ndarray:
        """Return the excess over a normal variable's."""
        fourths = np.einsum("jb,jb->j", self.counts, np.square(self.values**2))
        return ratio(fourths, self.counts.sum(axis=1)) - 3


def _without_empty_bins(
    counts: np.ndarray, sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Counts and rare values fill few of the bins, and a saddlepoint pays for each."""
    empty = counts == 0
    width = max(counts.shape[1] - empty.sum(axis=1).min(initial=counts.shape[1]), 2)
    if 4 * width > 3 * counts.shape[1]:
        return counts, sums
    kept = (
        np.arange(len(counts))[:, None],
        empty.argsort(axis=1, kind="stable")[:, :width],
    )
    return counts[kept], sums[kept]
