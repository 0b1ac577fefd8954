"""y is read rightly, or refused."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skfwer import SelectKFWER, audit_error_rate, scores
from tests.data import TRUE, planted
from tests.scores.references import ALL, ON_CLASSES

QUANTITIES = {
    "ages": lambda rng: rng.normal(55, 10, 76).astype(int),
    "ages in a large study": lambda rng: rng.integers(18, 90, 3000),
    "prices": lambda rng: rng.lognormal(12, 0.4, 2000).round(-3),
    "counts": lambda rng: rng.geometric(0.08, 100),
    "dates": lambda rng: rng.integers(18000, 18100, 300).astype("datetime64[D]"),
}


@pytest.mark.filterwarnings("ignore:.*expected count")
@pytest.mark.parametrize("score", ON_CLASSES)
@pytest.mark.parametrize("quantity", QUANTITIES)
def test_a_quantity_is_not_taken_as_classes_in_silence(score, quantity, rng):
    y = QUANTITIES[quantity](rng)
    with pytest.raises(
        (UserWarning, ValueError), match="distinct values.*f_regression"
    ):
        score(rng.random((len(y), 2)) < 0.5, y)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.integers(90, size=550),
        lambda rng: rng.integers(1, 91, size=550) * 1.0,
        lambda rng: np.arange(300) % 30 + 1001,
        lambda rng: rng.integers(18, 90, 300).astype(str),
        lambda rng: pd.Series([("north", 1), ("south", 2)] * 20),
    ],
)
def test_many_or_odd_classes_get_no_warning(draw, rng):
    y = draw(rng)
    X, codes = rng.normal(size=(len(y), 2)), pd.factorize(y)[0]
    expected = stats.f_oneway(*(X[codes == code] for code in set(codes))).pvalue
    assert scores.f_classif(X, y)[1] == pytest.approx(expected)


@pytest.mark.parametrize("score", ALL)
@pytest.mark.parametrize("form", ["records", "tuples", "columns"])
def test_survival_records_name_their_score(score, form, rng):
    y = np.rec.fromarrays([np.arange(40) % 2 == 0, np.arange(40.0)], names="event,time")
    y = {"records": y, "tuples": pd.Series(y.tolist()), "columns": pd.DataFrame(y)}[
        form
    ]
    with pytest.raises(ValueError, match="logrank_survival"):
        score(np.eye(40), y)


@pytest.mark.parametrize("number", [Decimal, Fraction])
def test_exact_numbers_are_numbers(number, rng):
    X, y = planted(rng)
    numbers = y + rng.integers(4, size=80) / 4
    exact = [number(amount) for amount in numbers]
    assert_array_equal(scores.f_regression(X, exact), scores.f_regression(X, numbers))
    assert_array_equal(
        scores.f_classif(X, [number(int(v)) for v in y]), scores.f_classif(X, y)
    )
    with pytest.raises(ValueError, match="continuous.*f_regression"):
        SelectKFWER().fit(X, exact)


def test_long_identifiers_stay_apart(rng):
    X, y = planted(rng)
    assert_array_equal(
        SelectKFWER().fit(X, [10**30 + int(v) for v in y]).rejected_, TRUE
    )


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([frozenset("a"), frozenset("b")] * 40, "cannot be ordered.*sets"),
        ([[0], [0, 1]] * 40, "y must.*multi-label"),
        (pd.Series([[0], [0, 1]] * 40), "y must.*multi-label"),
        (pd.Series([np.ones(1), np.ones(2)] * 40), "y must.*multi-label"),
        ([{0}, {0, 1}] * 40, "y must.*multi-label"),
        ([Decimal("NaN"), Decimal(1)] * 40, "missing value"),
    ],
)
def test_collections_are_refused(y, message, rng):
    with pytest.raises(ValueError, match=message):
        SelectKFWER().fit(planted(rng)[0], y)


@pytest.mark.skipif(np.__version__ < "2", reason="StringDType came with NumPy 2")
def test_nan_among_numpy_strings(rng):
    X, y = planted(rng)
    labels = y.astype(np.dtypes.StringDType(na_object=np.nan))
    assert_array_equal(SelectKFWER().fit(X, labels).rejected_, TRUE)
    labels[7] = np.nan
    with pytest.raises(ValueError, match="missing value.*row 7"):
        SelectKFWER().fit(X, labels)


@pytest.mark.parametrize(
    "use",
    [
        SelectKFWER().fit,
        SelectKFWER().partial_fit,
        scores.kruskal_classif,
        lambda X, y: audit_error_rate(SelectKFWER(), X, y, n_permutations=2),
    ],
)
def test_an_index_in_another_order(use, rng):
    X, y = planted(rng)
    with pytest.warns(
        UserWarning, match="y has the index of X in another order"
    ) as caught:
        use(pd.DataFrame(X), pd.Series(y, index=np.arange(80)[::-1]))
    assert len(caught) == 1


def test_welch_takes_no_certainty_from_a_few_ties(rng):
    x, y = [1, 1, 2, 2, 1, 2, 3, 1, 2, 3], np.repeat([0, 1, 2], [2, 2, 6])
    assert scores.welch_classif(np.c_[x], y)[1][0] > 0.05
    y = np.repeat(range(4), [50, 50, 2, 2])
    X = rng.integers(1, 4, (104, 200))
    assert scores.welch_classif(X, y)[1].min() > 1e-4
    x, y = np.r_[0, 0, 0, 1, 3, 2, 7.0], np.arange(7) < 3
    assert scores.welch_classif(np.c_[x], y)[1][0] == pytest.approx(
        stats.ttest_1samp(x[3:], 0).pvalue
    )


@pytest.mark.parametrize("per_class", [False, True])
@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_a_quantity_as_classes_is_refused_before_the_work_grows(per_class, rng):
    X, y = rng.normal(size=(5000, 3)), rng.integers(1000, 3000, 5000)
    design = {} if per_class else {"covariates": X[:, 0]}
    with pytest.raises(ValueError, match="so many classes.*f_regression"):
        SelectKFWER(per_class=per_class).fit(X, y, **design)


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_an_ordered_y_is_ranked_by_its_order(rng):
    X, codes = rng.normal(size=(60, 5)), rng.integers(3, size=60)
    y = pd.Categorical.from_codes(codes, ["mild", "moderate", "acute"], ordered=True)
    assert_allclose(
        scores.spearman_regression(X, y), scores.spearman_regression(X, codes)
    )


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_weights_in_grams_give_our_warning_alone(rng):
    y = rng.normal(3400, 500, 1000).round(-1)
    with pytest.warns(UserWarning, match="If y is a quantity") as caught:
        SelectKFWER(min_features=1).fit(rng.lognormal(size=(1000, 20)), y)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_a_quantity_is_not_split_into_classes_in_silence(rng):
    y = rng.permutation(np.r_[np.arange(30, 70), np.arange(30, 45)].repeat(2))
    with pytest.warns(UserWarning, match="distinct values.*f_regression"):
        SelectKFWER(per_class=True, pvalue_method="nominal").fit(
            rng.random((110, 2)), y
        )
