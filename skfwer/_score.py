"""What a score is: the members that it implements, and the records that they return.

A score is a hypothesis test for each column of X, bound to one target y. It is a frozen
dataclass, made as `MyScore(target, side)`. All other code asks its `info` what it can do, and
never which score it is. What one score alone needs, it does in a method of its own or, before y
is known, in its `ScoreMaker`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.moments import Moments
from skfwer._design.adjustment import CovariateModel
from skfwer._input.matrix import Block, Matrix, Pair
from skfwer._input.target import Classes, Numbers, RawTarget, Target
from skfwer._warnings import Caveat

# Replaces the columns of a block by what a test sees of them, such as their ranks.
Transform = Callable[[Block], Block]
ScoreFunction = Callable[..., Any]

# These change results.

USUAL_ALPHA = 0.05  # the formulas look at this over s, whatever the user's alpha

_UNKNOWN = np.full(1, np.nan)
_NO_CLASS = np.full(1, -1)
_NO = np.zeros(1, dtype=bool)
_FIRST = np.zeros(1, dtype=np.int8)


@dataclass(frozen=True)
class ScoreInfo:
    """What a score is called, what it takes, and what it can do."""

    name: str  # of the score function, and whose it is
    test: str  # a noun that ends in "test"
    target_type: type[Classes] | type[Numbers] | type[RawTarget]

    # In words.
    statistic: str = ""  # what `scores_` holds, unless the name of the test says so
    estimand: str = ""  # what `estimate` is, if y is a number or two classes
    null_hypothesis: str = "a null feature is independent of y"
    units: str = "rows"  # what must be independent, or exchangeable
    remark: str = ""  # a sentence for `guarantee_`
    variants: tuple[str, ...] = (
        "",
    )  # what is tested, if a column gets the best of several
    # What to use instead, if the test does not extend to covariates or to pairs.
    cannot_adjust: str = ""
    no_direction: str = ""  # what to use instead, if it cannot be one-sided

    # What it takes.
    takes_labels: bool = False  # the values of a column are labels, and not quantities
    ordinal: bool = False  # only the order of a column, and of a numeric y, matters
    sees_all_columns: bool = False  # so that none may be left out, even if it is empty

    # What it can do.
    # It is a function that we can only call: on all of X, and with y as it came.
    user_defined: bool = False
    # Its nominal p-values are right on few rows, if the features are normal.
    assumes_normality: bool = False
    mergeable: bool = False  # it is a function of `Moments`, which `partial_fit` merges
    # With one degree of freedom it tests a correlation, so one product serves many targets.
    correlates: bool = False
    takes_min_estimate: bool = False  # `estimate` has a t distribution
    joins_tests: bool = False  # a column has several tests, and gets their best


class ScoreResult(NamedTuple):
    """Arrays with an entry for each column. A single entry stands for all of them."""

    statistic: NDArray  # larger is stronger
    pvalue: NDArray  # nominal
    n_observed: NDArray = _UNKNOWN  # the rows that are not NaN
    n_tested: NDArray = _UNKNOWN  # those of them that add to the test
    # A correlation, which is signed for a number or two classes.
    effect: NDArray = _UNKNOWN
    highest: NDArray = _NO_CLASS  # the code of the class with the highest mean
    estimate: NDArray = _UNKNOWN  # in the units of the data
    std_error: NDArray = _UNKNOWN
    df: NDArray = _UNKNOWN  # of the t distribution of estimate / std_error
    of_missingness: NDArray = _NO  # whether all this is about where the column is NaN
    variant: NDArray = _FIRST  # which of the score's `variants` it is about
    # For all the columns together:
    moments: Moments | None = None  # if the score has measured them
    # What the columns have borrowed from each other, in a form that only the score reads.
    prior: object = None
    caveats: tuple[Caveat, ...] = ()


BY_COLUMN = ScoreResult._fields[: ScoreResult._fields.index("moments")]


class LeastEffect(NamedTuple):
    """A feature is null unless its true `effect` and `estimate` are beyond these sizes."""

    effect: float
    estimate: float
    robust: bool  # or else the textbook formulas, which assume normal features
    # The share of a column's variance that may lie in an outlier which the sample lacks.
    unseen: float = 0.0

    @property
    def textbook(self) -> "LeastEffect":
        return LeastEffect(self.effect, self.estimate, robust=False)


class Statistics(Protocol):
    """The test statistics of some columns under some permutations, which are the rows."""

    def bounds(self) -> Pair:
        """Return cheap lower and upper bounds on -log p."""

    def pvalues(self, at: NDArray) -> NDArray:
        """Return the exact p-values at these flat, ascending positions."""


class PermutedColumns(Protocol):
    """Columns that are prepared to be scored under many permutations of y."""

    columns: NDArray  # their positions in X
    # How many statistics it works through for each permutation, which decides how many of those
    # it gets at once. 0 stands for any number.
    cost: int

    def statistics(self, permutations: NDArray) -> Statistics:
        """Score against y[rows], for each `rows` of the permutations."""


class NullApproximation(Protocol):
    """The distribution of each column's statistic if the column is null, found by formula."""

    @property
    def cells(self) -> int:
        """About how many numbers it holds for each column of a block."""

    @property
    def sees_raw_columns(self) -> bool:
        """Whether the leverage of the columns as they are will do, which one pass gives."""

    @property
    def checked_values(self) -> int:
        """How many values of X must be permuted, if the formula can miss a failure, or 0."""

    def pvalues(self, block: Block) -> NDArray:
        """Return the tail-corrected p-values."""

    def rejection_probability(self, block: Block, threshold: float) -> NDArray:
        """Return the probability that each nominal p-value is at most the threshold."""

    def min_pvalue(self) -> float:
        """Return the smallest corrected p-value that any column could get."""

    def leverage(self, block: Block) -> NDArray:
        """Return a number that is largest for the columns that are farthest from normal."""

    def calibrated(self, inflation: float, threshold: float) -> float:
        """Adjust an inflation for what `rejection_probability` gets wrong on normal data."""


