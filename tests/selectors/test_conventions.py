"""scikit-learn's own estimator checks."""

import pytest
from sklearn import feature_selection
from sklearn.utils import estimator_checks

from skfwer import PostHocBound, SelectFDP, SelectKFWER, scores

# The checks fit tiny, odd data, on which these warnings are right.
pytestmark = [
    pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning"),
    pytest.mark.filterwarnings("ignore:k=.* is above|min_features=|y has .* distinct"),
]


ESTIMATORS = [
    SelectKFWER(),
    SelectFDP(),
    PostHocBound(),
    SelectKFWER(k=2, alpha=0.9, min_features=1),
    SelectFDP(scores.f_regression, alpha=0.9, min_features=2),
    SelectFDP(scores.kruskal_classif, min_features=1),
    SelectKFWER(method="permutation", n_permutations=39, min_features=1),
    SelectFDP(method="permutation", n_permutations=39, alpha=0.9),
    SelectKFWER(min_effect=0.01, missing="test", min_features=1),
]
QUICK = 0, 2, 8


# `parametrize_with_checks` puts a score's address in each name, so workers would disagree.
@pytest.mark.parametrize(
    ("estimator", "check"),
    [
        pytest.param(
            estimator,
            check,
            id=f"{number}-{check.func.__name__}",
            marks=[] if number in QUICK else pytest.mark.slow,
        )
        for number, each in enumerate(ESTIMATORS)
        for estimator, check in estimator_checks.estimator_checks_generator(each)
    ],
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
    ],
)
@pytest.mark.repetitive
def test_checks_on_names_and_output(Selector, check):
    getattr(estimator_checks, check)(Selector.__name__, Selector(min_features=2))


def test_is_a_selector(Selector):
    assert isinstance(Selector(), feature_selection.SelectorMixin)
