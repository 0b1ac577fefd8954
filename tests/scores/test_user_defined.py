"""Any score that SelectKBest takes works, and keeps the guarantee or warns."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import feature_selection
from sklearn.base import clone

from skfwer import (
    PostHocBound,
    SelectFDP,
    SelectKFWER,
    ValidityWarning,
    kfwer_control,
    scores,
)
from tests.data import TRUE, planted, user_f_test

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
PERMUTATIONS = {"method": "permutation", "n_permutations": 99, "random_state": 0}
CALLS = []


def counted(X, y):
    CALLS.append(None)
    return scores.f_classif(X, y)


def mean_difference(X, y):
    return np.abs(X[y == 1].mean(axis=0) - X[y == 0].mean(axis=0))


@pytest.fixture
def skewed(rng):
    X, y = rng.lognormal(size=(200, 600)), rng.permutation(200) < 20
    X[y, :5] += 6
    return X, y


@pytest.mark.parametrize("name", ["f_classif", "f_regression"])
@pytest.mark.parametrize(
    "options", [{}, {"alternative": "less"}, {"pvalue_method": "corrected"}]
)
@pytest.mark.parametrize("adjusted", [False, True])
def test_the_f_tests_of_scikit_learn_run_as_ours(name, options, adjusted, skewed, rng):
    design = {"covariates": rng.normal(size=200)} if adjusted else {}
    theirs, ours = (
        SelectKFWER(getattr(module, name), **options).fit(*skewed, **design)
        for module in (feature_selection, scores)
    )
    assert_array_equal(theirs.pvalues_, ours.pvalues_)
    assert theirs.guarantee_ == ours.guarantee_


def test_scikit_learn_f_classif_takes_per_class_and_batches(rng):
    X, y = planted(rng, n_rows=90)
    selector = SelectKFWER(feature_selection.f_classif)
    batches = clone(selector).partial_fit(X[:40], y[:40]).partial_fit(X[40:], y[40:])
    assert_allclose(batches.pvalues_, feature_selection.f_classif(X, y)[1])
    three = rng.permutation(90) % 3
    assert selector.set_params(per_class=True).fit(X, three).targets_.tolist() == [
        0,
        1,
        2,
    ]


def test_scikit_learn_f_regression_keeps_an_exact_predictor(rng):
    for _ in range(20):
        X = rng.normal(size=(30, 5))
        selector = SelectKFWER(feature_selection.f_regression).fit(X, 2 * X[:, 0] + 1)
        assert selector.rejected_[0]


def test_a_y_that_only_scikit_learn_takes_still_works(rng):
    X, y = planted(rng)
    selector = SelectKFWER(feature_selection.f_classif).fit(X, y + 0.5)
    assert_allclose(selector.pvalues_, feature_selection.f_classif(X, y)[1])
    assert_array_equal(selector.rejected_, TRUE)


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
def test_chi2_keeps_its_statistics_and_is_corrected(container, skewed):
    X, y = container(skewed[0].round()), skewed[1]
    selector = SelectKFWER(feature_selection.chi2).fit(X, y)
    statistics, pvalues = feature_selection.chi2(X, y)
    assert_allclose(selector.scores_, statistics)
    assert_allclose(selector.nominal_pvalues_, pvalues)
    assert selector.pvalue_method_ == "corrected"
    assert (pvalues < 0.05 / 600).sum() > 10
    assert_array_equal(selector.get_support(indices=True), range(5))


def test_chi2_is_left_alone_on_the_counts_that_it_is_meant_for(rng):
    y = rng.permutation(200) % 2
    X = rng.poisson(5 + 3 * np.outer(y, TRUE))
    selector = SelectKFWER(feature_selection.chi2).fit(X, y)
    assert_allclose(selector.pvalues_, feature_selection.chi2(X, y)[1])


def test_chi2_selects_about_as_many_words_as_the_default(words):
    ours, theirs = (
        SelectKFWER().fit(*words),
        SelectKFWER(feature_selection.chi2).fit(*words),
    )
    assert theirs.rejected_.sum() == pytest.approx(ours.rejected_.sum(), rel=0.1)


@pytest.mark.parametrize("Estimator", [SelectKFWER, SelectFDP, PostHocBound])
def test_invalid_pvalues_warn_with_the_count_and_the_remedy(Estimator, skewed):
    pattern = r"\d+ of 20 permutations.*user-defined score user_f_test.*'permutation'"
    with pytest.warns(ValidityWarning, match=pattern):
        fitted = Estimator(user_f_test).fit(*skewed)
    assert_allclose(fitted.pvalues_, user_f_test(*skewed)[1])
    assert "of 20 permutations" in fitted.guarantee_


@pytest.mark.parametrize("kind", ["two classes", "three classes", "numbers"])
def test_the_check_runs_on_few_rows_with_any_y(kind, rng):
    y = {"two classes": np.arange(24) % 2, "three classes": np.arange(24) % 3}
    y = rng.permutation(y.get(kind, np.linspace(0, 1, 24)))

    def always_significant(X, y):
        return np.ones(3), np.full(3, 1e-9)

    with pytest.warns(ValidityWarning, match="20 of 20 permutations"):
        SelectKFWER(always_significant).fit(rng.normal(size=(24, 3)), y)


def test_the_remedy_works(skewed):
    selector = SelectKFWER(user_f_test, **PERMUTATIONS).fit(*skewed)
    assert_array_equal(selector.get_support(indices=True), range(5))


@pytest.mark.parametrize(
    ("effect", "pvalue_method", "n_calls"),
    [(2, "auto", 6), (2, "nominal", 1), (0, "auto", 1)],
)
def test_what_the_check_costs(effect, pvalue_method, n_calls, rng):
    CALLS.clear()
    SelectKFWER(counted, pvalue_method=pvalue_method).fit(*planted(rng, effect=effect))
    assert len(CALLS) == n_calls


def test_memory_stores_the_check(rng, tmp_path):
    X, y = planted(rng)
    SelectKFWER(counted, memory=tmp_path).fit(X, y)
    CALLS.clear()
    SelectKFWER(counted, k=2, alpha=0.01, memory=tmp_path).fit(X, y)
    assert not CALLS


def test_a_function_that_fails_on_permuted_y_still_gives_its_result(rng):
    X, y = planted(rng)

    def fussy(X, permuted):
        if (permuted != y).any():
            raise RuntimeError("not my y")
        return scores.f_classif(X, y)

    with pytest.warns(ValidityWarning, match="could not be checked.*not my y"):
        assert_array_equal(SelectKFWER(fussy).fit(X, y).rejected_, TRUE)


def test_statistics_alone_equal_a_literal_max_t_test(rng):
    X, y = planted(rng, n_rows=10, n_columns=8)
    selector = SelectKFWER(mean_difference, method="permutation").fit(X, y)
    every = [np.array(list(f"{n:010b}"), int) for n in range(1024)]
    permuted = np.array([mean_difference(X, each) for each in every if each.sum() == 5])
    observed = mean_difference(X, y)
    order = np.argsort(-observed)
    by_rank = [
        np.mean(permuted[:, order[i:]].max(axis=1) >= observed[order[i]] - 1e-12)
        for i in range(8)
    ]
    assert_allclose(selector.adjusted_pvalues_[order], np.maximum.accumulate(by_rank))
    assert_allclose(selector.scores_, observed)


@pytest.mark.parametrize("Estimator", [SelectKFWER, SelectFDP, PostHocBound])
def test_statistics_alone_need_permutations(Estimator, rng):
    X, y = planted(rng, effect=3)
    fitted = Estimator(mean_difference, **PERMUTATIONS).fit(X, y)
    if Estimator is PostHocBound:
        assert fitted.max_false_positives(TRUE) == 0
        assert fitted.max_false_positives(~TRUE) == 25
    else:
        assert_array_equal(fitted.rejected_, TRUE)
    message = "scikit-learn's mutual_info_classif.*no p-values.*method='permutation'"
    with pytest.raises(ValueError, match=message):
        Estimator(feature_selection.mutual_info_classif).fit(X[:, :2], y)


@pytest.mark.slow
def test_mutual_information_on_several_processes_with_a_progress_bar(rng, capsys):
    X, y = planted(rng, n_columns=8, effect=3)
    score = partial(feature_selection.mutual_info_classif, random_state=0)
    alone = SelectKFWER(score, **PERMUTATIONS).fit(X, y)
    shared = clone(alone).set_params(n_jobs=2, verbose=True).fit(X, y)
    assert_array_equal(alone.rejected_, TRUE[:8])
    assert_array_equal(alone.adjusted_pvalues_, shared.adjusted_pvalues_)
    assert "99/99" in capsys.readouterr().err


def test_a_message_says_whose_function_it_is(rng):
    X, y = planted(rng)
    for score, whose in [
        (feature_selection.chi2, "scikit-learn's chi2"),
        (scores.welch_classif, "skfwer's welch_classif"),
        (user_f_test, "user-defined score user_f_test"),
    ]:
        with pytest.raises(ValueError, match=f"{whose} does not work with covariates"):
            SelectKFWER(score).fit(abs(X), y, covariates=X[:, -1])


@pytest.mark.parametrize("options", [{}, {"pvalue_method": "corrected"}])
def test_chi2_takes_a_one_hot_y_for_its_labels(options, rng):
    X, y = rng.negative_binomial(1, 0.1, (100, 200)), np.arange(100) % 3
    selector = SelectKFWER(feature_selection.chi2, **options)
    assert_allclose(selector.fit(X, np.eye(3)[y]).pvalues_, selector.fit(X, y).pvalues_)
    assert not selector.rejected_.any()
    with pytest.raises(ValueError, match="'corrected' does not work with.*this y"):
        selector.set_params(pvalue_method="corrected").fit(
            X, rng.integers(2, size=(100, 3))
        )


def test_the_f_test_of_scikit_learn_takes_fractions_for_labels(rng):
    X, y = rng.lognormal(size=(200, 100)), np.arange(200) % 10 == 0
    selector = SelectKFWER(feature_selection.f_classif)
    assert_array_equal(
        selector.fit(X, y / 2).pvalues_, SelectKFWER().fit(X, y).pvalues_
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:.*returned NaN")
@pytest.mark.parametrize(
    ("y", "cause"), [(np.linspace(0, 1, 40), "continuous"), ([1] * 40, "one class")]
)
def test_a_y_that_it_cannot_use_is_named(y, cause, rng):
    with pytest.warns(UserWarning, match=f"called as it is.*{cause}"):
        SelectKFWER(feature_selection.f_classif).fit(rng.normal(size=(40, 3)), y)


def test_only_large_statistics_count_and_the_advice_works(rng):
    X = rng.normal(size=(60, 5))
    y, signed = X[:, 0] - X[:, 1], feature_selection.r_regression
    with pytest.raises(ValueError, match="only large ones count.*absolute value"):
        SelectKFWER(signed).fit(X, y)
    selector = SelectKFWER(signed, method="permutation", n_permutations=39)
    assert "only large values count" in selector.fit(X, y).guarantee_
    selector.set_params(score_func=lambda X, y: np.abs(signed(X, y))).fit(X, y)
    assert selector.rejected_[:2].all()
    assert "negative" not in selector.guarantee_


@pytest.mark.parametrize(
    "container", [sparse.csr_array, sparse.csc_array, sparse.csr_matrix]
)
def test_averaged_rows_come_in_the_container_that_was_given(container, rng):
    seen = set()
    X, y = planted(rng)
    selector = SelectKFWER(lambda X, y: seen.add(type(X)) or scores.f_classif(X, y))
    selector.fit(container(X), np.arange(80) // 2 % 2, groups=np.arange(80) // 2)
    assert seen == {container}


def test_a_pvalue_that_rounding_put_above_one_is_clipped():
    selector = SelectKFWER(lambda X, y: ([9, 0], [1e-9, 1 + 2e-16 * 2])).fit(np.eye(2))
    assert selector.pvalues_.tolist() == [1e-9, 1]
    assert kfwer_control([1e-9, 1 + 4e-16]).adjusted_pvalues[1] == 1


def test_an_error_of_the_function_reaches_the_user_as_it_is(rng):
    def fails(X, y):
        raise ValueError("its own words")

    with pytest.raises(ValueError, match="^its own words"):
        SelectKFWER(fails).fit(*planted(rng))


def test_a_list_of_two_statistics_is_no_statistic_and_pvalue(rng):
    X, y = planted(rng)
    X = X[:, [0, -1]]
    selector = SelectKFWER(lambda X, y: list(mean_difference(X, y)), **PERMUTATIONS)
    assert_allclose(selector.fit(X, y).scores_, mean_difference(X, y))


def test_pairs_are_refused_since_the_function_cannot_know_of_them(rng):
    X, rows = rng.normal(size=(40, 3)), np.arange(40)
    with pytest.raises(ValueError, match="does not work with groups within which y"):
        SelectKFWER(user_f_test).fit(X, rows % 2, groups=rows // 2)


def test_an_option_is_not_dropped_to_call_the_f_test_of_scikit_learn_as_it_is(rng):
    selector = SelectKFWER(feature_selection.f_classif, min_effect=0.1)
    with pytest.raises(ValueError, match="one class"):
        selector.fit(rng.normal(size=(30, 3)), np.zeros(30))


@pytest.mark.parametrize(
    "form", [list, lambda z: {"z": z}, lambda z: sparse.coo_array(z[:, None])]
)
def test_covariates_in_any_form_come_with_one_row_for_each_group(form, rng):
    seen, groups = [], np.arange(60) // 2

    def score(X, y, covariates):
        seen.append(covariates)
        return scores.f_classif(X, y)

    z = rng.normal(size=30)
    SelectKFWER(score, pvalue_method="nominal").fit(
        rng.normal(size=(60, 2)), groups % 2, groups=groups, covariates=form(z[groups])
    )
    given = seen[0]["z"] if isinstance(seen[0], dict) else seen[0]
    assert_allclose(given.toarray()[:, 0] if sparse.issparse(given) else given, z)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_statistics_that_are_all_nan_select_nothing(rng):
    def undefined(X, y):
        return np.full(X.shape[1], np.nan)

    selector = SelectKFWER(undefined, method="permutation", n_permutations=19)
    bound = PostHocBound(undefined, method="permutation", n_permutations=19)
    assert not selector.fit(*planted(rng)).rejected_.any()
    assert bound.fit(*planted(rng)).max_false_positives([0, 1]) == 2
