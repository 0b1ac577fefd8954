import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats

from skfwer import SelectKFWER, scores
from skfwer.scores import _fisher, contingency_classif, fisher_classif
from tests.scores.references import ON_TABLES, assert_scores, reference
from tests.tables import ROWS, N, Y, measurements


def test_zeros_count_too():
    X = np.repeat([1, 0, 1, 0], [9, 1, 5, 5])[:, None]
    with pytest.warns(UserWarning, match="expected count"):
        statistics, _ = contingency_classif(sparse.csr_array(X), np.repeat([0, 1], 10))
    assert statistics[0] == pytest.approx(3.81, abs=0.005)


def test_codes_are_labels():
    with pytest.warns(UserWarning, match="expected count"):
        statistics, _ = contingency_classif(
            np.c_[[1, 3, 1, 3, 2, 2, 2, 2]], [0] * 4 + [1] * 4
        )
    assert statistics[0] == pytest.approx(8)


def test_one_warning_counts_the_thin_tables():
    rows = np.arange(100)
    X = np.c_[rows < 50, rows < 3, rows < 8, rows < 0]
    with pytest.warns(UserWarning, match="2 of 4 columns.*fisher_classif") as caught:
        contingency_classif(X, rows % 2)
    assert len(caught) == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize("layout", [np.array, sparse.csc_array])
@pytest.mark.repetitive
def test_columns_with_codes_of_their_own(layout, rng):
    X = rng.integers(3, size=(150, 700)) * rng.integers(1, 10**6, size=700)
    y = np.arange(150) % 2
    expected = reference(contingency_classif, X, y)
    assert_scores(contingency_classif(layout(X), y), expected)


@pytest.mark.parametrize("score", ON_TABLES)
@pytest.mark.parametrize("decimals", [0, 3])
def test_a_continuous_column_is_refused(score, decimals, rng):
    age = rng.uniform(0, 500, 80).round(decimals)
    X = pd.DataFrame({"flag": np.arange(80) < 40, "age": age})
    with pytest.raises(ValueError, match="Column 'age'.*kruskal_classif"):
        score(X, np.arange(80) % 2)


def test_fisher_needs_two_classes():
    with pytest.raises(ValueError, match="two classes.*contingency_classif"):
        fisher_classif(np.eye(6), [0, 1, 2] * 2)


@given(
    st.lists(st.integers(0, 40), min_size=4, max_size=4).filter(lambda c: c[0] and c[3])
)
def test_fisher_on_any_table(cells):
    x, y = np.repeat([-2.5, 7, -2.5, 7], cells), np.repeat([0, 0, 1, 1], cells)
    expected = stats.fisher_exact(np.reshape(cells, (2, 2))).pvalue
    assert fisher_classif(x[:, None], y)[1][0] == pytest.approx(expected, rel=1e-10)


def test_fisher_computes_a_repeated_table_once(monkeypatch, rng):
    calls, compute = [], _fisher._given_margins
    monkeypatch.setattr(
        _fisher, "_given_margins", lambda *a: calls.append(a) or compute(*a)
    )
    two_columns = np.arange(60)[:, None] < [10, 25]
    fisher_classif(np.tile(two_columns, 5000), rng.permutation(60) % 2)
    assert len(calls) == 2


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_fisher_on_two_words(rng):
    X = measurements(rng)
    ones = X[:, 0] > 1
    table = pd.DataFrame({"word": np.where(ones, "yes", "no")})
    expected = stats.fisher_exact(pd.crosstab(ones, Y)).pvalue
    selector = SelectKFWER(scores.fisher_classif).fit(table, Y)
    assert_allclose([selector.pvalues_, scores.fisher_classif(table, Y)[1]], expected)
    assert selector.summary(effects=True)["effect"][0] > 0
    assert selector.transform(table).shape == (N, 1)
    selector.fit(table.assign(more=(ROWS % 3).astype(str)), Y)
    assert_allclose(selector.nominal_pvalues_[0], expected)
    assert "Fisher exact tests and Pearson chi-squared tests" in selector.guarantee_