def unchanged(block: Block) -> Block:
    return block


class Score:
    """A subclass gives `info`, `compute`, `for_permutations` and `null`, at least."""

    if TYPE_CHECKING:  # each may be a field, a class attribute or a property

        @property
        def target(self) -> Target | RawTarget:
            """What a permutation rearranges."""

        @property
        def side(self) -> int:
            """The sign of the effects that the test looks for, or 0 for both."""

        @property
        def info(self) -> ScoreInfo: ...

        @property
        def null(self) -> NullApproximation | None:
            """What checks and corrects the p-values, unless they are exact or unknown."""

    def compute(self, X: Matrix) -> ScoreResult:
        """Test every column against the target."""
        raise NotImplementedError

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        """Prepare these columns for permutations, in one or more sets that keep their order."""
        raise NotImplementedError

    @property
    def covariate_model(self) -> CovariateModel | None:
        """The model of y given the groups and covariates, if the test allows for any."""
        return None

    @property
    def transformed(self) -> Transform:
        """What turns the columns into those that the test sees."""
        return unchanged

    def expanded(self, block: Block) -> tuple[Block, NDArray]:
        """Return the columns to be tested, and the block's ascending columns that own them."""
        return block, np.arange(block.shape[1])

    def with_each_test(self, change: "Callable[[Score], Score]") -> "Score":
        """Apply `change` to each of the tests that this score joins, or else to itself."""
        return change(self)

    @classmethod
    def why_untestable(cls, labels: NDArray, sizes: NDArray) -> str | None:
        """Say why two or more classes of these sizes allow no test, if they do not."""
        return None

    def for_indicators(self) -> "Score":
        """Return its test for columns of 0 and 1 that stand for levels, or for absence."""
        return self

    def held_fixed(self, result: ScoreResult) -> "Score":
        """Fix what `compute` has learnt from y, so that every permutation is scored alike."""
        return self

    def floor(
        self, X: Matrix, result: ScoreResult, least: LeastEffect | None
    ) -> NDArray | None:
        """Return p-values for the null features that are not independent of y, if it has such.

        They have an effect up to the `least` one or, without that, differ in a way that the
        test ignores. No permutation covers them, so a feature's p-value may not go below this.
        """
        if least:
            raise ValueError(
                f"min_effect and min_estimate do not work with the {self.info.test} that these"
                " data need."
            )
        return None

    def known_failure(self) -> str | None:
        """Say why its nominal p-values fail on this y, if no permutation of y would show it."""
        return None

    def with_estimates(self, X: Matrix, result: ScoreResult) -> ScoreResult:
        """Add the estimates that cost too much for every call of `compute`."""
        return result

    def as_corrected(self, X: Matrix, result: ScoreResult) -> ScoreResult:
        """Describe each column by the test that wins once the p-values are corrected."""
        return result


class ColumnSet(NamedTuple):
    """Columns of X that take one score."""

    X: Matrix  # just those columns
    score: Score
    tests: NDArray  # the number of each column's test, in the family of all tests
