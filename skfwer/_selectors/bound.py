"""A bound on the useless features in any set, however it was chosen."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skfwer._scoring.demand import Demand
from skfwer._selectors.estimator import ScoringEstimator, Shuffler
from skfwer._selectors.evidence import Evidence
from skfwer._selectors.feature_sets import positions_of
from skfwer._utils.modules import exported_from
from skfwer._utils.parameters import check_alpha
from skfwer._utils.warnings import EmptySelectionWarning, warn
from skfwer.permutation._control import ASSUMPTION
from skfwer.procedures._bounds import (
    ASSUMPTIONS,
    closed_testing_steps,
    surely_useful,
    threshold_steps,
)
from skfwer.scores import f_classif


@exported_from("skfwer")
class UselessBound(ScoringEstimator):
    """Bound the useless features in every set at once, so also in one chosen after seeing y.

    With a chance of at least 1 - `alpha`, all the answers of `max_useless` are true
    together. So it covers the winner of a grid search, a top-up to `min_features`, "the
    best 50" and a list picked by eye.

    Parameters
    ----------
    score_func : callable, default=skfwer.scores.f_classif
        As in `SelectKFWER`. A feature is useless when its null hypothesis holds.
    alpha : float in (0, 1), default=0.05
        The largest allowed chance that any answer is too small.
    method : {"simes", "harmonic", "permutation"}, default="simes"
        "simes" needs valid p-values that, for the useless features, satisfy Simes'
        inequality, as independent and many positively dependent ones do. "harmonic" holds
        under any dependence, and is weaker. "permutation" assumes what it does in
        `SelectKFWER`, and is the sharpest on long lists of correlated features.
    pvalue_method : {"auto", "nominal", "corrected"}, default="auto"
        As in `SelectKFWER`.
    n_permutations : int, default=999
        Shuffles of y for "permutation".
    random_state : int, RandomState, Generator or None, default=None
        Seeds the shuffles.
    n_jobs : int, default=None
        As in `SelectKFWER`.
    verbose : bool, default=False
        Show a progress bar for the shuffles. Needs tqdm.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        As in `SelectKFWER`.
    per_class : bool, default=False
        As in `SelectKFWER`.

    Attributes
    ----------
    guarantee_ : str
        The promise with its numbers, and what it assumes.
    scores_, pvalues_, nominal_pvalues_ : ndarray of shape (n_features,)
        As in `SelectKFWER`.
    pvalue_method_, inflation_, targets_, target_pvalues_ : object
        As in `SelectKFWER`.
    n_features_in_, feature_names_in_ : object
        As in `SelectKFWER`.

    See Also
    --------
    SelectKFWER : Select a set with few useless features.
    SelectionDisplay : Draw the bound for the best features.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.feature_selection import SelectKBest
    >>> from skfwer import UselessBound
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> UselessBound().fit(X, y).max_useless(SelectKBest(k=28).fit(X, y))
    3
    """

    def __init__(
        self,
        score_func: Callable[..., Any] = f_classif,
        *,
        alpha: float = 0.05,
        method: str = "simes",
        pvalue_method: str = "auto",
        n_permutations: int = 999,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        alternative: str = "two-sided",
        per_class: bool = False,
    ) -> None:
        self.score_func = score_func
        self.alpha = alpha
        self.method = method
        self.pvalue_method = pvalue_method
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.alternative = alternative
        self.per_class = per_class

    def _check_parameters(self) -> None:
        check_alpha(self.alpha)
        self._check_scoring(list(ASSUMPTIONS))

    def _decide(self, evidence: Evidence, shuffler: Shuffler | None) -> np.ndarray:
        pvalues, alpha = evidence.feature_pvalues, float(self.alpha)
        if shuffler is None:
            return closed_testing_steps(pvalues, alpha, self.method)
        test = shuffler(False)
        if why := test.why_unattainable(alpha):
            warn(f"No feature can be shown useful: {why}", EmptySelectionWarning)
        return threshold_steps(pvalues, test.thresholds(pvalues, alpha))

    def _demand(self, nominal: np.ndarray, weights: np.ndarray | None) -> Demand:
        steps = closed_testing_steps(nominal, float(self.alpha), "simes")
        last = _last_step(steps)
        n_useful = np.count_nonzero(steps <= last) - last + 1
        return Demand(float(self.alpha), 1, last, n_useful / len(steps))

    def _headline(self) -> str:
        useful = self.n_features_in_ - self.max_useless(np.arange(self.n_features_in_))
        return f"At least {useful:,} of {self.n_features_in_:,} features are useful."

    def _found(self, decision: np.ndarray) -> np.ndarray:
        return decision <= _last_step(decision)

    def _record(self, evidence: Evidence, decision: np.ndarray) -> None:
        self._record_pvalues(evidence)
        self._steps, alpha, assumed = decision, float(self.alpha), ASSUMPTION
        if self.method in ASSUMPTIONS:
            assumed = f"{evidence.test.subject} {ASSUMPTIONS[self.method]}"
        self.guarantee_ = " ".join([_promise(alpha, assumed), *evidence.basis])
        self._fitted_with: dict[str, Any] = {
            "alpha": alpha,
            "formula": f"P(any bound fails) ≤ {alpha:g}",
            "method": str(self.method),
        }

    def max_useless(self, features: Any) -> int:
        """Return the most features of this set that can be useless.

        Parameters
        ----------
        features : array-like or selector
            A boolean mask, positions, names, or a fitted selector with `get_support`. Integers
            are always positions. A boolean Series is aligned by its index of positions or
            names. Ask about as many sets as you like.

        Returns
        -------
        bound : int
            The others, `len(set) - bound`, are useful; it does not say which they are.
        """
        check_is_fitted(self)
        steps = np.sort(self._steps[positions_of(features, self)])
        return int(len(steps) - surely_useful(steps).max(initial=0))


def _last_step(steps: np.ndarray) -> int:
    """Return the step beyond which no more features can be shown useful."""
    steps = np.sort(steps)
    useful = surely_useful(steps)
    return int(steps[useful.argmax()]) if useful[-1] else 1


def _promise(alpha: float, assumed: str) -> str:
    return (
        "The chance that any set of features, however it was chosen, holds more useless ones "
        f"than max_useless says is at most {alpha:g}, provided {assumed}. The bound's own "
        "alpha, method and score must be fixed beforehand."
    )
