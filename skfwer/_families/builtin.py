"""What the built-in tests share, and how a score function finds its test."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from skfwer._data.columns import number_rows
from skfwer._data.matrix import Matrix
from skfwer._data.target import Classes, Numbers
from skfwer._design.design import Design
from skfwer._design.shuffles import Shuffles, choose_shuffles
from skfwer._families.base import HypothesisTest, Options, PValues
from skfwer._families.foreign import Foreign, function_name
from skfwer._kernel.measure import Scores
from skfwer._tails.contrasts import Contrasts
from skfwer._tails.shuffled import Null, ShuffledNull
from skfwer._utils.modules import exported_from

Function = TypeVar("Function", bound=Callable[..., Scores])
Outcome = tuple[np.ndarray, ...]  # as `Observed.of` takes it

_MOST_CLASSES = 65  # products grow with the classes, and a call of the score does not


class BuiltIn(HypothesisTest):
    """A test whose p-value follows from R², the share of a column that y explains."""

    titles: ClassVar[tuple[str, str]]  # with one degree of freedom, and with more
    target_type: ClassVar[type[Classes] | type[Numbers]]

    @staticmethod
    @abstractmethod
    def tail(r_squared: np.ndarray, n_rows: Any, df: Any) -> np.ndarray:
        """Return the nominal p-values."""

    @abstractmethod
    def contrasts(self, block: Matrix) -> Contrasts: ...

    @abstractmethod
    def concentration(self, block: Matrix) -> np.ndarray:
        """Order the columns, roughly, by how far they are from normal."""

    def check_options(self, options: Options) -> None:
        if options.per_class and self.target_type is not Classes:
            raise ValueError(
                f"per_class=True does not work with {self.name}, whose y is not classes. Use "
                "f_classif or another _classif score."
            )

    def given(self, design: Design) -> HypothesisTest:
        try:
            target = self.target_type.read(design.y, design.n_rows)
            bound = replace(
                self,
                target=target.checked(self.check_classes),
                units=design.units,
                side=design.side,
            )
        except ValueError as error:
            if design.averaged_into is None or "row" not in str(error):
                raise
            raise ValueError(
                f"There may be too few groups: each of the {design.n_groups} counts as one "
                f"row for each of its values of y. {error}"
            ) from None
        bound.check_direction(target.df)
        return bound._within(design)

    def check_direction(self, df: int) -> None:
        if self.side and df > 1:
            raise ValueError(
                f"A one-sided alternative needs a direction, and {df + 1} classes have none. "
                "Add per_class=True to test each class against the rest."
            )

    def _within(self, design: Design) -> HypothesisTest:
        """Return the test that allows for the design."""
        if design.adjusts:
            self._refuse_to_adjust(design)
        return self

    def check_classes(self, labels: np.ndarray, sizes: np.ndarray) -> None:
        """Raise if the test is undefined for these classes."""
        if len(labels) < 2:
            raise ValueError(
                f"y has only one class, {labels.tolist()[0]!r}; a test needs two or more."
            )

    @cached_property
    def null(self) -> Null | None:
        return ShuffledNull(
            self.target, self.tail, self.contrasts, self.concentration, self.side
        )

    def heeds_own_doubts(self, use: str) -> bool:
        return use == "nominal"

    @property
    def n_products(self) -> int:
        return self.target.df if self.target.df < _MOST_CLASSES else 0

    def shuffles(self, most: int, seed: int) -> Shuffles:
        codes = number_rows(self.target.values, in_order=True)
        return choose_shuffles(codes, None, most, seed)

    @property
    def title(self) -> str:
        return f"{self.titles[self.target.df > 1]}{', one-sided' * abs(self.side)}"

    def describe(self, pvalues: PValues) -> list[str]:
        which, assumed = f"nominal ones of {self.name}", self._assumed_by_shuffles()
        if pvalues.method == "corrected":
            which = (
                f"corrected ones of {self.name}, which approximate permutation p-values"
            )
        elif np.isnan(pvalues.inflation):
            which += (
                f", on too few rows to correct: {pvalues.measured}"
                if pvalues.measured
                else ", unchecked"
            )
            model = (
                "roughly normal features" if self.assumes_normality else "large counts"
            )
            assumed = f"independent {self.units} and {model}"
        else:
            which += f", checked on this X (inflation {pvalues.inflation:.2f})"
        return [f"The p-values are the {which}.", self._assuming(assumed, pvalues)]

    def _assumed_by_shuffles(self) -> str:
        return (
            f"independent {self.units}, and that a useless feature is independent of y"
        )

    def _assuming(self, assumed: str, pvalues: PValues) -> str:
        return f"They assume {assumed}."


# Kept by identity and not as attributes: functools.wraps copies attributes, and a
# wrapper that changes the result must not inherit the shortcuts.
_BUILTIN: list[tuple[Callable[..., Scores], BuiltIn]] = []


def implements(test: type[BuiltIn]) -> Callable[[Function], Function]:
    """Publish a function in `skfwer.scores`, together with the test that it runs."""

    def publish(function: Function) -> Function:
        _BUILTIN.append((function, test(function.__name__)))
        return exported_from("skfwer.scores")(function)

    return publish


def hypothesis_test(score_func: Any) -> HypothesisTest:
    for function, test in _BUILTIN:
        if function is score_func:
            return test
    return Foreign(function_name(score_func), function=score_func)
