"""The size and the direction of each column's association with y."""

from typing import NamedTuple

import numpy as np

from skfwer._kernel.moments import Moments, ratio


class Effects(NamedTuple):
    n_rows: np.ndarray
    effect: np.ndarray  # a correlation: signed for a number or two classes
    highest: np.ndarray  # the code of the class with the highest mean, or -1

    @classmethod
    def of_classes(
        cls, n: np.ndarray, r_squared: np.ndarray, means: np.ndarray
    ) -> "Effects":
        """`means` has a line for each class, and -inf where a class has no rows."""
        highest = np.where(r_squared > 0, means.argmax(axis=0), -1)
        sign = np.where(highest == 0, -1, 1) if len(means) == 2 else 1
        effect = sign * np.sqrt(np.minimum(r_squared, 1))
        return cls(np.broadcast_to(n, effect.shape), effect, highest)

    @classmethod
    def of_numbers(cls, n: np.ndarray, effect: np.ndarray) -> "Effects":
        n = np.broadcast_to(n, effect.shape)
        return cls(n, effect.clip(-1, 1), np.full(len(effect), -1))

    @classmethod
    def of_moments(cls, moments: Moments) -> "Effects":
        if moments.correlation is not None:
            return cls.of_numbers(moments.n[0], moments.correlation)
        between, within = moments.between_and_within()
        means = np.where(moments.n > 0, moments.standardised()[0], -np.inf)
        return cls.of_classes(
            moments.n.sum(axis=0), ratio(between, between + within), means
        )
