"""Codes for missing values, counters, copies and numbered batches."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from skfwer import (
    SelectKFWER,
    ValidityWarning,
    scores,
)
from tests.containers import CONTAINERS
from tests.data import TRUE, planted

# Any other warning is an error, so a fit outside `warns` asserts that there is none.
pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


@pytest.mark.parametrize(
    "container", ["fortran", "csr", "csc", "pandas", "polars", "dask"]
)
@pytest.mark.parametrize("n_columns", [30, 2000])
def test_a_code_for_missing_warns_and_the_remedy_works(container, n_columns, rng):
    X, y = planted(rng, n_columns=n_columns)
    is_coded = rng.random(X.shape) < 0.03
    with pytest.warns(ValidityWarning, match="value -999.*replace it by NaN"):
        SelectKFWER(pvalue_method="nominal").fit(
            CONTAINERS[container](np.where(is_coded, -999, X)), y
        )
    assert SelectKFWER().fit(np.where(is_coded, np.nan, X), y).rejected_[:5].all()


def test_codes_in_genotypes_y_and_covariates(rng):
    X, y = rng.integers(3, size=(200, 20), dtype=np.int8), rng.normal(size=200)
    is_coded = rng.random(200) < 0.05
    selector = SelectKFWER(scores.f_regression)
    with pytest.warns(ValidityWarning, match="X has the value -127.*columns 0, 1"):
        selector.fit(np.where(is_coded[:, None], np.int8(-127), X), y)
    with pytest.warns(ValidityWarning, match="y has the value -999"):
        selector.fit(X, np.where(is_coded, -999, y))
    with pytest.warns(ValidityWarning, match="covariates has the value 999"):
        selector.fit(X, y, covariates=np.where(is_coded, 999, rng.normal(50, 9, 200)))
    # The end of a range is no code.
    selector.fit(rng.integers(-9, 10, (200, 20)), y)


@pytest.mark.parametrize("container", [np.array, sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize(("n_rows", "n_copies"), [(50, 50), (35, 15), (4000, 1000)])
def test_repeated_rows_warn_until_they_are_named(container, n_rows, n_copies, rng):
    X, y = planted(rng, n_rows)
    rows = rng.permutation(np.r_[:n_rows, :n_copies])
    with pytest.warns(ValidityWarning, match="repeated copies.*groups"):
        SelectKFWER().fit(container(X[rows]), y[rows])
    assert_array_equal(
        SelectKFWER().fit(container(X[rows]), y[rows], groups=rows).rejected_, TRUE
    )


def test_counts_and_flags_repeat_rows_by_chance(rng):
    for X in (
        rng.poisson(1, (500, 4)),
        rng.random((500, 8)) < 0.1,
        rng.integers(99, size=(50, 1)),
    ):
        assert SelectKFWER().fit(X, np.arange(len(X)) % 2).pvalues_.min() > 1e-3


@pytest.mark.filterwarnings("ignore:Whether a value is missing")
def test_the_other_real_data_are_quiet(arrays_of):
    ecg = arrays_of("arrhythmia")
    sets = [(ecg["X"], ecg["y"])]
    for name in ("pcmac", "sms_tfidf"):
        stored = arrays_of(name)
        parts = stored["data"], stored["indices"], stored["indptr"]
        sets.append((sparse.csr_array(parts, stored["shape"]), stored["y"]))
    for X, y in sets:
        assert SelectKFWER().fit(X, y).rejected_.any()


def test_empty_rows_are_no_copies(rng):
    X, y = planted(rng, n_rows=140, n_columns=20)
    X[::10] = np.nan
    assert SelectKFWER().fit(X, y).rejected_.any()


def test_a_code_for_missing_is_named_beside_text(rng):
    X, y = planted(rng, n_columns=6)
    X[:8, 5] = -999
    frame = pd.DataFrame(X, columns=list("abcdef"))
    frame.insert(0, "word", rng.choice(["yes", "no"], len(y)))
    with pytest.warns(ValidityWarning, match="value -999.*'f'"):
        SelectKFWER().fit(frame, y)
