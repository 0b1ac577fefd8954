"""A post hoc bound on the false positives in any set of features, however it was chosen.

Users' pickles name these classes by this module, so neither may move.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from skfwer._analysis.record import Analysis, Settings
from skfwer._input.by_feature import read_feature_set
from skfwer._score import ScoreFunction
from skfwer._selectors.base import ScoringEstimator, all_names
from skfwer._selectors.empty import why_unattainable
from skfwer._selectors.guarantee import guarantee
from skfwer._selectors.migration import State
from skfwer._validation import RandomStateLike, check_alpha
from skfwer._warnings import EmptySelectionWarning, warn
from skfwer.procedures._bounds import PostHoc, min_true_positives
from skfwer.scores import f_classif


class PostHocBound(ScoringEstimator):
    """Bound the false positives in every set at once, so also in one chosen after seeing y.

    With a probability of at least 1 - `alpha`, all the answers of `max_false_positives` are
    true together. So it covers the winner of a grid search, a top-up to `min_features`, "the
    best 50" and a list picked by eye.

    Parameters
    ----------
    score_func : callable, default=skfwer.scores.f_classif
        As in `SelectKFWER`. A feature is null when its null hypothesis holds.
    alpha : float in (0, 1), default=0.05
        The largest allowed probability that any answer is too small.
    method : {"simes", "harmonic", "permutation"}, default="simes"
        "simes" needs valid p-values that, for the null features, satisfy Simes'
        inequality, as independent and many positively dependent ones do. "harmonic" holds
        under any dependence, and is weaker. "permutation" assumes what it does in
        `SelectKFWER`, and is the sharpest on long lists of correlated features.
    pvalue_method : {"auto", "nominal", "corrected"}, default="auto"
        As in `SelectKFWER`.
    n_permutations : int, default=999
        Permutations of y for "permutation".
    random_state : int, RandomState, Generator or None, default=None
        Seeds the permutations.
    n_jobs : int, default=None
        As in `SelectKFWER`.
    verbose : bool, default=False
        Show progress bars for the permutations, and for reading a Dask frame. Needs tqdm.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        As in `SelectKFWER`.
    per_class : bool, default=False
        As in `SelectKFWER`.
    missing : {"omit", "test"}, default="omit"
        As in `SelectKFWER`.
    min_effect : float in [0, 1), default=0.0
        As in `SelectKFWER`.
    min_estimate : float, default=0.0
        As in `SelectKFWER`.

    Attributes
    ----------
    guarantee_ : str
        The procedure, the test, the guarantee and what it assumes, fit for a methods section.
    scores_, pvalues_, nominal_pvalues_ : ndarray of shape (n_features,)
        As in `SelectKFWER`.
    method_, pvalue_method_, inflation_, targets_, target_pvalues_ : object
        As in `SelectKFWER`.
    n_features_in_, feature_names_in_ : object
        As in `SelectKFWER`.

    See Also
    --------
    SelectKFWER : Select a set with few false positives.
    SelectionDisplay : Draw the bound for the best features.

    References
    ----------
    Goeman, J. J. and Solari, A. (2011). Multiple testing for exploratory research.
    Statistical Science 26, 584-597.

    Blanchard, G., Neuvial, P. and Roquain, E. (2020). Post hoc confidence bounds on false
    positives using reference families. Annals of Statistics 48, 1281-1303.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.feature_selection import SelectKBest
    >>> from skfwer import PostHocBound
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> PostHocBound().fit(X, y).max_false_positives(SelectKBest(k=28).fit(X, y))
    3
    """

    def __init__(
        self,
        score_func: ScoreFunction = f_classif,
        *,
        alpha: float = 0.05,
        method: str = "simes",
        pvalue_method: str = "auto",
        n_permutations: int = 999,
        random_state: RandomStateLike = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        alternative: str = "two-sided",
        per_class: bool = False,
        missing: str = "omit",
        min_effect: float = 0.0,
        min_estimate: float = 0.0,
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
        self.missing = missing
        self.min_effect = min_effect
        self.min_estimate = min_estimate

    def max_false_positives(self, features: Any) -> int:
        """Return the largest number of null features that this set can hold.

        Parameters
        ----------
        features : array-like or selector
            A boolean mask, positions, names, or a fitted selector with `get_support`. Integers
            are always positions. A boolean Series is aligned by its index of positions or
            names. Ask about as many sets as you like.

        Returns
        -------
        bound : int
            The others, `len(set) - bound`, are true positives; it does not say which.
        """
        check_is_fitted(self)
        if hasattr(features, "fit") or hasattr(features, "get_support"):
            features = self._selected_by(features)
        steps = np.sort(self._steps[read_feature_set(features, all_names(self))])
        return int(len(steps) - min_true_positives(steps).max(initial=0))

    max_useless = max_false_positives

    def _selected_by(self, selector: Any) -> NDArray:
        if not hasattr(selector, "get_support"):
            raise TypeError(
                f"features is a {type(selector).__name__}, which has no get_support. From a"
                " Pipeline or a search, pass the fitted selector, such as"
                " search.best_estimator_[0]."
            )
        mask = np.asarray(selector.get_support())
        its_names = _column_names(selector)
        own_names = _column_names(self)
        if len(mask) != self.n_features_in_:
            problem = f"{len(mask)} features, and the bound {self.n_features_in_}"
        elif len(its_names) and len(own_names) and (its_names != own_names).any():
            j = np.flatnonzero(its_names != own_names)[0]
            its = str(its_names[j])
            own = str(own_names[j])
            problem = f"{its!r} in column {j}, and the bound {own!r}"
        else:
            return mask
        raise ValueError(f"The selector was fitted on other columns: it saw {problem}.")

    def _error_rate(self) -> PostHoc:
        return PostHoc(check_alpha(self.alpha))

    def _record(self, analysis: Analysis, settings: Settings) -> None:
        alpha = settings.rate.alpha
        why = why_unattainable(analysis, alpha)
        if why:
            warn(f"No true positive can be shown: {why}", EmptySelectionWarning)
        self._steps = analysis.decision.steps
        self.guarantee_ = guarantee(analysis, settings)
        formula = f"P(any bound fails) ≤ {alpha:g}"
        self._fitted_with: State = {
            "alpha": alpha,
            "formula": formula,
            "method": self.method_,
        }

    def _headline(self) -> str:
        n_true = min_true_positives(np.sort(self._steps))[-1]
        return f"At least {n_true:,} of {self.n_features_in_:,} features are true positives."


class UselessBound(PostHocBound):
    """Another name for `PostHocBound`, as `max_useless` is for `max_false_positives`."""


def _column_names(estimator: object) -> NDArray:
    """Return an empty array if it saw none."""
    names = getattr(estimator, "feature_names_in_", getattr(estimator, "_labels", None))
    return np.empty(0) if names is None else names
