import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.exceptions import NotFittedError

from skfwer import EmptySelectionWarning, SelectKFWER, scores
from tests.data import TRUE, planted, user_f_test
from tests.scores.references import ON_MOMENTS, assert_scores, data_for, reference


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
@pytest.mark.filterwarnings("ignore:y has .* distinct")
@pytest.mark.parametrize("score", ON_MOMENTS)
@example(cuts={28}, by_target=True, offset=0, container=np.array)
@given(
    cuts=st.sets(st.integers(1, 89), max_size=8),
    by_target=st.booleans(),
    offset=st.sampled_from([0, 2.0**30]),
    container=st.sampled_from([np.array, sparse.csr_array]),
)
def test_any_batches_equal_one_fit(score, cuts, by_target, offset, container):
    X, y = data_for(score, np.random.default_rng(0), n_rows=90)
    rows = np.argsort(-y) if by_target else np.arange(90)  # then batches lack classes
    X, y = X[rows] + offset, y[rows]
    X[:20, 1] = X[::4, 2] = np.nan
    expected = reference(score, X - offset, y)
    X[:, -1], expected[:, -1] = 0.1, (0, 1)
    selector = SelectKFWER(score, k=2)
    # Some cuts leave a tiny class for a while, of which "auto" would rightly warn.
    selector.set_params(pvalue_method="nominal")
    for batch in np.split(np.arange(90), sorted(cuts)):
        selector.partial_fit(container(X[batch]), y[batch])
    assert_scores((selector.scores_, selector.pvalues_), expected)
    assert_array_equal(selector.rejected_, SelectKFWER(score, k=2).fit(X, y).rejected_)


def test_continues_after_fit_and_after_a_pickle_and_fit_starts_afresh(Selector, rng):
    X, y = planted(rng, n_rows=160)
    selector = pickle.loads(pickle.dumps(Selector().fit(X[:80], y[:80])))
    selector.partial_fit(X[80:], y[80:], classes=[0, 1, 2])
    assert_scores((selector.scores_, selector.pvalues_), scores.f_classif(X, y))
    selector.fit(X[:70], y[:70]).partial_fit(X[70:90], y[70:90])
    expected = scores.f_classif(X[:90], y[:90])
    assert_scores((selector.scores_, selector.pvalues_), expected)


def spoilt(X):
    return X.mask(X.iloc[3, 7] == X, np.inf)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (spoilt(X), y), "Column 'g7'.*inf"),
        (lambda X, y: (X.iloc[:, :-1], y), "feature names"),
        (lambda X, y: (X.iloc[:0], y[:0]), "0 sample"),
        (lambda X, y: (X, y[1:]), "inconsistent"),
        (lambda X, y: (X, y + 0.5), "continuous"),
        (lambda X, y: (X, y + 1), r"label 2, which is not in classes=\[0, 1\]"),
        (lambda X, y: (X, y.astype(str)), "labels such as '0'"),
        (lambda X, y: (X, y, [0, 1, 2]), "not the same as on the earlier call"),
    ],
)
def test_a_bad_batch_leaves_the_state_whole(spoil, message, rng):
    X, y = planted(rng)
    X = pd.DataFrame(X).add_prefix("g")
    selector = SelectKFWER().partial_fit(X, y, classes=[0, 1])
    before = pickle.dumps(selector)
    with pytest.raises(ValueError, match=message):
        selector.partial_fit(*spoil(X, y))
    assert pickle.dumps(selector) == before


def test_a_bad_first_batch_leaves_it_unfitted(rng):
    X, y = planted(rng)
    selector = SelectKFWER()
    with pytest.raises(ValueError, match="not in classes"):
        selector.partial_fit(X, y, classes=["0", "1"])
    with pytest.raises(NotFittedError):
        selector.get_support()


def test_rows_that_allow_no_test_yet_warn_once(rng):
    X, y = planted(rng)
    rows = np.argsort(y)
    selector = SelectKFWER()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for batch in np.split(rows[:40], 4):
            selector.partial_fit(X[batch], y[batch], classes=[0, 1])
    assert [warning.category for warning in caught] == [EmptySelectionWarning]
    assert "only one class" in str(caught[0].message)
    assert (selector.pvalues_ == 1).all()
    assert_array_equal(selector.partial_fit(X[rows[40:]], y[rows[40:]]).rejected_, TRUE)


def test_welch_waits_for_a_second_row_of_a_new_class(rng):
    X, y = planted(rng)
    selector = SelectKFWER(scores.welch_classif).fit(X, y)
    with pytest.warns(EmptySelectionWarning, match="Class 2 has one row"):
        selector.partial_fit(X[:1], [2])
    selector.partial_fit(X[1:2], [2])
    expected = reference(scores.welch_classif, np.r_[X, X[:2]], np.r_[y, 2, 2])
    assert_scores((selector.scores_, selector.pvalues_), expected)


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"method": "permutation"}, "needs all the rows"),
        ({"score_func": scores.kruskal_classif}, "kruskal_classif.*cannot be merged"),
        ({"score_func": user_f_test}, "user-defined score user_f_test"),
    ],
)
def test_is_absent_where_it_cannot_work(Selector, options, why):
    selector = Selector(**options)
    assert not hasattr(selector, "partial_fit")
    with pytest.raises(AttributeError) as error:
        selector.partial_fit(np.eye(2), [0, 1])
    assert re.search(why, str(error.value.__cause__))


@pytest.mark.parametrize("before", [scores.f_regression, scores.kruskal_classif])
def test_earlier_rows_are_never_dropped_in_silence(before, rng):
    X, y = planted(rng)
    selector = SelectKFWER(before).fit(X, y).set_params(score_func=scores.f_classif)
    with pytest.raises(ValueError, match="Start again with a clone"):
        selector.partial_fit(X, y)


@pytest.mark.parametrize(
    ("options", "classes", "message"),
    [
        ({"alternative": "less"}, None, "3 classes have none"),
        ({"score_func": scores.f_regression}, [0, 1, 2], "takes a numeric y"),
    ],
)
def test_options_that_do_not_suit_y_are_refused(options, classes, message, rng):
    X, y = rng.normal(size=(30, 4)), np.arange(30) % 3
    with pytest.raises(ValueError, match=message):
        SelectKFWER(**options).partial_fit(X, y, classes=classes)


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_a_quantity_in_batches_is_not_taken_as_classes_in_silence(rng):
    with pytest.warns(UserWarning, match="distinct values.*f_regression"):
        SelectKFWER().partial_fit(rng.normal(size=(300, 4)), rng.integers(18, 90, 300))


def test_a_k_above_the_number_of_features_warns_on_the_first_batch_only(rng):
    X, y = planted(rng)
    selector = SelectKFWER(k=31, pvalue_method="nominal")
    with pytest.warns(UserWarning, match="k=31 is above"):
        selector.partial_fit(X, y)
    assert selector.partial_fit(X, y).rejected_[TRUE].all()
