"""What a score is: the four members that it implements, and the records that they return.

A score is a hypothesis test for each column of X, bound to one target y. It is a frozen
dataclass, made as `MyScore(target, side)`.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.moments import Moments
from skfwer._input.matrix import Block, Matrix, Pair
from skfwer._input.target import Classes, Numbers, RawTarget, Target
from skfwer._warnings import Caveat

# What a test sees of a column.
Values = Literal["numeric", "ranks", "labels"]

_UNKNOWN = np.full(1, np.nan)
_NO_CLASS = np.full(1, -1)


@dataclass(frozen=True)
class ScoreInfo:
    """What a score is called, what it takes, and what it supports."""

    name: str  # of the score function, and whose it is
    test: str  # a noun that ends in "test"
    target_type: type[Classes] | type[Numbers] | type[RawTarget]
    values: Values = "numeric"
    statistic: str = ""  # what `scores_` holds, unless the name of the test says so
    estimand: str = ""  # what `estimate` is, if y is a number or two classes
    null_hypothesis: str = "a null feature is independent of y"
    # Whether the nominal p-values are right on few rows, if the features are normal.
    assumes_normality: bool = False
    # Whether a p-value depends on the other columns, which rules out a permutation test.
    pools_columns: bool = False
    # Whether the score is a function of `Moments`, so that `partial_fit` can merge batches.
    mergeable: bool = False
    # Whether the columns are first cut into bins, which the score then gets as labels.
    bins_columns: bool = False
    # What to use instead, if the test does not extend to covariates or to pairs.
    cannot_adjust: str = ""
    # "variance": some class needs two rows. "variances": each does, and has its own variance.
    needs: Literal["", "variance", "variances", "two classes"] = ""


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
    # For all the columns together:
    moments: Moments | None = None  # if the score has measured them
    # What a score that pools columns has estimated.
    prior: tuple[float, float] | None = None
    caveats: tuple[Caveat, ...] = ()


BY_COLUMN = ScoreResult._fields[: ScoreResult._fields.index("moments")]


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


class Score(Protocol):
    @property
    def target(self) -> Target | RawTarget: ...

    @property
    def side(self) -> int:
        """The sign of the effects that the test looks for, or 0 for both."""

    @property
    def info(self) -> ScoreInfo: ...

    def compute(self, X: Matrix) -> ScoreResult:
        """Test every column against the target."""

    def permuted(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        """Prepare these columns for permutations, in one or more sets that keep their order."""

    @property
    def null(self) -> NullApproximation | None:
        """What checks and corrects the p-values. It is None if they are exact or unknown."""


class ColumnGroup(NamedTuple):
    """Columns of X that take one score."""

    X: Matrix  # just those columns
    score: Score
    tests: NDArray  # the number of each column's test, in the family of all tests
