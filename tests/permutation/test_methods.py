from collections import Counter
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.base import clone

from skfwer import EmptySelectionWarning, SelectFDP, SelectKFWER, scores
from skfwer._permutation import reducers
from tests.data import TRUE, planted, unadorned, user_f_test
from tests.monte_carlo import LEVEL
from tests.permutation.literal import assert_literal
from tests.scores.references import ALL, data_for

may_be_empty = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


def fit_and_record(selector, X, y):
    """Fit by the general path, and return each permuted y and its p-values."""
    calls, score = [], selector.score_func

    def recording(X, y):
        statistics, pvalues = score(X, y)
        calls.append((y.copy(), pvalues))
        return statistics, pvalues

    fitted = clone(selector).set_params(score_func=recording).fit(X, y)
    return fitted, *map(np.array, zip(*calls[1:], strict=True))


def assert_same_fit(found, expected):
    assert_array_equal(found.adjusted_pvalues_, expected.adjusted_pvalues_)
    assert_allclose(
        found.critical_values_, expected.critical_values_, rtol=1e-7, atol=1e-300
    )


@may_be_empty
@pytest.mark.filterwarnings("ignore:.*returned NaN")
@given(
    seed=st.integers(0, 2**32),
    s=st.sampled_from([4, 30, 64, 200, 1100]),
    n_permutations=st.integers(1, 40),
    alpha=st.sampled_from([0.05, 0.25, 0.5, 0.99]),
    options=st.sampled_from(
        [{"k": 1}, {"k": 2}, {"k": 4}, {"gamma": 0}, {"gamma": 0.29}, {"gamma": 0.95}]
    ),
    pool=st.sampled_from([6, 10**9]),
)
def test_equals_a_literal_loop(seed, s, n_permutations, alpha, options, pool):
    rng = np.random.default_rng(seed)

    def arbitrary(X, y):
        """With a small pool there are ties, zeros and ones."""
        pvalues = (rng.integers(pool + 1, size=s) / pool) ** rng.choice([1, 5])
        return pvalues, np.where(rng.random(s) < 0.05, np.nan, pvalues)

    Selector = SelectKFWER if "k" in options else SelectFDP
    selector = Selector(arbitrary, method="permutation", alpha=alpha, **options)
    selector.set_params(n_permutations=n_permutations, random_state=0)
    fitted, _, permuted = fit_and_record(selector, np.zeros((9, s)), np.arange(9))
    assert len(permuted) == n_permutations
    assert_literal(fitted, permuted)


