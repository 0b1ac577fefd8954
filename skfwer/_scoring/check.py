"""`pvalue_method`: keep a score's own p-values, or put permutation p-values in their place.

The check asks how much more often than they should, nominal p-values would be small. It
looks at the values of the columns and of y, and never at how they are paired.
"""

from functools import partial

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix
from skfwer._families.base import Observed, PValues
from skfwer._kernel.moments import Moments
from skfwer._kernel.shape import concentration
from skfwer._scoring.study import Part, Study
from skfwer._tails.shuffled import Null

# Normal data give 1, which the formula finds to within about a fifth.
MOST_INFLATION = 1.5
_USUAL_ALPHA = 0.05
_SAMPLE_VALUES = (
    2**21
)  # of X, so that the check takes a fraction of the time of scoring
_SMALL = 2**18  # values, whose shapes take less time than the check of the rare columns


def choose_pvalues(
    study: Study,
    observed: Observed,
    pvalue_method: str,
    known_inflation: float | None = None,
) -> PValues:
    nominal = observed.pvalues
    if pvalue_method == "nominal":
        return PValues(nominal)
    null, level = study.parts[0].test.null, checked_level(len(nominal))
    if null is None and len(study.parts) == 1:
        # They are exact already, or else they cannot be checked.
        return PValues(nominal, "nominal" if pvalue_method == "auto" else "corrected")
    estimate = np.nan
    if pvalue_method == "auto":
        # Then only the normal model can select anything, and no shuffle can vouch for it.
        too_few_rows = (
            null and study.test.assumes_normality and null.least_pvalue() > level
        )
        if too_few_rows and null and null.calibrated(0, level) <= MOST_INFLATION:
            return PValues(nominal, too_few_rows=True)
        estimate = (
            _inflation(study, observed, level)
            if known_inflation is None
            else known_inflation
        )
        if estimate <= MOST_INFLATION:
            return PValues(nominal, inflation=estimate)
    corrected = study.joined(study.each_part(partial(_corrected, nominal)))
    return PValues(corrected, "corrected", estimate)


def _inflation(study: Study, observed: Observed, level: float) -> float:
    def of_part(part: Part) -> float:
        null = part.test.null
        return inflation(part.X, null, level, observed.moments) if null else 1

    sizes = [len(part.columns) for part in study.parts]
    return float(np.average(study.each_part(of_part), weights=sizes))


def _corrected(nominal: np.ndarray, part: Part) -> np.ndarray:
    pvalues, null, test = nominal[part.columns], part.test.null, part.test
    # Among thousands of features no threshold comes near 0.05. Among a few, one can.
    small = np.flatnonzero(pvalues <= np.clip(250 / len(nominal), 0.05, 0.5))
    if null and len(small):
        (found,) = map_column_blocks(
            _pvalues_of, part.X, null, columns=small, cells=null.cells
        )
        pvalues[small] = test.corrected(found, pvalues[small])
    return pvalues


def _pvalues_of(block: Matrix, null: Null) -> tuple[np.ndarray]:
    return (null.pvalues(block),)


def checked_level(n_features: int) -> float:
    """Return the p-value at which the check looks: Bonferroni's threshold."""
    return _USUAL_ALPHA / n_features


def inflation(
    X: Matrix, null: Null, level: float, moments: Moments | None = None
) -> float:
    """Return the mean chance that a nominal p-value is at most `level`, over `level`."""
    columns, weights = _sample(X, null, level, moments)
    (chances,) = map_column_blocks(
        _chances, X, null, level, columns=columns, cells=null.cells
    )
    estimate = float(np.average(chances, weights=weights) / level)
    return null.calibrated(estimate, level)


def _sample(
    X: Matrix, null: Null, level: float, moments: Moments | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending columns, and the number that each stands for."""
    n_rows, s = X.shape
    # Few rows make the columns differ most, and many make them dear.
    size = int(np.clip(10_000 // n_rows, 256, 1024))
    size = max(min(size, _SAMPLE_VALUES // n_rows, 2**15 // null.cells), 24)
    if s <= size:
        return np.arange(s), np.ones(s)
    # On a large X, spare the pass over it if no column could add a tenth to the estimate.
    if (
        n_rows * s > _SMALL
        and null.chance_below(_rare_columns(n_rows), level).max() < level * size / 10
    ):
        return np.sort(np.random.RandomState(0).choice(s, size, False)), np.ones(size)

    shapes = (
        concentration(X, moments) if moments else map_column_blocks(_shapes, X, null)[0]
    )
    extreme_first = np.argsort(-shapes.astype(np.float32), kind="stable")
    # Strata that widen geometrically: each of the most extreme columns is one of its own.
    edges = np.r_[0, np.geomspace(1, s, size * 2 // 3), np.linspace(0, s, size // 2)]
    edges = np.unique(edges.round().astype(int))
    columns = extreme_first[(edges[:-1] + edges[1:]) // 2]
    return np.sort(columns), np.diff(edges)[np.argsort(columns)]


def _rare_columns(n_rows: int) -> Matrix:
    """Return 0/1 columns with few ones, which are the worst that X could hold."""
    ones = np.unique(np.geomspace(1, min(n_rows // 2, 256), 20).round().astype(int))
    rows = np.concatenate([np.arange(count) * n_rows // count for count in ones])
    parts = np.ones(len(rows)), rows, np.r_[0, ones.cumsum()]
    return sparse.csc_array(parts, shape=(n_rows, len(ones)))


def _chances(block: Matrix, null: Null, level: float) -> tuple[np.ndarray]:
    return (null.chance_below(block, level),)


def _shapes(block: Matrix, null: Null) -> tuple[np.ndarray]:
    return (null.concentration(block),)
