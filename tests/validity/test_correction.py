"""Which p-values the default corrects: in both directions, and as far as is reached."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skfwer import PostHocBound, SelectFDP, SelectKFWER, scores
from skfwer._input.target import Classes
from skfwer._null.permutation import PermutationNull
from skfwer._validity.correction import cutoff_for
from tests.monte_carlo import attains

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


def test_pvalues_that_are_far_too_large_are_corrected(rng):
    y, true = rng.permutation(100) < 50, np.arange(3000) < 100
    X = np.exp(1.5 * (rng.normal(size=(100, 3000)) + 0.9 * np.outer(y, true)))
    default, nominal = (
        SelectKFWER(pvalue_method=name).fit(X, y) for name in ("auto", "nominal")
    )
    assert default.pvalue_method_ == "corrected"
    assert default.inflation_ < 0.5
    assert default.rejected_[true].sum() > 2 * nominal.rejected_.sum() + 5
    assert_array_equal(nominal.pvalues_, scores.f_classif(X, y)[1])


def every_corrected_pvalue(X, y):
    labels, codes = np.unique(y, return_inverse=True)
    return PermutationNull(Classes(labels, codes)).pvalues(X)


@pytest.fixture(scope="module")
def rare():
    rng = np.random.default_rng(0)
    y = rng.permutation(150) < 20
    rate = rng.uniform(0.01, 0.1, 6000) + 0.4 * np.outer(y, np.arange(6000) < 2500)
    X = (rng.random(rate.shape) < rate) * 1.0
    return X, y, every_corrected_pvalue(X, y)


@pytest.mark.parametrize(
    "selector",
    [
        SelectKFWER(),
        SelectKFWER(k=1000, alpha=0.5),
        SelectKFWER(k=2000, alpha=0.3, method="guo-romano"),
        SelectFDP(gamma=0.4, alpha=0.5),
        SelectFDP(gamma=0.2, method="guo-romano"),
    ],
)
@pytest.mark.repetitive
def test_no_selected_feature_keeps_a_nominal_pvalue(selector, rare):
    X, y, corrected = rare
    selected = selector.fit(X, y).rejected_
    assert selector.pvalue_method_ == "corrected"
    assert selected.sum() > 100
    assert_allclose(selector.pvalues_[selected], corrected[selected], rtol=0.01)


def test_the_bound_corrects_up_to_its_alpha(rare):
    X, y, corrected = rare
    bound = PostHocBound(alpha=0.4).fit(X, y)
    reached = bound.pvalues_ <= 0.4
    assert_allclose(bound.pvalues_[reached], corrected[reached], rtol=0.01)


@pytest.mark.parametrize("sizes", [[3] * 7, [6] * 6])
@pytest.mark.repetitive
def test_corrected_ranks_in_many_small_classes_are_calibrated(sizes, rng):
    y = rng.permutation(np.repeat(range(len(sizes)), sizes))
    selector = SelectKFWER(
        scores.kruskal_classif, k=2000, alpha=0.5, pvalue_method="corrected"
    )
    selector.fit(rng.normal(size=(len(y), 50_000)), y)
    assert attains(selector.pvalues_ <= 1e-3, 1e-3)


def test_the_cutoff_allows_for_the_features_that_only_their_weight_selects():
    s = 100_000
    is_heavy = np.arange(s) < 5000
    weights = np.where(is_heavy, 15, 5 / 19)
    nominal = np.where(is_heavy, 0.003, 0.9)
    critical = np.linspace(2e-4, 0.2, s)
    decision = SimpleNamespace(critical_values=critical)
    family = SimpleNamespace(
        n_tests=s, n_features=s, data=SimpleNamespace(weights=weights)
    )
    assert (nominal / weights)[:5000].max() <= critical[0] + 1e-12
    assert cutoff_for(nominal, family, decision, rate=None) > critical[5000]
