"""`alternative`, `per_class`, and a 2-D y."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from skfwer import (
    PostHocBound,
    SelectFDP,
    SelectKFWER,
    audit_error_rate,
    fdp_control,
    scores,
)
from skfwer._permutation.schemes import RandomPermutations
from tests.containers import CONTAINERS
from tests.data import planted, user_f_test
from tests.monte_carlo import RUNS, holds

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
Nominal = partial(SelectKFWER, pvalue_method="nominal")
PERMUTATIONS = {"method": "permutation", "n_permutations": 19, "random_state": 0}
N = 90
ROWS = np.arange(N)
Y, THREE = (ROWS % 3 == 0) * 1, ROWS % 3


SCIPY = {
    "f_classif": lambda x, y, **side: stats.ttest_ind(x[y == 1], x[y == 0], **side),
    "welch_classif": lambda x, y, **side: stats.ttest_ind(
        x[y == 1], x[y == 0], equal_var=False, **side
    ),
    "kruskal_classif": lambda x, y, **side: stats.mannwhitneyu(
        x[y == 1], x[y == 0], use_continuity=False, method="asymptotic", **side
    ),
    "f_regression": stats.pearsonr,
    "spearman_regression": stats.spearmanr,
    "fisher_classif": lambda x, y, **side: stats.fisher_exact(
        pd.crosstab(x, y), **side
    ),
}


@pytest.fixture
def X(rng):
    X = rng.normal(size=(N, 70))
    X[:, :2] += np.outer(Y, [2, -2])
    X[:, 2] += 2 * (THREE == 1)
    X[::8, 60:] = np.nan
    return X


def for_score(name, X):
    tables = name in ("fisher_classif", "contingency_classif")
    return np.where(np.isnan(X), np.nan, (X > 0.5) - ROWS[:70] % 2.0) if tables else X


@pytest.mark.parametrize("alternative", ["greater", "less"])
@pytest.mark.parametrize("name", SCIPY)
def test_one_side_equals_scipy(name, alternative, X):
    X = for_score(name, X)
    expected = [
        SCIPY[name](x[x == x], Y[x == x], alternative=alternative).pvalue for x in X.T
    ]
    selector = Nominal(getattr(scores, name), alternative=alternative)
    assert_allclose(
        selector.fit(np.c_[X, 0 * Y], Y).pvalues_, [*expected, 1], rtol=1e-8
    )
    if hasattr(selector, "partial_fit"):
        batches = (
            clone(selector).partial_fit(X[:40], Y[:40]).partial_fit(X[40:], Y[40:])
        )
        assert_allclose(batches.pvalues_, expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*expected count")
@pytest.mark.parametrize("name", [*SCIPY, "contingency_classif"])
@pytest.mark.parametrize("Selector", [SelectKFWER, SelectFDP])
def test_permutations_use_that_side(Selector, name, X):
    X, score = np.c_[for_score(name, X), 0 * Y], getattr(scores, name)

    def by_calls(X, y):
        fit = Nominal(score, alternative="less", min_features=1).fit(X, y)
        return fit.scores_, fit.pvalues_

    found = Selector(score, alternative="less", alpha=0.3, **PERMUTATIONS).fit(X, Y)
    expected = Selector(by_calls, alpha=0.3, **PERMUTATIONS).fit(X, Y)
    assert_allclose(found.adjusted_pvalues_, expected.adjusted_pvalues_)
    assert_allclose(found.critical_values_, expected.critical_values_, rtol=1e-6)


@pytest.mark.parametrize("score", [scores.f_classif, scores.f_regression])
@pytest.mark.parametrize("design", [{}, {"covariates": ROWS % 2}])
def test_the_correction_takes_the_long_tail_or_the_short(score, design, rng):
    y = (ROWS % 9 == 0) * 1.0
    X = rng.lognormal(np.outer(y, [1, 0.7, -1, -1.3]))
    sums = (
        y[
            RandomPermutations(N, 50_000, 0, design.get("covariates")).rows(
                slice(0, 50_000)
            )
        ]
        @ X
    )
    for alternative, sign, at in [("greater", 1, [0, 1]), ("less", -1, [2, 3])]:
        exact = np.mean(sign * sums >= sign * y @ X, axis=0)[at]
        selector = SelectKFWER(
            score, alternative=alternative, pvalue_method="corrected"
        )
        found = selector.fit(X, y, **design).pvalues_[at]
        assert np.abs(np.log2((found + 1e-4) / (exact + 1e-4))).max() < (
            1.5 if design else 0.7
        )
    X = rng.lognormal(size=(N, 500))
    inflations = [
        SelectKFWER(score, alternative=side).fit(X, y, **design).inflation_
        for side in ("greater", "less")
    ]
    assert inflations[0] > 5 > 1 > inflations[1]


@pytest.mark.parametrize("options", [{}, {"pvalue_method": "corrected"}, PERMUTATIONS])
@pytest.mark.parametrize(
    "design", [{"groups": ROWS % 45}, {"covariates": np.sin(ROWS)}]
)
@pytest.mark.parametrize(
    "name", ["f_classif", "f_regression", "logrank_survival", "contingency_classif"]
)
def test_greater_means_a_positive_effect(name, design, options, X):
    y = {
        "f_regression": Y + np.cos(ROWS % 45 * 2.3) / 3,
        "logrank_survival": np.c_[ROWS % 45 > 2, 3 - Y + np.cos(ROWS % 45 * 2.3) / 3],
    }.get(name, Y)
    for alternative, sign in [("greater", 1), ("less", -1)]:
        selector = SelectKFWER(
            getattr(scores, name), alternative=alternative, **options
        )
        table = selector.fit(for_score(name, X)[:, :2], y, **design).summary(
            effects=True
        )
        assert table["rejected"].tolist() == [True, False]
        assert table.index[0] == (sign < 0)
        assert sign * table["effect"].iloc[0] > 0


@pytest.mark.parametrize(
    ("score", "options", "y", "message"),
    [
        (
            scores.f_classif,
            {"alternative": "greater"},
            THREE,
            "3 classes.*per_class=True",
        ),
        (scores.f_classif, {"alternative": "up"}, Y, "alternative must be one of"),
        (
            scores.contingency_classif,
            {"alternative": "less"},
            Y,
            "Column 0.*no direction",
        ),
        (user_f_test, {"alternative": "less"}, Y, "one-sided p-values"),
        (
            user_f_test,
            {"per_class": True},
            Y,
            "per_class=True does not",
        ),
        (scores.f_regression, {"per_class": True}, Y, "not classes"),
        (scores.f_classif, {"per_class": True}, np.c_[Y, THREE], "2-D y"),
        (scores.f_classif, {}, np.c_[Y, ROWS + 0.5], "logrank_survival"),
        (scores.f_regression, {}, np.c_[ROWS, Y], "logrank_survival"),
        (scores.f_classif, {}, np.c_[Y, np.sin(ROWS)], "target 1 of y.*continuous"),
    ],
)
def test_errors(score, options, y, message):
    with pytest.raises(ValueError, match=message):
        SelectKFWER(score, **options).fit(np.c_[ROWS % 4, ROWS % 5], y)


def test_text_has_no_side_and_batches_one_target(X):
    with pytest.raises(ValueError, match="'town'.*no direction"):
        SelectKFWER(alternative="less").fit(
            pd.DataFrame({"town": THREE.astype(str)}), Y
        )
    with pytest.raises(AttributeError, match="partial_fit"):
        SelectKFWER(per_class=True).partial_fit(X, Y)
    with pytest.raises(ValueError, match="partial_fit takes one target"):
        SelectKFWER().partial_fit(X, np.c_[Y, THREE])
    with pytest.raises(ValueError, match="targets.*cannot add"):
        SelectKFWER().fit(X, np.c_[Y, THREE]).partial_fit(X, Y)


@pytest.mark.parametrize("container", ["fortran", "csr", "dask"])
@pytest.mark.parametrize(
    "name",
    [
        "f_classif",
        "welch_classif",
        "moderated_classif",
        "spearman_regression",
        "f_regression",
    ],
)
@pytest.mark.parametrize("design", [{}, {"covariates": np.sin(ROWS)}])
@pytest.mark.repetitive
def test_a_feature_gets_the_least_of_its_targets(name, container, design, X):
    if design and name == "welch_classif":
        design = {"groups": ROWS % 45}
    targets, score = np.eye(3)[THREE], getattr(scores, name)
    X[:, 5], X[:, 6] = 7, 1e9 + X[:, 6]
    each = [Nominal(score).fit(X, y, **design) for y in targets.T]
    found = Nominal(score).fit(CONTAINERS[container](X), targets, **design)
    assert_allclose(found.target_pvalues_, [fit.pvalues_ for fit in each], rtol=1e-5)
    assert_allclose(
        found.pvalues_, np.minimum(3 * found.target_pvalues_.min(axis=0), 1)
    )
    best = found.target_pvalues_.argmin(axis=0)
    assert_allclose(found.scores_[:5], [each[best[j]].scores_[j] for j in range(5)])
    assert found.rejected_[:3].all()


def test_every_form_of_y_and_a_constant_target(X):
    frame = pd.DataFrame({"ill": Y > 0, "site": THREE.astype(str), "never": 0})
    expected = [SelectKFWER().fit(X, frame[name]).pvalues_ for name in ("ill", "site")]
    numbers = frame.astype(int).to_numpy()
    for y in (frame, pl.from_pandas(frame), numbers, sparse.csr_array(numbers)):
        with pytest.warns(UserWarning, match="1 of the 3 targets.*left out") as caught:
            selector = Nominal().fit(X, y)
        assert len(caught) == 1
        assert_allclose(selector.target_pvalues_, expected)
        assert selector.targets_.tolist() in (["ill", "site"], [0, 1])
    one = SelectKFWER().fit(X, frame[["ill"]])
    assert_array_equal(one.target_pvalues_, [one.pvalues_])
    assert one.summary(per_target=True).drop(columns="target").equals(one.summary())


@pytest.mark.parametrize(
    "Selector", [SelectKFWER, partial(SelectKFWER, k=4), SelectFDP]
)
@pytest.mark.parametrize("score", [scores.f_classif, scores.welch_classif])
@pytest.mark.repetitive
def test_permutations_move_whole_rows(Selector, score, X):
    def of_pairs(_, y):
        return 0 * np.tile(X[1], 3), np.ravel([score(X, y == c)[1] for c in range(3)])

    def of_features(X, y):
        return X[1], np.minimum(3 * of_pairs(X, y)[1].reshape(3, -1).min(axis=0), 1)

    found = Selector(score, per_class=True, alpha=0.3, **PERMUTATIONS).fit(X, THREE)
    expected = Selector(of_features, alpha=0.3, **PERMUTATIONS).fit(X, THREE)
    assert_allclose(found.critical_values_, expected.critical_values_, rtol=1e-6)
    assert_allclose(found.adjusted_pvalues_, expected.adjusted_pvalues_)
    pairs = Selector(of_pairs, alpha=0.3, **PERMUTATIONS).fit(np.tile(X, 3), THREE)
    table = found.summary(per_target=True)
    assert_allclose(
        table["adjusted_pvalue"],
        pairs.adjusted_pvalues_[table["target"] * 70 + table.index],
    )


def test_the_table_of_pairs_is_one_family(X):
    labels = np.array(["a", "b", "c"])[THREE]
    selector = SelectFDP(per_class=True, alternative="greater").fit(X, labels)
    table = selector.set_params(gamma=0.9).summary(per_target=True, effects=True)
    assert len(table) == 210
    assert_allclose(
        table["adjusted_pvalue"], fdp_control(table["pvalue"]).adjusted_pvalues
    )
    markers = table[table["rejected"]]
    assert {(0, "a"), (2, "b")} <= set(
        zip(markers.index, markers["target"], strict=True)
    )
    assert (markers["effect"] > 0).all()
    means = pd.DataFrame(X[:, :60]).groupby(labels).mean()
    assert (
        selector.summary(effects=True)["highest_class"].sort_index()[:60].tolist()
        == means.idxmax().tolist()
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, PERMUTATIONS | {"n_permutations": 99}])
def test_with_text_a_design_the_bound_and_the_audit(options, X):
    frame = (
        pd.DataFrame(X[:, :9])
        .rename(columns=str)
        .assign(word=(X[:, 0] > 1).astype(str))
    )
    design = {"covariates": np.sin(ROWS)}
    bound = PostHocBound(per_class=True, **options).fit(frame, THREE, **design)
    assert bound.max_false_positives(["0", "1", "2", "word"]) == 0
    selector = SelectKFWER(feature_weights="variance", **options)
    audit = audit_error_rate(
        selector,
        frame,
        np.c_[Y, THREE == 1],
        n_permutations=RUNS,
        random_state=0,
        **design,
    )
    assert holds(audit.n_selected > 0, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"method": "permutation", "n_permutations": 99}]
)
def test_the_guarantee_on_pairs_beside_true_markers(options, rng):
    y, failures, found = np.repeat([0, 1, 2, 3], [10, 20, 30, 60]), [], []
    selector = SelectKFWER(
        per_class=True, alternative="greater", random_state=rng, **options
    )
    for _ in range(150):
        X = rng.lognormal(size=(120, 80)) + 6 * (y[:, None] == np.arange(80) // 10)
        table = selector.fit(X, y).summary(per_target=True)
        true = table["target"] == table.index // 10
        failures.append(table["rejected"][~true].any())
        found.append(table["rejected"][true].mean())
    assert holds(failures, 0.05)
    assert np.mean(found) > 0.8


def test_yeast(yeast):
    model = make_pipeline(SelectKFWER(), KNeighborsClassifier()).fit(*yeast)
    assert 88 <= model[0].rejected_.sum() <= 96
    assert model.predict(yeast[0][:2]).shape == (2, 14)


@pytest.mark.slow
def test_words(words):
    for selector, least in [
        (SelectKFWER(), 95),
        (SelectKFWER(k=10), 130),
        (SelectFDP(), 150),
    ]:
        assert selector.set_params(per_class=True).fit(*words).rejected_.sum() >= least


@pytest.mark.slow
def test_each_tumour_type_gets_markers(khan):
    X, y = khan
    table = (
        SelectFDP(per_class=True, alternative="greater")
        .fit(X, y)
        .summary(per_target=True)
    )
    for label in y.unique():
        names = table["name"][table["rejected"] & (table["target"] == label)]
        assert len(names) >= 10
        assert (X[names][y == label].mean() > X[names][y != label].mean()).all()


@pytest.mark.parametrize("method", ["stepdown", "permutation"])
def test_two_classes_against_the_rest_are_one_test(method, rng):
    X, y = planted(rng)
    plain, per_class = (
        SelectKFWER(per_class=flag, method=method, random_state=0).fit(X, y)
        for flag in (False, True)
    )
    assert_array_equal(per_class.adjusted_pvalues_, plain.adjusted_pvalues_)
    assert_array_equal(per_class.target_pvalues_, [plain.pvalues_] * 2)


def test_the_advice_on_one_side_works(rng):
    X, three = rng.normal(size=(60, 5)), rng.permutation(60) % 3
    selector = SelectKFWER(alternative="greater")
    with pytest.raises(ValueError, match="Give each class a 0/1 column"):
        selector.fit(X, np.c_[three, three > 0])
    assert len(selector.fit(X, np.c_[np.eye(3)[three], three > 0]).targets_) == 4
    with pytest.raises(ValueError, match=r"set_params\(per_class=True\)"):
        selector.fit(X, three)
    assert len(selector.set_params(per_class=True).fit(X, three).targets_) == 3


def test_a_class_of_one_row_is_named(rng):
    y = np.array(["rare", *"ab" * 10])
    with pytest.raises(ValueError, match="Class 'rare' has one row"):
        SelectKFWER(scores.welch_classif, per_class=True).fit(rng.random((21, 3)), y)


@pytest.mark.slow
def test_empty_columns_take_no_room_for_each_class():
    rng = np.random.default_rng(0)
    y = np.arange(400) % 20
    counts = rng.poisson(0.2 + 3 * (y[:, None] == np.arange(30)))
    places = np.sort(rng.choice(2**16, 30, replace=False))
    hashed = sparse.csr_matrix(counts) @ sparse.identity(2**16, format="csr")[places]
    tracemalloc.start()
    selector = SelectKFWER(per_class=True).fit(hashed, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * selector.target_pvalues_.nbytes
    narrow = SelectKFWER(per_class=True).fit(counts, y)
    assert_allclose(selector.nominal_pvalues_[places], narrow.nominal_pvalues_)
    assert selector.rejected_[places[:20]].all()
    tables = (each.summary(estimates=True) for each in (selector, narrow))
    assert_allclose(*(table["estimate"][:20] for table in tables))


def test_two_classes_against_the_rest_have_one_decision(X):
    table = SelectKFWER(per_class=True).fit(X, Y).summary(per_target=True)
    plain = SelectKFWER().fit(X, Y).adjusted_pvalues_
    assert len(table) == 2 * len(plain)
    assert_allclose(table["adjusted_pvalue"], plain[table.index])
