"""`summary(effects=True)` and `feature_names`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from skfwer import SelectionDisplay, SelectKFWER, scores
from tests.data import planted, user_f_test
from tests.scores.references import ALL, ON_NUMBERS, data_for

ON_RANKS = [scores.kruskal_classif, scores.spearman_regression]


def effects_of(selector):
    return selector.summary(effects=True).sort_index()


@pytest.mark.parametrize("score", [*ALL, scores.moderated_classif])
def test_the_sign_is_that_of_the_correlation(score, rng):
    X, y = data_for(
        scores.fisher_classif
        if score in (scores.fisher_classif, scores.contingency_classif)
        else score,
        rng,
    )
    X[:, 1], X[::6, 2], X[:, 3] = -X[:, 1], np.nan, 7
    y = y if score in ON_NUMBERS else y > 0
    correlation = stats.spearmanr if score in ON_RANKS else stats.pearsonr
    expected = [
        0 if j == 3 else correlation(x[x == x], y[x == x])[0] for j, x in enumerate(X.T)
    ]
    labels = y if score in ON_NUMBERS else np.where(y, "ill", "healthy")
    table = effects_of(SelectKFWER(score).fit(X, labels))
    assert_allclose(table["effect"], expected, atol=1e-12)
    assert table["n_rows"][:4].tolist() == [240, 240, 200, 240]
    if score in ON_NUMBERS:
        assert "highest_class" not in table
    else:
        assert table["highest_class"][:3].tolist() == ["ill", "healthy", "ill"]
        assert pd.isna(table["highest_class"][3])


@pytest.mark.parametrize("how", ["fit", "partial_fit", "groups"])
def test_more_classes_give_the_root_of_r_squared(how, rng):
    X, y = data_for(scores.f_classif, rng)
    selector = SelectKFWER()
    if how == "groups":
        selector.fit(np.r_[X, X], np.r_[y, y], groups=np.arange(480) % 240)
    else:
        getattr(selector, how)(X, y)
    table = effects_of(selector)
    assert_allclose(
        table["effect"] ** 2, [sm.OLS(x, np.eye(3)[y]).fit().rsquared for x in X.T]
    )
    assert (
        table["highest_class"].tolist()
        == pd.DataFrame(X).groupby(y).mean().idxmax().tolist()
    )
    assert set(table["n_rows"]) == {240}


@pytest.mark.parametrize("score", [scores.f_classif, scores.f_regression])
def test_covariates_give_the_partial_correlation(score, rng):
    X, y = planted(rng)
    z = y + rng.normal(size=80)
    X[:, 0] = 3 * z - y + rng.normal(size=80) / 4
    left = sm.OLS(np.c_[y, X], sm.add_constant(z)).fit().resid
    table = effects_of(SelectKFWER(score).fit(X, y, covariates=z))
    assert_allclose(table["effect"], np.corrcoef(left.T)[0, 1:])


def test_a_table_gives_cramers_v(rng):
    X, y = data_for(scores.contingency_classif, rng)
    expected = [stats.contingency.association(pd.crosstab(x, y)) for x in X.T]
    text = pd.DataFrame(X.astype(str)).assign(amount=y).rename(columns=str)
    assert_allclose(effects_of(SelectKFWER().fit(text, y))["effect"], [*expected, 1])
    assert_allclose(
        effects_of(SelectKFWER(scores.contingency_classif).fit(X, y))["effect"],
        expected,
    )


def test_unknown_for_a_user_defined_score(rng):
    table = effects_of(SelectKFWER(user_f_test).fit(*planted(rng)))
    assert table[["n_rows", "effect"]].isna().all(axis=None)


def test_feature_names(rng):
    selector, names = (
        SelectKFWER().fit(*planted(rng)),
        pd.Series(range(100, 130), range(30, 0, -1)),
    )
    table = selector.summary(feature_names=names)
    assert table["name"].tolist() == [str(100 + j) for j in table.index]
    display = SelectionDisplay.from_estimator(selector, feature_names=names)
    assert display.top_names == table["name"][:5].tolist()
    with pytest.raises(
        ValueError, match="one name for each of the 30 features; got 29"
    ):
        selector.summary(feature_names=names[1:])
