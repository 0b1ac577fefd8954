"""What the selectors and the bound share: parameters, reading the data, and `fit`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from html import escape
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from skfwer._analysis.record import (
    Analysis,
    PValues,
    Settings,
    feature_pvalues,
    method_that_ran,
)
from skfwer._analysis.routes import analyse, choose_family
from skfwer._cache import as_memory
from skfwer._compute import lazy
from skfwer._compute.inputs import Inputs, opened
from skfwer._design.design import Design
from skfwer._family.absence import read_absence
from skfwer._family.data import Data
from skfwer._family.family import Family, mirrored_classes
from skfwer._input.by_feature import Names, Numbered
from skfwer._input.columns import (
    Column,
    column_names,
    frame_library,
    header_of,
    is_dask_frame,
    native,
)
from skfwer._input.features import Features, MixedColumns, with_numeric
from skfwer._input.frames import distinct_text_names, other_labels
from skfwer._input.matrix import columns_known_as
from skfwer._input.misread.data import warn_of_misread_data
from skfwer._input.target import read_complete
from skfwer._score import LeastEffect
from skfwer._selectors.fixed import warn_of_fixed_columns
from skfwer._selectors.losses import warn_of_losses
from skfwer._selectors.migration import State, migrated, packed
from skfwer._selectors.missingness import warn_of_missingness
from skfwer._selectors.support import (
    check_design,
    check_has_estimates,
    check_options,
)
from skfwer._selectors.weights import (
    read_feature_weights,
    weighs_by_variance,
    weights_by_variance,
)
from skfwer._validation import (
    check_choice,
    check_flag,
    check_n_jobs,
    check_n_permutations,
    check_number,
    check_random_state,
    import_extra,
    refuse_arguments,
)
from skfwer._warnings import ValidityWarning, sentence_start, warn
from skfwer.procedures._bounds import PostHoc
from skfwer.procedures._rates import ErrorRate
from skfwer.scores._maker import Options
from skfwer.scores._registry import info_of, maker_of

SIDES = {"two-sided": 0, "greater": 1, "less": -1}
_PVALUE_METHODS = "auto", "nominal", "corrected"
Self = TypeVar("Self", bound="ScoringEstimator")


class ScoringEstimator(BaseEstimator, ABC):
    """A subclass takes the parameters, names their error rate, and keeps the result."""

    _support: NDArray
    guarantee_: str

    @abstractmethod
    def _error_rate(self) -> ErrorRate | PostHoc: ...

    @abstractmethod
    def _record(self, analysis: Analysis, settings: Settings) -> None:
        """Set the fitted state. Pickles hold it, so it is plain, and its names stay."""

    @abstractmethod
    def _headline(self) -> str:
        """Sum up the result for a notebook."""

    def fit(
        self: Self,
        X: Any,
        y: Any = None,
        *,
        groups: Any = None,
        covariates: Any = None,
        **others: Any,
    ) -> Self:
        """Score the features, check their p-values, and decide.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
            The features. With a built-in score, a frame may hold text and categories.
            X is never changed.
        y : array-like of shape (n_samples,), default=None
            Class labels, numbers or (event, time), as `score_func` needs. With a built-in
            score it may have a column for each of several targets.
        groups : array-like of shape (n_samples,), default=None
            The independent unit of each row, such as its patient. Rows that share a group
            and a value of y are averaged. If y varies within groups, as in pairs, the test
            compares within them. Under a score for time series it names each row's series.
            In a Pipeline or a search it needs metadata routing.
        covariates : array-like or frame of shape (n_samples,) or (n_samples, n), default=None
            Confounders, such as age or batch. A feature is then null if it tells
            nothing about y beyond them. Text and categorical columns are factors. Like a
            comparison within groups, it does not work with Welch's test or Fisher's.
        **others : dict
            Refused, with the reason. There is no `sample_weight`.

        Returns
        -------
        self : object
            The fitted estimator. After an error it is as it was before the call.
        """
        refuse_arguments(f"{type(self).__name__}.fit", others)
        settings = self._settings()
        X = native(X)
        shown = lazy.progress_shown(settings.verbose and is_dask_frame(X))
        with (
            self._all_or_nothing(X),
            shown,
            opened(X, y=y, groups=groups, covariates=covariates) as inputs,
        ):
            analysis = analyse(self._read(inputs, settings), settings)
            self._record_pvalues(analysis, settings)
            self._record(analysis, settings)
            warn_of_fixed_columns(analysis, self._names_of)
            self.guarantee_ += warn_of_missingness(analysis, settings, self._names_of)
        return self

    def _settings(self) -> Settings:
        """Check the parameters."""
        rate = self._error_rate()
        if not callable(self.score_func):
            raise TypeError(
                "score_func must be a function of (X, y), such as "
                f"skfwer.scores.f_classif; got {self.score_func!r}."
            )
        check_choice("method", self.method, [*rate.methods, "permutation"])
        check_choice("pvalue_method", self.pvalue_method, _PVALUE_METHODS)
        check_choice("alternative", self.alternative, SIDES)
        check_flag("per_class", self.per_class)
        check_choice("missing", self.missing, ["omit", "test"])
        least = LeastEffect(
            check_number("min_effect", self.min_effect, below=1),
            check_number("min_estimate", self.min_estimate, below=np.inf),
            robust=self.pvalue_method != "nominal",
        )
        weights = getattr(self, "feature_weights", None)
        options = Options(
            self.method,
            self.pvalue_method,
            self.alternative,
            self.per_class,
            self.missing,
            least.effect,
            least.estimate,
            weighs_by_variance(weights),
        )
        check_options(maker_of(self.score_func), options)
        check_random_state(self.random_state)
        check_n_jobs(self.n_jobs)
        verbose = check_flag("verbose", self.verbose)
        memory = getattr(self, "memory", None)
        if verbose and self.method == "permutation":
            import_extra("tqdm", "progress", "verbose=True")
        return Settings(
            rate=rate,
            method=str(self.method),
            pvalue_method=str(self.pvalue_method),
            n_permutations=check_n_permutations(self.n_permutations),
            random_state=self.random_state,
            n_jobs=self.n_jobs,
            memory=None if memory is None else as_memory(memory),
            verbose=verbose,
            least=least if least.effect or least.estimate else None,
        )

    def _read(self, inputs: Inputs, settings: Settings) -> Family:
        """Read the data, and choose the tests."""
        X = inputs.X
        maker = maker_of(self.score_func)
        given = maker.read_features(inputs)
        self._check_columns(X if hasattr(X, "columns") else given, reset=True)
        self._saw_categories = isinstance(given, MixedColumns)
        n_rows, n_columns = given.shape
        y = None
        if inputs.y is not None:
            y = maker.as_meant(read_complete(inputs.y, n_rows, n_columns=n_columns))
        design, tested_y = maker.read_design(inputs, y, n_rows, settings.as_written)
        check_design(design, settings)
        _hint(inputs, given, y, design, maker.info.target_type)

        tested = coded = maker.coded(given)
        # Labels can be neither averaged nor weighed by their variance.
        if design and not maker.info.takes_labels:
            tested = with_numeric(coded, design.averaged)
        weights = self._read_weights(X, given if maker.info.takes_labels else tested)
        absence = None
        if self.missing == "test":
            absence = read_absence(coded, settings.level_of_absence)
        side = SIDES[self.alternative]
        per_class = bool(self.per_class)
        family = self._choose_tests(
            Data(
                self.score_func,
                tested,
                tested_y,
                design,
                side,
                per_class,
                weights,
                absence,
            )
        )
        if self.min_estimate:
            check_has_estimates(family)
        return family

    def _read_weights(self, X: object, matrix: Features) -> NDArray | None:
        given = getattr(self, "feature_weights", None)
        if given is None:
            return None
        if isinstance(given, str):
            given = weights_by_variance(matrix)
        elif callable(given):
            given = given(X)
        return read_feature_weights(given, all_names(self))

    def _choose_tests(self, data: Data) -> Family:
        try:
            if self.method == "permutation":
                return choose_family(data)
            return choose_family(data.without_empty_columns())
        except ValueError as error:
            # scikit-learn's F tests take some y that ours refuse.
            original = data.maker.original()
            if original and not self._needs_ours(data):
                with suppress(ValueError):
                    family = choose_family(replace(data, score_func=original))
                    warn(
                        f"{family.info.name} is called as it is, but may be of no use: {error}"
                    )
                    return family
            raise

    def _needs_ours(self, data: Data) -> bool:
        options = data.side, data.per_class, self.min_effect, self.min_estimate
        if any(options) or data.absence or self.pvalue_method == "corrected":
            return True
        return data.y is None or self._saw_categories

    def _record_pvalues(self, analysis: Analysis, settings: Settings) -> None:
        family = analysis.family
        # All are copied, since a cache may map them read-only.
        self.scores_ = analysis.nominal.statistic[analysis.best]
        self.pvalues_ = np.array(feature_pvalues(analysis.pvalues, family))
        self.nominal_pvalues_ = np.array(
            family.data.for_all_features(
                feature_pvalues(analysis.nominal.pvalue, family)
            )
        )
        self.targets_ = family.names
        self.target_pvalues_ = np.array(analysis.pvalues).reshape(-1, family.n_features)
        classes = mirrored_classes(family)
        if classes:
            self.targets_ = classes.labels
            self.target_pvalues_ = self.target_pvalues_.repeat(2, axis=0)
        is_nominal = analysis.kind is PValues.NOMINAL
        if (
            analysis.fell_back
        ):  # which may have compared other p-values, as it does for chi2
            is_nominal = np.allclose(
                self.pvalues_, self.nominal_pvalues_, 1e-9, 0, True
            )
        self.pvalue_method_ = "nominal" if is_nominal else "corrected"
        self.method_ = method_that_ran(analysis, settings)
        self.inflation_ = analysis.inflation
        for caveat in analysis.caveats:
            warn(str(caveat), ValidityWarning)
        warn_of_losses(analysis, settings)
        n_missing = np.isnan(self.pvalues_).sum()
        if n_missing:
            warn(
                f"{sentence_start(family.info.name)} returned NaN for {n_missing} of "
                f"{len(self.pvalues_)} p-values. Those features are not selected."
            )

    @contextmanager
    def _all_or_nothing(self, X: object) -> Iterator[None]:
        before = dict(vars(self))
        try:
            with columns_known_as(column_names(X)), np.errstate(under="ignore"):
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _check_columns(self, X: object, *, reset: bool) -> None:
        """Record or check the number and the names of the columns."""
        # On a wide frame validate_data takes longer than the scores, so it is left to
        # report what is unusual.
        X = header_of(X)
        is_frame = frame_library(X) is not None
        names = distinct_text_names(X) if is_frame else None
        known = None if reset else getattr(self, "feature_names_in_", None)
        # scikit-learn neither keeps nor checks names that are not strings.
        labels = other_labels(X) if is_frame and names is None else None
        if reset:
            self._labels = labels
        elif _is_reordering(labels, self._labels):
            raise ValueError("X must have the columns seen in fit, in the same order.")
        if names is not None and reset:
            self.feature_names_in_ = names
            self.n_features_in_ = len(names)
        elif names is None or known is None:
            validate_data(self, X, reset=reset, skip_check_array=True)
        elif not np.array_equal(names, known):
            validate_data(self, X, reset=False, skip_check_array=True)
            # Reached when scikit-learn is too old to read this library's names.
            raise ValueError(
                "X must have the feature names seen in fit, in the same order."
            )

    def _names_of(self, columns: NDArray, given: Any = None) -> list[str]:
        if given is not None:
            names = [given] if isinstance(given, str) else list(given)
            if isinstance(given, str) or len(names) != self.n_features_in_:
                raise ValueError(
                    f"feature_names must hold one name for each of the {self.n_features_in_} "
                    f"features; got {len(names)}."
                )
            return [str(names[column]) for column in columns.tolist()]
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_[columns].tolist()
        if self._labels is not None:
            return self._labels[columns].tolist()
        return [f"x{column}" for column in columns.tolist()]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        is_built_in = not info_of(self.score_func).user_defined
        tags.target_tags.required = is_built_in or self.method == "permutation"
        tags.target_tags.multi_output = True
        return tags

    def __getstate__(self) -> State:
        return packed(super().__getstate__())

    def __setstate__(self, state: State) -> None:
        super().__setstate__(migrated(state))

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_  # which is absent if diagrams are turned off
        return lambda: _outcome_as_html(self) + diagram()

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        if "text/html" in bundle:
            bundle["text/html"] = _outcome_as_html(self) + bundle["text/html"]
        return bundle


def _hint(
    inputs: Inputs,
    X: Features,
    y: Column | None,
    design: Design | None,
    target_type: type,
) -> None:
    may_repeat = inputs.groups is not None or bool(design and design.timeline)
    warn_of_misread_data(
        X, column_names(inputs.X), y, target_type, may_repeat=may_repeat
    )


def _outcome_as_html(estimator: ScoringEstimator) -> str:
    if not hasattr(estimator, "guarantee_"):
        return ""
    return (
        '<p style="max-width: 50em; overflow-wrap: anywhere">'
        f"<strong>{escape(estimator._headline())}</strong> "
        f"{escape(estimator.guarantee_, quote=False)}</p>"
    )


def _is_reordering(a: NDArray | None, b: NDArray | None) -> bool:
    if a is None or b is None or np.array_equal(a, b):
        return False
    return np.array_equal(np.sort(a), np.sort(b))


def all_names(estimator: ScoringEstimator) -> Names:
    names = getattr(estimator, "feature_names_in_", estimator._labels)
    return Numbered("x", estimator.n_features_in_) if names is None else names.tolist()
