"""What every hypothesis test can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np

from skfwer._data.features import as_columns
from skfwer._data.matrix import Matrix, gather_columns
from skfwer._data.target import Numbers, Target
from skfwer._design.design import Design
from skfwer._design.shuffles import AllRelabellings, Shuffles, count_renamings
from skfwer._families.mapped import mapped, mapped_paths
from skfwer._families.paths import Path, Sieve
from skfwer._kernel.effects import Effects
from skfwer._kernel.measure import measure
from skfwer._kernel.moments import Moments
from skfwer._tails.balance import Balancer
from skfwer._tails.f_test import one_sided
from skfwer._tails.shuffled import Null
from skfwer._utils.threads import stop_if_cancelled
from skfwer._utils.warnings import warnings_ignored

# On so many rows shuffles take longer than the fit, and the formula is at its best.
_TALL, _PLENTY = 4096, 256


class Observed(NamedTuple):
    statistics: np.ndarray
    pvalues: np.ndarray
    moments: Moments | None = None  # if the score is a function of them
    effects: Effects | None = None  # for any other built-in score
    # The rows that each column has, if more than are tested.
    present: np.ndarray | None = None
    fit: Any = None  # what else the test needs for its estimates
    pooled: Any = None  # what the test estimated from all the columns together
    parts: tuple[Any, ...] = ()  # the `Observed` that were joined into it, if several

    @classmethod
    def of(cls, outcome: Sequence[np.ndarray]) -> "Observed":
        """From the statistics, the p-values, and then the fields of `Effects`."""
        return cls(outcome[0], outcome[1], effects=Effects(*outcome[2:]))

    def n_rows(self) -> np.ndarray:
        """The rows that each column has, or one number for all."""
        if self.present is not None:
            return self.present
        if self.moments is None:
            assert self.effects
            return self.effects.n_rows
        n = self.moments.n
        return n.sum(axis=0) if self.moments.correlation is None else n[0]

    def all_effects(self) -> Effects | None:
        return Effects.of_moments(self.moments) if self.moments else self.effects


class PValues(NamedTuple):
    """The p-values that a procedure gets, and why those."""

    values: np.ndarray
    method: str = "nominal"
    inflation: float = np.nan
    # Their error rate, if the rows are too few to correct them.
    measured: str | None = None
    doubt: str | None = None  # a warning about them
    # Whether the rows are too few for corrected ones to pass.
    out_of_reach: bool = False


class Options(NamedTuple):
    """The parameters of an estimator that not every test takes."""

    method: str
    pvalue_method: str
    alternative: str
    per_class: bool
    weighs_by_variance: bool


class TrialPlan(NamedTuple):
    """What the check should try on real shuffles."""

    test: "HypothesisTest"
    usable: np.ndarray  # a mask of the columns
    gappy: np.ndarray  # a mask of those whose gaps must stay where they are
    values: int  # about how many of X it can afford; 0 if there is no need


@dataclass(frozen=True, eq=False)
class HypothesisTest(ABC):
    """The test behind a score function. `given` binds it to a y, which scoring needs."""

    name: str
    target: Any = None
    units: str = "rows"  # that are independent
    side: int = 0  # the sign of the effects that it looks for, or 0 for both

    instead_when_adjusting: ClassVar[str] = "Use f_classif or kruskal_classif."
    takes_several_targets: ClassVar[bool] = True  # or else it reads a 2-D y itself
    requires_y: ClassVar[bool] = True
    # Whether `partial_fit` can score its moments.
    merges_batches: ClassVar[bool] = False

    def read_features(self, X: Any) -> Any:
        """Return X in a form that the test takes."""
        return as_columns(X)

    def check_options(self, options: Options) -> None:  # noqa: B027
        """Raise if the test does not work with them."""

    def averaged(self, X: Matrix, design: Design) -> Matrix:
        """Return the rows that the test will be given."""
        return design.averaged(X)

    def given(self, design: Design) -> "HypothesisTest":
        """Check y and the design, and bind them."""
        return self

    def finds_ordered_visits(self, X: Matrix) -> bool:
        """Whether X belies that the rows of a group are exchangeable, if it assumes that."""
        return False

    def owes_to_its_model(self, X: Matrix, found: np.ndarray) -> bool:
        """Whether a richer model of the covariates explains one of these columns away."""
        return False

    @property
    def read_target(self) -> Target | None:
        """y as classes or numbers, if there is a y."""
        return self.target

    def observe(self, X: Matrix) -> Observed:
        observed = self.two_sided(X)
        if not self.side:
            return observed
        effects = observed.all_effects()
        assert effects
        no_effect = np.flatnonzero((effects.effect == 0) & (observed.pvalues == 1))
        pvalues = one_sided(observed.pvalues, self.side * effects.effect)
        pvalues[no_effect] = np.where(self._are_testable(X, no_effect), 0.5, 1)
        return observed._replace(pvalues=pvalues)

    def two_sided(self, X: Matrix) -> Observed:
        """A test gives this, or else an `observe` that takes its own side."""
        raise NotImplementedError

    def _are_testable(self, X: Matrix, columns: np.ndarray) -> np.ndarray:
        """Tell columns whose effect is exactly 0 from those that allow no test."""
        if not len(columns):
            return np.zeros(0, dtype=bool)
        moments = measure(X[:, columns], Numbers(self.target.values.astype(float)))
        return (moments.spread > 0).all(axis=0) & (moments.n[0] > 2)

    def observe_beside(self, X: Matrix, tests: Sequence[Any]) -> list[Observed]:
        """Observe tests that are like this one, each with a y of its own."""
        return [test.observe(X) for test in tests]

    def estimates(self, X: Matrix, observed: Observed) -> tuple[np.ndarray, np.ndarray]:
        """Return the effects in the user's units and their standard errors, or else NaN."""
        return np.full(X.shape[1], np.nan), np.full(X.shape[1], np.nan)

    def for_categories(self, design: Design) -> "HypothesisTest":
        """Return what stands in for it on text and categories, which are not averaged."""
        return self

    def _refuse_to_adjust(self, design: Design) -> NoReturn:
        what = "groups within which y varies" if design.within_groups else "covariates"
        raise ValueError(
            f"{self.name} does not work with {what}. {self.instead_when_adjusting}"
        )

    # Its null distribution

    @cached_property
    def null(self) -> Null | None:
        """What checks and corrects the p-values; None if they need it not, or cannot be."""
        return None

    @property
    def assumes_normality(self) -> bool:
        """Whether its nominal p-values are right on few rows, if the features are normal."""
        return False

    def thinned_null(self, step: int) -> Null | None:
        """Return a null for every `step`-th row of X that stands for all, if it has one."""
        return None

    def corrected(self, by_null: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        return by_null

    def heeds_own_doubts(self, use: str) -> bool:
        """Whether its warnings about its p-values matter to this `use` of them.

        That is "permutation", or else "nominal", "corrected" or, if they were kept, "auto".
        """
        return True

    # Its shuffles

    @property
    def blocks(self) -> np.ndarray | None:
        """The rows change places only within these."""
        return None

    @property
    def shuffles_exactly(self) -> bool:
        """Whether a shuffle of y leaves all else in the test as it is."""
        return True

    @property
    def n_products(self) -> int:
        """The matrix products that `paths` needs for a shuffle; 0 if it calls the score."""
        return 0

    @abstractmethod
    def shuffles(self, most: int, seed: int) -> Shuffles: ...

    def doubts_of_shuffles(self, gaps: Matrix | None) -> list[str]:
        """Say why shuffles may not keep their promise, given the gaps of strong columns."""
        return []

    def plan_trials(self, observed: Observed) -> TrialPlan:
        usable = np.ones(len(observed.pvalues), dtype=bool)
        n_rows = len(self.target.values)
        n = observed.n_rows()
        values = 2**19 if n_rows <= _PLENTY else 2**17
        values = 0 if n_rows > _TALL and n.min() > _PLENTY else values // self.target.df
        return TrialPlan(self, usable & (n > 2), usable & (n < n_rows), values)

    def n_renamings(self, shuffles: AllRelabellings) -> int:
        """Count the relabellings that tie with y in any two-sided test, y included."""
        if self.side:
            return 1
        sizes = np.bincount(shuffles.codes)
        return count_renamings(sizes) if len(sizes) == 2 or sizes.min() > 1 else 1

    def shuffled_pvalues(self, X: Matrix, rows: np.ndarray) -> np.ndarray:
        """Score X, which `observe` has checked, against y[rows]."""
        return replace(self, target=self.target[rows]).observe(X).pvalues

    def paths(self, X: Matrix, panel: slice, sieve: Sieve) -> Iterator[Path]:
        """Cover a panel of the columns of X, which is dense or CSC."""
        return self._calling_paths(X, np.arange(panel.start, panel.stop), sieve)

    @cached_property
    def balancer(self) -> Balancer | None:
        """What maps its p-values for balanced shuffles; None if they need no map."""
        return None

    def balanced(self, X: Matrix, nominal: np.ndarray, level: float) -> np.ndarray:
        """Map the observed p-values of X in memory, most carefully around `level`."""
        if self.balancer is None:
            return nominal
        return mapped(self.balancer.map_of(X, level), np.arange(len(nominal)), nominal)

    def balanced_paths(
        self, X: Matrix, panel: slice, level: float | None, sieve: Sieve
    ) -> Iterator[Path]:
        """Do as `paths`, and map the p-values if there is a `level`."""
        if level is None or self.balancer is None:
            return self.paths(X, panel, sieve)
        column_map = self.balancer.map_of(X[:, panel], level, panel.start)
        return mapped_paths(partial(self.paths, X, panel), sieve, column_map)

    def _calling_paths(
        self, X: Matrix, columns: np.ndarray, sieve: Sieve
    ) -> Iterator[Path]:
        columns = columns[sieve.arrange(columns)]
        yield Path(columns, partial(self.called, gather_columns(X, columns)))

    def called(self, X: Matrix, shuffles: np.ndarray) -> np.ndarray:
        """Give minus the p-values by one call for each shuffle. A NaN counts as p = 1."""
        pvalues = np.empty((len(shuffles), X.shape[1]))
        with warnings_ignored():
            for line, rows in zip(pvalues, shuffles, strict=True):
                stop_if_cancelled()
                np.fmin(self.shuffled_pvalues(X, rows), 1, out=line)
        return np.negative(pvalues, out=pvalues)

    # Its words

    @property
    def title(self) -> str:
        """The test that a column has, for a table."""
        return self.name

    @property
    def estimand(self) -> str:
        return ""

    @property
    def subject(self) -> str:
        """How a promise names its p-values."""
        return "the p-values"

    def describe(self, pvalues: PValues) -> list[str]:
        """Say which p-values these are, and what they assume."""
        return []

    def describe_model(self, pvalues: PValues | None) -> list[str]:
        """Say what allowing for the design assumes. Permutations give None."""
        return []
