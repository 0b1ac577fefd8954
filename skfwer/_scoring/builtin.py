"""The hypothesis test behind a built-in score, and the shortcuts that it allows.

Selectors ask for these capabilities, and never for a score's name.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from skfwer._data.matrix import Matrix
from skfwer._data.survival import Survival
from skfwer._data.target import (
    Classes,
    Numbers,
    Target,
    check_numbers,
    quantity_hint,
)
from skfwer._kernel.measure import Scores, score_moments
from skfwer._kernel.moments import Moments
from skfwer._tails.shuffled import NominalTail, Scale, ShuffledNull
from skfwer._utils.exports import exported_from
from skfwer._utils.warnings import warn

Function = TypeVar("Function", bound=Callable[..., Scores])
# The statistics, the p-values, and then the fields of `Effects`.
Outcome = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class HypothesisTest:
    """A built-in score. It gives either `from_moments` or `compute`."""

    target: type[Classes] | type[Numbers]
    from_moments: Callable[[Moments], Scores] | None = None
    compute: Callable[[Matrix, Any], Outcome] | None = None
    # Raises when the score is undefined for these (labels, class sizes).
    check_classes: Callable[[np.ndarray, np.ndarray], None] | None = None
    # Its p-value as a function of R², the share of a column that y explains. An exact
    # test has none.
    tail: NominalTail | None = None
    scale: Scale = "values"  # what of a column it looks at
    studentised: bool = False  # then `tail` is that of the same test with one variance
    pools_columns: bool = False  # then `tail` is that of the same test on one column

    @property
    def is_linear(self) -> bool:
        """Whether the p-value follows from a least-squares fit of a column or its ranks."""
        return self.scale != "levels" and not (self.studentised or self.pools_columns)

    def null(self, target: Target) -> ShuffledNull | None:
        if self.tail is None:
            return None
        return ShuffledNull(target, self.tail, self.scale, self.studentised)

    def read_target(self, y: Any, n_rows: int) -> Target:
        target = self.target.read(y, n_rows)
        if isinstance(target, Classes):
            hint = quantity_hint(target.labels, target.sizes)
            try:
                self.check_labels(target.labels, target.sizes)
            except ValueError as error:
                raise ValueError(f"{error} {hint or ''}".strip()) from None
            if hint:
                warn(hint)
        else:
            check_numbers(n_rows, target.values.min() < target.values.max())
        return target

    def check_labels(self, labels: np.ndarray, sizes: np.ndarray) -> None:
        if len(labels) < 2:
            raise ValueError(
                f"y has only one class, {labels.tolist()[0]!r}; a test needs two or more."
            )
        if self.check_classes:
            self.check_classes(labels, sizes)

    @property
    def is_mergeable(self) -> bool:
        """Whether batches of rows can be scored apart. Log-rank scores need all of y."""
        return self.from_moments is not None and self.target is not Survival

    def of_moments(self, moments: Moments) -> Scores:
        assert self.from_moments
        if self.pools_columns:
            return self.from_moments(moments)
        return score_moments(self.from_moments, moments)


def check_replicated(labels: np.ndarray, sizes: np.ndarray) -> None:
    if sizes.max() < 2:
        raise ValueError(
            f"Class {labels.tolist()[0]!r} has one row, as has every other, so there is "
            "no variance within classes. If y is a quantity, use f_regression."
        )


# Kept by identity and not as attributes: functools.wraps copies attributes, and a
# wrapper that changes the result must not inherit the shortcuts.
_BUILTIN: list[tuple[Callable[..., Scores], HypothesisTest]] = []


def implements(test: HypothesisTest) -> Callable[[Function], Function]:
    """Publish a function in `skfwer.scores`, together with the test that it runs."""

    def publish(function: Function) -> Function:
        _BUILTIN.append((function, test))
        return exported_from("skfwer.scores")(function)

    return publish


def builtin_test(score_func: Any) -> HypothesisTest | None:
    return next((test for owner, test in _BUILTIN if owner is score_func), None)
