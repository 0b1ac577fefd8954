"""The selectors, `SelectKFWER` and `SelectFDP`.

Users' pickles name them by this module, so neither may move.
"""

from abc import abstractmethod
from itertools import compress, starmap
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import get_config
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skfwer._analysis.record import Analysis, Settings
from skfwer._compute import lazy
from skfwer._compute.partitions import floats_of
from skfwer._compute.sums import measure_columns
from skfwer._input.columns import (
    column_names,
    computed,
    dask_labels,
    frame_library,
    is_dask_frame,
    native,
)
from skfwer._input.features import as_matrix
from skfwer._input.frames import as_frame_of, as_objects, take_columns
from skfwer._input.matrix import (
    ColumnError,
    Matrix,
    columns_known_as,
    is_in_memory,
    widened,
)
from skfwer._score import ScoreFunction
from skfwer._selectors.base import ScoringEstimator
from skfwer._selectors.empty import warn_of_empty
from skfwer._selectors.guarantee import guarantee
from skfwer._selectors.migration import State
from skfwer._selectors.partial_fit import can_merge_batches, partial_fit
from skfwer._selectors.state import (
    stored_effects,
    stored_estimates,
    stored_pairs,
    sufficient_statistics,
)
from skfwer._selectors.table import ranking, summary_table
from skfwer._validation import RandomStateLike, check_choice, check_flag, check_integer
from skfwer._warnings import warn
from skfwer.procedures._control import best_first, weighted
from skfwer.procedures._rates import FDP, KFWER, ErrorRate, guarantee_of
from skfwer.scores import f_classif

if TYPE_CHECKING:
    import pandas as pd