@pytest.mark.parametrize("score", ALL)
@pytest.mark.parametrize(
    ("layout", "missing"),
    [
        (np.array, 4),
        (np.asfortranarray, 0),
        pytest.param(sparse.csr_array, 4, marks=pytest.mark.slow),
        pytest.param(np.array, 20, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:.*expected count")
def test_the_fast_path_equals_the_general_path(
    Permuting, score, layout, missing, use_small_blocks, rng
):
    X, y = data_for(score, rng, n_rows=140, n_columns=20)
    X[:, 3] += 2**30
    X[:, 15], X[:, 16], X[:, 17] = 0, 0.1, X[:, 0]
    X[::11, rng.permutation(20)[:missing]] = np.nan
    selector = Permuting(score, n_permutations=49, alpha=0.1)
    general, _, permuted = fit_and_record(selector, X, y)
    assert general.rejected_.any()
    assert_literal(general, permuted)
    assert_same_fit(selector.fit(layout(X), y), general)
    use_small_blocks()
    assert_same_fit(selector.fit(layout(X), y), general)


@pytest.mark.parametrize("score", [scores.f_classif, scores.spearman_regression])
@pytest.mark.slow
def test_the_paths_agree_on_wide_data(Permuting, score, rng):
    X, y = planted(rng, n_rows=30, n_columns=20_000, effect=4)
    X += rng.normal(size=(30, 1))
    selector = Permuting(score, n_permutations=99, alpha=0.3)
    general = clone(selector).set_params(score_func=partial(unadorned, score))
    assert_same_fit(
        selector.fit(X.astype(np.float32), y), general.fit(X.astype(np.float32), y)
    )
    assert selector.rejected_.any()


@pytest.mark.slow
@may_be_empty
@pytest.mark.parametrize(
    "score", [scores.f_classif, scores.kruskal_classif, scores.f_regression]
)
@pytest.mark.parametrize("layout", [np.array, sparse.csc_array])
def test_the_paths_agree_where_many_permutations_tie(Permuting, score, layout, rng):
    y = np.repeat([0, 1], 5)
    X = np.c_[y * 0.3, 1e9 + y, rng.integers(3, size=(10, 12)) * 0.1]
    general, _, permuted = fit_and_record(Permuting(score), X, y)
    assert_literal(general, permuted)
    assert_array_equal(
        Permuting(score).fit(layout(X), y).adjusted_pvalues_, general.adjusted_pvalues_
    )


@pytest.mark.filterwarnings("ignore:.*missing=.test.")
def test_nan_that_go_with_y_warn(rng):
    X, y = planted(rng)
    selector = SelectKFWER(method="permutation", n_permutations=39)
    selector.fit(np.where(rng.random(X.shape) < 0.2, np.nan, X), y)
    with pytest.warns(
        UserWarning, match="missing is associated with y.*default method"
    ):
        selector.fit(np.where(rng.random(X.shape) < 0.4 * y[:, None], np.nan, X), y)


def test_the_fast_path_follows_from_what_a_score_offers(monkeypatch, rng):
    monkeypatch.setattr("skfwer._permutation.statistics.Refitted.refit", None)
    for score in (
        scores.f_classif,
        scores.kruskal_classif,
        scores.f_regression,
        scores.spearman_regression,
    ):
        assert (
            SelectKFWER(score, method="permutation")
            .fit(*planted(rng))
            .rejected_[:5]
            .all()
        )


@pytest.mark.repetitive
def test_many_classes(Permuting, rng):
    y = np.arange(210) % 70
    X = rng.normal(size=(210, 30)) + np.outer(y, TRUE)
    general, *_ = fit_and_record(Permuting(n_permutations=39), X, y)
    assert_same_fit(Permuting(n_permutations=39).fit(X, y), general)


@may_be_empty
@pytest.mark.parametrize(
    "y", [[0, 1, 1, 0, 1, 1], [2, 0, 1, 0, 2, 2], [0.5, 3, 1, 2, 9]]
)
def test_small_samples_are_enumerated(Permuting, y, rng):
    X = rng.normal(size=(len(y), 6))
    others = set(permutations(y)) - {tuple(y)}
    selector = Permuting(scores.f_regression, n_permutations=len(others), alpha=0.3)
    fitted, targets, permuted = fit_and_record(selector, X, y)
    assert Counter(map(tuple, targets)) == Counter(others)
    assert_literal(fitted, permuted)
    selector.set_params(n_permutations=10**7, random_state=1)
    assert_same_fit(selector.fit(X, y), fitted)
    _, targets, _ = fit_and_record(
        selector.set_params(n_permutations=len(others) - 1), X, y
    )
    assert len(set(map(tuple, targets))) < len(targets) == len(others) - 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("score", [scores.f_classif, scores.welch_classif])
@pytest.mark.repetitive
def test_enumeration_moves_x_as_it_would_move_y(Permuting, score, rng):
    """Tied and missing values make perfect fits, which are scored again on moved rows."""
    y = np.array([1, 0, 0, 1, 1, 0, 1, 0])
    X = rng.lognormal(size=(8, 30)) * (rng.random((8, 30)) < 0.4)
    X[rng.random(X.shape) < 0.2] = np.nan
    others = set(permutations(y)) - {tuple(y)}
    fitted = Permuting(score, alpha=0.3).fit(X, y)
    permuted = [score(X, np.array(each))[1] for each in others]
    assert_literal(fitted, np.array(permuted))


@pytest.mark.slow
@may_be_empty
def test_permutations_are_uniform_and_unrelated_to_data_from_the_same_seed():
    X = np.random.default_rng(0).random((1, 8)).T
    selector = SelectKFWER(
        lambda X, y: ([0], [0.5]), method="permutation", random_state=0
    )
    _, targets, _ = fit_and_record(
        selector.set_params(n_permutations=4000), X, np.arange(8)
    )
    assert (np.sort(targets) == np.arange(8)).all()
    assert (targets[0] != X[:, 0].argsort()).any()
    pairs = Counter(map(tuple, targets[:, [0, 7]]))
    assert len(pairs) == 56
    assert stats.chisquare(list(pairs.values())).pvalue > LEVEL


# multtest::mt.maxT(test="t.equalvar", B=0)
@pytest.mark.parametrize("score", [scores.f_classif, user_f_test])
def test_equals_exact_maxt_in_r(score, golub, data_folder):
    expected = pd.read_csv(data_folder / "reference" / "golub_maxt_exact.csv")
    X, y = (part.iloc[np.r_[0:5, 27:32]] for part in golub)
    selector = SelectKFWER(score, method="permutation").fit(X[expected["feature"]], y)
    assert_array_equal(selector.adjusted_pvalues_, expected["adjusted_times_252"] / 252)


@pytest.mark.parametrize(
    ("selector", "about"), [(SelectKFWER(k=10), 320), (SelectFDP(), 370)]
)
@pytest.mark.repetitive
def test_selects_more_on_golub(selector, about, golub):
    counts = [
        clone(selector)
        .set_params(method="permutation", random_state=seed)
        .fit(*golub)
        .rejected_.sum()
        for seed in range(5)
    ]
    assert np.median(counts) == pytest.approx(about, rel=0.1)


@pytest.mark.filterwarnings("ignore:Features .* constant|invalid value|.*returned NaN")
@pytest.mark.parametrize("score", [scores.f_classif, user_f_test])
@pytest.mark.repetitive
def test_a_column_of_zeros_harms_no_other(Permuting, score, rng):
    X, y = planted(rng)
    selector = Permuting(score, n_permutations=99)
    expected = selector.fit(X, y).adjusted_pvalues_
    selector.fit(np.c_[X, np.zeros(80)], y)
    assert not selector.rejected_[-1]
    assert_array_equal(selector.adjusted_pvalues_[:5], expected[:5])
    assert not np.isnan(selector.adjusted_pvalues_[:-1]).any()


@may_be_empty
@pytest.mark.parametrize("n_permutations", [30, 999])
@pytest.mark.parametrize("score", [*ALL, user_f_test])
def test_every_permutation_ties(Selector, score, n_permutations):
    selector = Selector(score, method="permutation", n_permutations=n_permutations)
    selector.fit(np.c_[[1] * 7 + [9]], [0] * 4 + [1] * 4)
    assert selector.adjusted_pvalues_.tolist() == [1]


def test_a_perfect_separator_is_never_at_zero(Permuting, rng):
    X, y = planted(rng)
    X[:, 0] = y
    selector = Permuting().fit(X, y)
    assert (selector.pvalues_[0], selector.adjusted_pvalues_[0]) == (0, 1 / 1000)


@pytest.mark.parametrize("score", [scores.f_classif, user_f_test])
@pytest.mark.parametrize(
    ("n_rows", "n_permutations", "advice"),
    [(80, 10, "1/11.*n_permutations=19"), (6, 999, "20 ways.*2/20.*more rows")],
)
def test_says_when_no_selection_is_possible(
    Selector, score, n_rows, n_permutations, advice, rng
):
    selector = Selector(score, method="permutation", n_permutations=n_permutations)
    with pytest.warns(
        EmptySelectionWarning, match=f"No selection is possible.*{advice}"
    ) as caught:
        selector.fit(*planted(rng, n_rows, effect=50))
    assert len(caught) == 1
    assert not selector.rejected_.any()


@pytest.mark.parametrize(("n_rows", "n_permutations"), [(80, 19), (8, 999)])
def test_that_advice_suffices(Selector, n_rows, n_permutations, rng):
    selector = Selector(method="permutation", n_permutations=n_permutations)
    assert selector.fit(*planted(rng, n_rows, effect=50)).rejected_[:5].all()


@may_be_empty
def test_thinned_steps_change_no_decision(monkeypatch, rng):
    pvalues = rng.random(1000)

    def blind(X, y):
        return pvalues, pvalues * (0.99 if (y == np.arange(9)).all() else 1)

    selector = SelectKFWER(
        blind, method="permutation", n_permutations=39, random_state=0
    )
    exact = clone(selector).fit(np.zeros((9, 1000)), np.arange(9))
    monkeypatch.setattr(reducers, "_MAX_STEPS", 1)
    selector.fit(np.zeros((9, 1000)), np.arange(9))
    assert selector.rejected_.all()
    assert_array_equal(selector.adjusted_pvalues_, exact.adjusted_pvalues_)
    assert (selector.critical_values_ <= exact.critical_values_).all()
    assert (selector.critical_values_ < exact.critical_values_).any()
    assert (selector.critical_values_ >= np.sort(selector.pvalues_)).all()


def test_labels_with_no_order_and_a_constant_y(rng):
    def is_text(X, y):
        return scores.f_classif(X, [isinstance(label, str) for label in y])

    X, y = planted(rng, n_rows=8, effect=50)
    selector = SelectKFWER(is_text, method="permutation")
    selector.fit(X, np.array([1, "a"], dtype=object)[y])
    assert_array_equal(selector.adjusted_pvalues_[:5], 2 / 70)
    with pytest.raises(ValueError, match="permuting it changes nothing"):
        selector.set_params(score_func=lambda X, y: X.var(axis=0)).fit(X, np.ones(8))
