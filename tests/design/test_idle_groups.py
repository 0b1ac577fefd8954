"""A comparison within groups says which groups, and which columns, it cannot use."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from skfwer import PostHocBound, SelectKFWER, ValidityWarning, scores

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


def trial(rng, n_controls):
    """Every feature changes with time, and the first with the treatment too."""
    subject, after = np.divmod(np.arange(60), 2)
    y = (subject >= n_controls) * after
    X = (
        rng.normal(size=(60, 20))
        + 3 * after[:, None]
        + 6 * np.outer(y, np.arange(20) == 0)
    )
    return X, y, subject, after


@pytest.mark.parametrize("n_controls", [5, 15, 20])
def test_a_lost_control_arm_warns_and_change_scores_work(n_controls, rng):
    X, y, subject, after = trial(rng, n_controls)
    with pytest.warns(ValidityWarning, match="control arm.*change scores"):
        SelectKFWER().fit(X, y, groups=subject)
    assert SelectKFWER().fit(X[1::2] - X[::2], y[1::2]).get_support(indices=True) == [0]


@pytest.mark.filterwarnings("ignore:y varies within only")
def test_time_as_a_covariate_points_to_change_scores(rng):
    X, y, subject, after = trial(rng, 15)
    with pytest.raises(ValueError, match="determine y.*change scores") as caught:
        SelectKFWER().fit(X, y, groups=subject, covariates=after)
    assert "Leave out" not in str(caught.value)


def test_strays_and_incomplete_pairs_are_no_arm(rng):
    X, y, subject, _ = trial(rng, 2)
    SelectKFWER().fit(X, y, groups=subject)
    X, y, subject, after = trial(rng, 0)
    kept = (subject >= 10) | (after == 0)
    SelectKFWER().fit(X[kept], y[kept], groups=subject[kept])
    kept = (subject >= 20) | (after == 0)
    with pytest.warns(UserWarning, match="only 10 of 30 groups.*one value of y"):
        SelectKFWER().fit(X[kept], y[kept], groups=subject[kept])


@pytest.mark.parametrize(
    "score", ["f_regression", "spearman_regression", "binned_regression"]
)
@pytest.mark.parametrize("Estimator", [SelectKFWER, PostHocBound])
def test_a_column_that_is_fixed_in_each_group_is_named_and_the_advice_finds_it(
    score, Estimator, rng
):
    day = np.arange(60).repeat(4)
    warmth = rng.normal(size=60)[day]
    X = pd.DataFrame({"warmth": warmth, "noise": rng.normal(size=240), "one": 0.1})
    X["sky"] = np.where(warmth > 0, "clear", "rain")
    y = pd.Series(np.round(2 * warmth + rng.normal(size=240)))
    with pytest.warns(
        ValidityWarning, match="within a group.*: 'warmth', 'sky'\\. .*one row"
    ):
        Estimator(getattr(scores, score)).fit(
            X, y.to_numpy() + np.arange(240) % 2 / 2, groups=day
        )
    by_day = SelectKFWER(scores.f_regression).fit(
        X.groupby(day).first(), y.groupby(day).mean()
    )
    assert by_day.get_feature_names_out().tolist() == ["warmth", "sky"]


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_rare_features_that_agree_in_a_pair_by_chance_are_not_named(container, rng):
    X = np.zeros((40, 3))
    X[:4, 0], X[:, 1] = 1, rng.normal(size=40)
    SelectKFWER().fit(container(X), np.arange(40) % 2, groups=np.arange(40) // 2)