class BaseSelector(SelectorMixin, ScoringEstimator):
    """It replaces `transform` and `inverse_transform`.

    The inherited ones compute a Dask array, widen the dtypes of a polars frame, and fail or
    warn a second time when nothing is selected.
    """

    partial_fit = available_if(can_merge_batches)(partial_fit)

    @abstractmethod
    def _error_rate(self) -> ErrorRate: ...

    def summary(
        self,
        *,
        feature_names: object = None,
        effects: bool = False,
        estimates: bool = False,
        per_target: bool = False,
    ) -> "pd.DataFrame":
        """Return a pandas DataFrame with a row for each feature, best first.

        Parameters
        ----------
        feature_names : sequence of str of shape (n_features,), default=None
            The names of the columns, for an X that had none.
        effects : bool, default=False
            Add `n_rows` (those tested, after averaging groups), `effect` and, for classes,
            `highest_class`. `effect` is the correlation behind the test, on ranks for a
            rank score and partial with covariates. It is signed for a numeric y, for
            survival (positive for higher risk) and for two classes (positive when the later
            label is higher). Otherwise it is the root of R², or Cramér's V for a table. It
            is NaN for a user-defined score. Where absence is tested, `effect_of` says whether
            it is that of the "values" or of their "missingness". The effects of selected
            features overstate the truth, because large estimates are what gets selected.
        estimates : bool, default=False
            Add `test`, `estimate`, `std_error`, `contrast`, `ci_low` and `ci_high`. `test`
            names the statistic, and says if the p-value is tail-corrected. `estimate` is in
            the units of the data and allows for the design: a difference in means, a slope of
            y on the feature, or a log hazard ratio. `contrast` says which, as in "normal -
            cancer". It is NaN for ranks, tables, repeated measures and more than two classes.
            The error and the 95% confidence interval are nominal, and do not allow for the
            selection.
        per_target : bool, default=False
            Give a row for each feature and target, with a `target` column. `adjusted_pvalue`
            and `rejected` then keep the selector's guarantee for those pairs as one family.

        Returns
        -------
        summary : DataFrame
            Indexed by the feature's position in X, with the columns `name`,
            `statistic`, `pvalue`, `adjusted_pvalue`, `critical_value`, `rejected` and
            `selected`. With weights it has `weight` too, and the order and the critical
            values are those of `pvalue / weight`.
        """
        check_is_fitted(self)
        flags = {"effects": effects, "estimates": estimates, "per_target": per_target}
        return summary_table(self, feature_names, *starmap(check_flag, flags.items()))

    def transform(self, X: Any) -> Any:
        """Reduce X to the selected features.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
            Data with the columns seen in `fit`.

        Returns
        -------
        selected : array of shape (n_samples, n_selected)
            NaN is kept, a sparse matrix stays sparse, and a Dask array or frame stays
            lazy. With `set_output`, a frame keeps its names, index and dtypes; without it,
            selected text makes an array of objects.
        """
        mask = self.get_support()
        X = native(X)
        library = frame_library(X)
        output = getattr(self, "_output", None) or get_config()["transform_output"]
        if is_dask_frame(X):
            self._check_columns(X, reset=False)
            selected = X[list(compress(dask_labels(X), mask))]
            return (
                selected
                if output == "default"
                else as_frame_of(output, selected.compute())
            )
        if library is None:
            matrix = _values(self, X, allow_empty=False)
            self._check_columns(X if hasattr(X, "columns") else matrix, reset=False)
            selected = matrix[:, np.flatnonzero(mask)]
            return selected if output == "default" else computed(selected)
        self._check_columns(X, reset=False)
        selected = take_columns(X, mask)
        if output == library or (output != "default" and mask.any()):
            return as_frame_of(output, selected)
        values = _values(self, selected)
        if sparse.issparse(values) or values.flags.writeable:
            return values
        return values.copy()

    def inverse_transform(self, X: Any) -> Any:
        """Put the selected features back in their places, with zeros for the rest.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_selected)
            Data as `transform` returns them.

        Returns
        -------
        widened : array of shape (n_samples, n_features)
            Sparse or lazy if X is.
        """
        mask = self.get_support()
        X = _values(self, X)
        if X.shape[1] != mask.sum():
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} selected "
                f"{mask.sum()}."
            )
        return widened(X, mask) if is_in_memory(X) else lazy.widen(X, mask)

    def set_output(self, *, transform: str | None = None) -> "BaseSelector":
        """Make `transform` return "default", "pandas" or "polars" output."""
        if transform is not None:
            check_choice("transform", transform, ["default", "pandas", "polars"])
            self._output = transform  # scikit-learn has no public way to read it back
        return super().set_output(transform=transform)

    def __sklearn_clone__(self) -> "BaseSelector":
        output = getattr(self, "_output", None)
        return super().__sklearn_clone__().set_output(transform=output)

    def _get_support_mask(self) -> NDArray:
        check_is_fitted(self)
        return self._support.copy()

    def _headline(self) -> str:
        return f"Selected {self._support.sum():,} of {self.n_features_in_:,} features."

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _settings(self) -> Settings:
        settings = super()._settings()
        check_integer("min_features", self.min_features, minimum=0)
        if self.max_features is not None:
            check_integer("max_features", self.max_features, minimum=1)
            if self.max_features < self.min_features:
                raise ValueError(
                    f"max_features={self.max_features} is below"
                    f" min_features={self.min_features}."
                )
        if self.method != "permutation":  # this raises if the method takes no weights
            has_weights = self.feature_weights is not None
            guarantee_of(self._error_rate(), self.method, has_weights=has_weights)
        return settings

    def _record(self, analysis: Analysis, settings: Settings) -> None:
        self._warn_if_k_is_large()
        self._record_selection(analysis, settings, sufficient_statistics(analysis))
        self._warned_of_batches = False
        if not self.rejected_.any():
            warn_of_empty(analysis, settings, is_topped_up=bool(self._support.any()))

    def _warn_if_k_is_large(self) -> None:
        k = self._error_rate().smallest_failure
        s = self.n_features_in_
        if k > s:
            warn(f"k={k} is above the number of features, so it acts as k={s}.")

    def _record_selection(
        self, analysis: Analysis, settings: Settings, sufficient: State | None
    ) -> None:
        family = analysis.family
        decision = analysis.decision
        rate = self._error_rate()
        self.adjusted_pvalues_ = decision.adjusted_pvalues
        self.critical_values_ = decision.critical_values
        self.rejected_ = decision.rejected
        weights = family.data.weights
        s = family.n_features
        self.feature_weights_ = np.ones(s) if weights is None else weights
        self._support = _capped(self, _topped_up(self, analysis))
        self.guarantee_ = guarantee(analysis, settings, self._support.sum())
        self._sufficient = sufficient
        # Empty means that summary() derives the effects from `_sufficient`.
        self._effects = {} if sufficient else stored_effects(analysis)
        self._estimates: State | None = stored_estimates(analysis)
        self._pairs = stored_pairs(analysis, rate)
        stated = {"alpha": rate.alpha, "formula": rate.formula, "setting": rate.setting}
        self._fitted_with: State = stated | {"method": self.method_}
        if settings.least:
            self._fitted_with["min_effect"] = settings.least.effect
            self._fitted_with["min_estimate"] = settings.least.estimate


