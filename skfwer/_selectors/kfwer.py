"""The selector that bounds the number of useless features."""

from collections.abc import Callable
from typing import Any

from skfwer._selectors.base import BaseSelector
from skfwer._utils.modules import exported_from
from skfwer.procedures._rates import KFWER
from skfwer.scores import f_classif


@exported_from("skfwer")
class SelectKFWER(BaseSelector):
    """Select features so that P(k or more of them are useless) <= alpha.

    A feature is useless when the null hypothesis of `score_func` holds for it.

    Parameters
    ----------
    score_func : callable, default=skfwer.scores.f_classif
        `score_func(X, y)` returns `(statistics, pvalues)`, or an object with
        `.statistic` and `.pvalue`, with one value for each column.
    k : int, default=1
        The number of useless features that counts as a failure. It is not the number
        to select. With k=1, "stepdown" is Holm's procedure.
    alpha : float in (0, 1), default=0.05
        The largest allowed chance of a failure.
    method : str, default="stepdown"
        "stepdown" and the stricter "single-step" need valid p-values, and hold under
        any dependence. "guo-romano" also needs the useless features to be independent,
        and fails on correlated data. "permutation" needs no valid p-values, only
        exchangeable rows, useless features that are jointly independent of y, and a
        score that treats each column alone. A feature that differs between classes in
        spread alone is then not useless.
    pvalue_method : {"auto", "nominal", "corrected"}, default="auto"
        "nominal" takes the score's own p-values, which skewed or rare features can make
        far too small. "corrected" takes each column's permutation p-value, from a formula.
        "auto" keeps the nominal ones unless a formula or real shuffles of y show that they
        would err more than 1.5 times too often. With "permutation", "corrected" balances the
        shuffles, so that rare columns do not set the threshold for all. Only built-in scores
        can be checked or corrected.
    min_features : int, default=0
        Top a smaller selection up with the best-ranked testable features, so that the
        next step of a Pipeline has columns. `guarantee_` says if that is still covered.
    n_permutations : int, default=999
        Shuffles of y for "permutation", at most ten million. More make the selection
        vary less with `random_state`. Small samples are enumerated in full instead.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the shuffles. An integer gives one result, whatever `n_jobs`.
    n_jobs : int, default=None
        Processes for shuffles that call a score function from elsewhere. Built-in
        scores shuffle on threads instead, up to 65 classes.
    memory : path or joblib.Memory, default=None
        Caches the scores and, if `random_state` is an integer, the shuffles, so that a
        grid search over the threshold does not repeat them.
    verbose : bool, default=False
        Show a progress bar for the shuffles. Needs tqdm.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        "greater" looks only for a positive `effect`, such as a higher mean in the later class.
        One side needs a built-in test with a direction: a numeric y, survival, two classes or
        `per_class`, and no text columns.
    per_class : bool, default=False
        Test each class against the rest. As with a 2-D y, a feature gets the least p-value of
        its targets times their number, and is useless if it is useless for all.
    feature_weights : array-like, Series, dict, callable or "variance", default=None
        Spend alpha in proportion to these, which must not be chosen by looking at y. A Series
        or dict goes by feature name, and a function gets X. "variance" favours the columns
        that vary most. A weight of 0 never selects. Not with "guo-romano".

    Attributes
    ----------
    scores_ : ndarray of shape (n_features,)
        The statistics from `score_func`.
    pvalues_ : ndarray of shape (n_features,)
        The p-values that the method was given.
    nominal_pvalues_ : ndarray of shape (n_features,)
        The p-values from `score_func`.
    pvalue_method_ : {"nominal", "corrected"}
        Which kind `pvalues_` holds.
    inflation_ : float
        How many times too often a nominal p-value would fall below 0.05 / n_features on
        shuffled y. Where another look forced a correction, what that found. NaN if unchecked.
    adjusted_pvalues_ : ndarray of shape (n_features,)
        The smallest alpha that rejects each feature.
    critical_values_ : ndarray of shape (n_features,)
        The thresholds by rank, from the smallest p-value to the largest. With weights they
        apply to `pvalues_ / feature_weights_`.
    rejected_ : ndarray of bool of shape (n_features,)
        The features that carry the guarantee. `get_support()` adds any top-up.
    targets_ : ndarray of shape (n_targets,)
        The columns of y, or its classes with `per_class`. Constant ones are left out.
    target_pvalues_ : ndarray of shape (n_targets, n_features)
        The p-values for each target, of the same kind as `pvalues_`.
    feature_weights_ : ndarray of shape (n_features,)
        The weights, with mean 1.
    guarantee_ : str
        The promise with its numbers, and what it assumes.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    See Also
    --------
    SelectFDP : Bound the proportion of useless features.
    kfwer_control : The same procedures on p-values.
    UselessBound : Bound the useless features in a set chosen after seeing y.
    audit_error_rate : Check the promise on your own data.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from skfwer import SelectKFWER
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> SelectKFWER(k=2).fit_transform(X, y).shape
    (569, 25)
    """

    def __init__(
        self,
        score_func: Callable[..., Any] = f_classif,
        *,
        k: int = 1,
        alpha: float = 0.05,
        method: str = "stepdown",
        pvalue_method: str = "auto",
        min_features: int = 0,
        n_permutations: int = 999,
        random_state: Any = None,
        n_jobs: int | None = None,
        memory: Any = None,
        verbose: bool = False,
        alternative: str = "two-sided",
        per_class: bool = False,
        feature_weights: Any = None,
    ) -> None:
        self.k = k
        super().__init__(
            score_func,
            alpha,
            method,
            pvalue_method,
            min_features,
            n_permutations,
            random_state,
            n_jobs,
            memory,
            verbose,
            alternative,
            per_class,
            feature_weights,
        )

    def _error_rate(self) -> KFWER:
        return KFWER.checked(self.k, self.alpha)