class SelectKFWER(BaseSelector):
    """Select features so that P(k or more false positives) <= alpha.

    A false positive is a selected feature for which the null hypothesis of `score_func` holds.

    To begin with, five parameters matter: `score_func`, which must suit y; `k` and `alpha`,
    which set the guarantee; `method`, for an exact one; and `min_features`, in a Pipeline.

    Three are easily confused. `min_features` is a count, and adds features that failed the
    test. `min_effect` and `min_estimate` make the test stricter: the first is a correlation,
    and the second is in the units of the data.

    Parameters
    ----------
    score_func : callable, default=skfwer.scores.f_classif
        `score_func(X, y)` returns `(statistics, pvalues)`, or an object with
        `.statistic` and `.pvalue`, with one value for each column. With "permutation",
        statistics alone will do, if larger is stronger. scikit-learn's `f_classif` and
        `f_regression` run as those of `skfwer.scores`.
    k : int, default=1
        The number of false positives that counts as a failure. It is not the number
        to select. With k=1, "stepdown" is Holm's procedure.
    alpha : float in (0, 1), default=0.05
        The largest allowed probability of a failure.
    method : str, default="stepdown"
        "stepdown" and the stricter "single-step" need valid p-values, and hold under
        any dependence. "guo-romano" also needs the null features to be independent,
        and fails on correlated data. "permutation" needs no valid p-values, only
        exchangeable rows, null features that are jointly independent of y, and a
        score that treats each column alone. A feature that differs between classes in
        variance alone is then not null.
    pvalue_method : {"auto", "nominal", "corrected"}, default="auto"
        "nominal" takes the score's own p-values, which skewed or rare features can make
        far too small or too large. "corrected" takes tail-corrected ones: each column's
        permutation p-value, from a formula. "auto" keeps the nominal ones unless a formula or
        real permutations of y show that they err over 1.5 times too often, or under half as
        often as they may. It then corrects them or, in a small study, runs "permutation" in
        place of `method`. A user-defined score cannot be corrected, so "auto" tries it on a
        few permutations and warns. With "permutation", "corrected" prepivots the p-values, so
        that rare columns do not set the threshold for all.
    min_features : int, default=0
        Top a smaller selection up with the best-ranked testable features, so that the
        next step of a Pipeline has columns. `guarantee_` says if that is still covered.
    n_permutations : int, default=999
        Permutations of y for "permutation", at most ten million. More make the selection
        vary less with `random_state`. Small samples are enumerated in full instead.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the permutations. An integer gives one result, whatever `n_jobs`. Those of a
        small study have a fixed seed if this is None.
    n_jobs : int, default=None
        Processes for permutations that call a user-defined score. Built-in scores use
        threads instead.
    memory : path or joblib.Memory, default=None
        Caches the scores, their check and, if `random_state` is an integer, the permutations,
        so that a grid search over the threshold does not repeat them.
    verbose : bool, default=False
        Show progress bars for the permutations, and for reading a Dask frame. Needs tqdm.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        "greater" looks only for a positive `effect`, such as a higher mean in the later class,
        which `guarantee_` names. Give a boolean y to be sure which that is: meta-estimators
        such as `VotingClassifier` recode labels by alphabet. One side needs a built-in test
        with a direction: a numeric y, survival, two classes or `per_class`, and no text
        columns.
    per_class : bool, default=False
        Test each class against the rest. As with a 2-D y, a feature gets the least p-value of
        its targets times their number, and is null if it is null for all.
    feature_weights : array-like, Series, dict, callable or "variance", default=None
        Spend alpha in proportion to these, which must not be chosen by looking at y. A Series
        or dict goes by feature name, and a function gets X. "variance" favours the columns
        that vary most. A weight of 0 never selects. Not with "guo-romano".
    missing : {"omit", "test"}, default="omit"
        "omit" tests each numeric column on its observed rows. "test" gives a column with NaN a
        second test, of where they are, and twice the smaller p-value. Use it if absence is a
        signal, and no artefact of a batch. In text, missing is always a level.
    min_effect : float in [0, 1), default=0.0
        A feature is null unless its true `effect`, a correlation, is beyond this. That keeps
        the guarantee, which filtering afterwards does not. It takes the F, rank and table
        scores, and no permutations.
    min_estimate : float, default=0.0
        The same for `estimate`, in the units of the data: a difference between two means, or a
        slope. A fold change needs logs: on log2 data 1 means twofold, and on raw intensities
        it means one unit. With a moderated score it is limma's `treat`.
    max_features : int, default=None
        Keep at most so many of the best-ranked features; `rejected_` stays whole. `guarantee_`
        says if they are still covered, as they are for the k-FWER.

    Attributes
    ----------
    scores_ : ndarray of shape (n_features,)
        The statistics from `score_func`.
    pvalues_ : ndarray of shape (n_features,)
        The p-values that the method was given. If they are corrected, large ones that no
        threshold can reach stay nominal.
    nominal_pvalues_ : ndarray of shape (n_features,)
        The p-values from `score_func` or, with a least effect, from the textbook formula.
    method_ : str
        The method that ran: `method`, or "permutation" in a small study whose nominal p-values
        failed the check.
    pvalue_method_ : {"nominal", "corrected"}
        Which kind `pvalues_` holds.
    inflation_ : float
        How many times too often a nominal p-value would fall below 0.05 / n_features on
        permuted y. Where another look forced a correction, what that found. NaN if unchecked.
        It is not the genomic-control lambda, and true features do not raise it.
    adjusted_pvalues_ : ndarray of shape (n_features,)
        The smallest alpha that rejects each feature, given these p-values. A refit at a much
        smaller alpha checks them further into the tail, and may then correct them.
    critical_values_ : ndarray of shape (n_features,)
        The thresholds by rank, from the smallest p-value to the largest. With weights they
        apply to `pvalues_ / feature_weights_`. Under permutations, 0 means that none passes.
    rejected_ : ndarray of bool of shape (n_features,)
        The features that carry the guarantee. `get_support()` adds any top-up, or cap.
    targets_ : ndarray of shape (n_targets,)
        The columns of y, or its classes with `per_class`. Constant ones are left out.
    target_pvalues_ : ndarray of shape (n_targets, n_features)
        The p-values for each target, of the same kind as `pvalues_`.
    feature_weights_ : ndarray of shape (n_features,)
        The weights, with mean 1.
    guarantee_ : str
        The procedure, the test, the guarantee and what it assumes, fit for a methods section.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    See Also
    --------
    SelectFDP : Bound the proportion of false positives.
    kfwer_control : The same procedures on p-values.
    PostHocBound : Bound the false positives in a set chosen after seeing y.
    audit_error_rate : Check the guarantee on your own data.

    References
    ----------
    Lehmann, E. L. and Romano, J. P. (2005). Generalizations of the familywise error rate.
    Annals of Statistics 33, 1138-1154.

    Guo, W. and Romano, J. P. (2007). A generalized Sidak-Holm procedure and control of
    generalized error rates under independence. Statistical Applications in Genetics and
    Molecular Biology 6, article 3.

    Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple Testing. Wiley.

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
        score_func: ScoreFunction = f_classif,
        *,
        k: int = 1,
        alpha: float = 0.05,
        method: str = "stepdown",
        pvalue_method: str = "auto",
        min_features: int = 0,
        n_permutations: int = 999,
        random_state: RandomStateLike = None,
        n_jobs: int | None = None,
        memory: object = None,
        verbose: bool = False,
        alternative: str = "two-sided",
        per_class: bool = False,
        feature_weights: object = None,
        missing: str = "omit",
        min_effect: float = 0.0,
        min_estimate: float = 0.0,
        max_features: int | None = None,
    ) -> None:
        self.k = k
        self.score_func = score_func
        self.alpha = alpha
        self.method = method
        self.pvalue_method = pvalue_method
        self.min_features = min_features
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.memory = memory
        self.verbose = verbose
        self.alternative = alternative
        self.per_class = per_class
        self.feature_weights = feature_weights
        self.missing = missing
        self.min_effect = min_effect
        self.min_estimate = min_estimate
        self.max_features = max_features

    def _error_rate(self) -> KFWER:
        return KFWER.checked(self.k, self.alpha)


class SelectFDP(BaseSelector):
    """Select features so that P(false discovery proportion > gamma) <= alpha.

    A false positive is a selected feature for which the null hypothesis of `score_func`
    holds. Unlike `SelectFdr`, which bounds the fraction on average, this bounds it with
    confidence.

    To begin with, five parameters matter: `score_func`, which must suit y; `gamma` and `alpha`,
    which set the guarantee; `method`, for an exact one; and `min_features`, in a Pipeline.

    Three are easily confused. `min_features` is a count, and adds features that failed the
    test. `min_effect` and `min_estimate` make the test stricter: the first is a correlation,
    and the second is in the units of the data.

    Parameters
    ----------
    score_func : callable, default=skfwer.scores.f_classif
        `score_func(X, y)` returns `(statistics, pvalues)`, or an object with
        `.statistic` and `.pvalue`, with one value for each column. With "permutation",
        statistics alone will do, if larger is stronger. scikit-learn's `f_classif` and
        `f_regression` run as those of `skfwer.scores`.
    gamma : float in [0, 1), default=0.1
        The tolerated fraction of false positives in the selection. Under "permutation" and
        "stepdown-harmonic" a larger one can select fewer features.
    alpha : float in (0, 1), default=0.05
        The largest allowed probability that the fraction exceeds gamma.
    method : str, default="stepdown"
        "romano-shaikh" and the stricter "stepdown-harmonic" need valid p-values, and
        hold under any dependence. "stepdown" also needs those of the null features
        to be independent of the rest, or to satisfy Simes' inequality. "guo-romano"
        needs them independent of each other and of the rest, and fails on correlated
        data. "permutation" needs no valid p-values, only exchangeable rows, null
        features that are jointly independent of y, and a score that treats each column
        alone. A feature that differs between classes in variance alone is then not
        null.
    pvalue_method : {"auto", "nominal", "corrected"}, default="auto"
        "nominal" takes the score's own p-values, which skewed or rare features can make
        far too small or too large. "corrected" takes tail-corrected ones: each column's
        permutation p-value, from a formula. "auto" keeps the nominal ones unless a formula or
        real permutations of y show that they err over 1.5 times too often, or under half as
        often as they may. It then corrects them or, in a small study, runs "permutation" in
        place of `method`. A user-defined score cannot be corrected, so "auto" tries it on a
        few permutations and warns. With "permutation", "corrected" prepivots the p-values, so
        that rare columns do not set the threshold for all.
    min_features : int, default=0
        Top a smaller selection up with the best-ranked testable features, so that the
        next step of a Pipeline has columns. `guarantee_` says if that is still covered.
    n_permutations : int, default=999
        Permutations of y for "permutation", at most ten million. More make the selection
        vary less with `random_state`. Small samples are enumerated in full instead.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the permutations. An integer gives one result, whatever `n_jobs`. Those of a
        small study have a fixed seed if this is None.
    n_jobs : int, default=None
        Processes for permutations that call a user-defined score. Built-in scores use
        threads instead.
    memory : path or joblib.Memory, default=None
        Caches the scores, their check and, if `random_state` is an integer, the permutations,
        so that a grid search over the threshold does not repeat them.
    verbose : bool, default=False
        Show progress bars for the permutations, and for reading a Dask frame. Needs tqdm.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        "greater" looks only for a positive `effect`, such as a higher mean in the later class,
        which `guarantee_` names. Give a boolean y to be sure which that is: meta-estimators
        such as `VotingClassifier` recode labels by alphabet. One side needs a built-in test
        with a direction: a numeric y, survival, two classes or `per_class`, and no text
        columns.
    per_class : bool, default=False
        Test each class against the rest. As with a 2-D y, a feature gets the least p-value of
        its targets times their number, and is null if it is null for all.
    feature_weights : array-like, Series, dict, callable or "variance", default=None
        Spend alpha in proportion to these, which must not be chosen by looking at y. A Series
        or dict goes by feature name, and a function gets X. "variance" favours the columns
        that vary most. A weight of 0 never selects. Only with "stepdown" or "permutation".
    missing : {"omit", "test"}, default="omit"
        "omit" tests each numeric column on its observed rows. "test" gives a column with NaN a
        second test, of where they are, and twice the smaller p-value. Use it if absence is a
        signal, and no artefact of a batch. In text, missing is always a level.
    min_effect : float in [0, 1), default=0.0
        A feature is null unless its true `effect`, a correlation, is beyond this. That keeps
        the guarantee, which filtering afterwards does not. It takes the F, rank and table
        scores, and no permutations.
    min_estimate : float, default=0.0
        The same for `estimate`, in the units of the data: a difference between two means, or a
        slope. A fold change needs logs: on log2 data 1 means twofold, and on raw intensities
        it means one unit. With a moderated score it is limma's `treat`.
    max_features : int, default=None
        Keep at most so many of the best-ranked features; `rejected_` stays whole. `guarantee_`
        says if they are still covered, as they are for the k-FWER.

    Attributes
    ----------
    scores_ : ndarray of shape (n_features,)
        The statistics from `score_func`.
    pvalues_ : ndarray of shape (n_features,)
        The p-values that the method was given. If they are corrected, large ones that no
        threshold can reach stay nominal.
    nominal_pvalues_ : ndarray of shape (n_features,)
        The p-values from `score_func` or, with a least effect, from the textbook formula.
    method_ : str
        The method that ran: `method`, or "permutation" in a small study whose nominal p-values
        failed the check.
    pvalue_method_ : {"nominal", "corrected"}
        Which kind `pvalues_` holds.
    inflation_ : float
        How many times too often a nominal p-value would fall below 0.05 / n_features on
        permuted y. Where another look forced a correction, what that found. NaN if unchecked.
        It is not the genomic-control lambda, and true features do not raise it.
    adjusted_pvalues_ : ndarray of shape (n_features,)
        The smallest alpha that rejects each feature, given these p-values. A refit at a much
        smaller alpha checks them further into the tail, and may then correct them.
    critical_values_ : ndarray of shape (n_features,)
        The thresholds by rank, from the smallest p-value to the largest. With weights they
        apply to `pvalues_ / feature_weights_`. Under permutations, 0 means that none passes.
    rejected_ : ndarray of bool of shape (n_features,)
        The features that carry the guarantee. `get_support()` adds any top-up, or cap.
    targets_ : ndarray of shape (n_targets,)
        The columns of y, or its classes with `per_class`. Constant ones are left out.
    target_pvalues_ : ndarray of shape (n_targets, n_features)
        The p-values for each target, of the same kind as `pvalues_`.
    feature_weights_ : ndarray of shape (n_features,)
        The weights, with mean 1.
    guarantee_ : str
        The procedure, the test, the guarantee and what it assumes, fit for a methods section.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    See Also
    --------
    SelectKFWER : Bound the number of false positives.
    fdp_control : The same procedures on p-values.
    PostHocBound : Bound the false positives in a set chosen after seeing y.
    audit_error_rate : Check the guarantee on your own data.

    References
    ----------
    Lehmann, E. L. and Romano, J. P. (2005). Generalizations of the familywise error rate.
    Annals of Statistics 33, 1138-1154.

    Romano, J. P. and Shaikh, A. M. (2006). On stepdown control of the false discovery
    proportion. IMS Lecture Notes-Monograph Series 49, 33-50.

    Guo, W. and Romano, J. P. (2007). A generalized Sidak-Holm procedure and control of
    generalized error rates under independence. Statistical Applications in Genetics and
    Molecular Biology 6, article 3.

    Blanchard, G., Neuvial, P. and Roquain, E. (2020). Post hoc confidence bounds on false
    positives using reference families. Annals of Statistics 48, 1281-1303.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from skfwer import SelectFDP
    >>> from skfwer.scores import f_regression
    >>> X, y = load_diabetes(return_X_y=True)
    >>> SelectFDP(f_regression, gamma=0.1).fit(X, y).get_support(indices=True)
    array([0, 2, 3, 4, 5, 6, 7, 8, 9])
    """

    def __init__(
        self,
        score_func: ScoreFunction = f_classif,
        *,
        gamma: float = 0.1,
        alpha: float = 0.05,
        method: str = "stepdown",
        pvalue_method: str = "auto",
        min_features: int = 0,
        n_permutations: int = 999,
        random_state: RandomStateLike = None,
        n_jobs: int | None = None,
        memory: object = None,
        verbose: bool = False,
        alternative: str = "two-sided",
        per_class: bool = False,
        feature_weights: object = None,
        missing: str = "omit",
        min_effect: float = 0.0,
        min_estimate: float = 0.0,
        max_features: int | None = None,
    ) -> None:
        self.gamma = gamma
        self.score_func = score_func
        self.alpha = alpha
        self.method = method
        self.pvalue_method = pvalue_method
        self.min_features = min_features
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.memory = memory
        self.verbose = verbose
        self.alternative = alternative
        self.per_class = per_class
        self.feature_weights = feature_weights
        self.missing = missing
        self.min_effect = min_effect
        self.min_estimate = min_estimate
        self.max_features = max_features

    def _error_rate(self) -> FDP:
        return FDP.checked(self.gamma, self.alpha)


def _values(selector: BaseSelector, X: Any, *, allow_empty: bool = True) -> Matrix:
    """Do as `as_matrix`, but allow no columns, and text if `fit` saw some."""
    if is_dask_frame(X):
        with columns_known_as(column_names(X)):
            return lazy.as_array(X, floats_of)
    if allow_empty and np.shape(X)[1:] == (0,):
        return np.empty(np.shape(X)) if frame_library(X) or isinstance(X, list) else X
    try:
        with columns_known_as(column_names(X)):
            return as_matrix(X, counts_rows=False)
    except ColumnError:
        if not selector._saw_categories:
            raise
    return as_objects(X)


def _capped(selector: BaseSelector, support: NDArray) -> NDArray:
    if selector.max_features is not None:
        order = ranking(selector)
        support[order[support[order]][selector.max_features :]] = False
    return support


def _topped_up(selector: BaseSelector, analysis: Analysis) -> NDArray:
    """Add the best testable features, up to `min_features`."""
    support = selector.rejected_.copy()
    pvalues = selector.pvalues_
    wanted = selector.min_features
    if support.sum() >= wanted:
        return support
    family = analysis.family
    allowed = selector.feature_weights_ > 0
    testable = (pvalues < 1) & allowed
    if testable.sum() < wanted:
        pairs = zip(family.column_sets, analysis.results, strict=True)
        moments = [
            result.moments or measure_columns(column_set.X)
            for column_set, result in pairs
        ]
        logs = family.joined([each.log_variances() for each in moments])
        varies = logs[: len(pvalues)] > -np.inf
        testable |= (pvalues == 1) & varies & allowed
    if testable.sum() < wanted:
        warn(
            f"min_features={wanted}, but only {testable.sum()} of {len(pvalues)} features"
            " can be tested, and no others are selected."
        )
    order = best_first(selector.scores_, weighted(pvalues, selector.feature_weights_))
    support[order[testable[order]][:wanted]] = True
    return support
