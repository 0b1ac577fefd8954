"""How `groups` and `covariates` are read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline

from skfwer import PostHocBound, SelectKFWER
from skfwer._design.adjustment import best_model
from skfwer._design.covariates import Covariates, spline
from skfwer._design.design import Design
from skfwer._input.target import Classes
from skfwer._score import Score, ScoreInfo
from skfwer.scores._maker import ScoreMaker
from tests.data import planted
from tests.tables import DAYS, ROWS, Y, measurements, pvalues

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


@pytest.mark.parametrize("name", ["groups", "covariates"])
@pytest.mark.parametrize("names", ["age", ["age", "sex"], pd.Index(["age"])])
def test_names_in_place_of_values(name, names, rng):
    X = measurements(rng)
    with pytest.raises(ValueError, match=f"{name} looks like names.*Pass their values"):
        pvalues(X, **{name: names})


@pytest.mark.parametrize(
    "make",
    [
        pd.Series,
        pa.array,
        pl.Series,
        lambda days: pd.Series(days, dtype="date32[pyarrow]"),
        lambda days: pd.Series(pd.to_datetime(days, utc=True)),
        lambda days: pd.Series(pd.to_datetime(days)).dt.to_period("D"),
    ],
)
@pytest.mark.repetitive
def test_dates_as_a_covariate(make, rng):
    X = measurements(rng)
    few = make([DAYS[row // 20 * 3] for row in ROWS])
    expected = pvalues(X, covariates=(ROWS // 20).astype(str))
    assert_allclose(pvalues(X, covariates=few), expected)
    with pytest.warns(UserWarning, match="many dates.*days since a start"):
        pvalues(X, covariates=make(DAYS))


@pytest.mark.parametrize(
    "make",
    [
        lambda codes: codes,
        lambda codes: pa.table({"batch": codes}),
        lambda codes: pd.Series(codes, dtype=pd.ArrowDtype(codes.type)),
    ],
)
def test_a_dictionary_of_numbers_is_a_factor(make, rng):
    X = measurements(rng)
    expected = pvalues(X, covariates=(ROWS % 5).astype(str))
    found = pvalues(X, covariates=make(pa.array(ROWS % 5).dictionary_encode()))
    assert_allclose(found, expected)


def test_subjects_seen_once_are_not_counted(rng):
    X = measurements(rng)
    X[0, 1] = np.nan
    selector = SelectKFWER().fit(X, Y, groups=np.where(ROWS < 100, ROWS // 2, ROWS))
    assert selector.summary(effects=True)["n_rows"][[0, 1]].tolist() == [100, 98]
    assert "the 50 groups" in selector.guarantee_
    assert "independent groups" in selector.guarantee_


@pytest.mark.parametrize("Estimator", [SelectKFWER, PostHocBound])
def test_a_reordered_series_in_a_dict_of_covariates_warns(Estimator, rng):
    X, y = planted(rng)
    age = pd.Series(rng.normal(size=80)).sort_values()
    with pytest.warns(UserWarning, match="covariates.*order"):
        Estimator().fit(pd.DataFrame(X), y, covariates={"age": age})


def test_a_dict_under_cross_validation_asks_for_a_frame(rng):
    X, y = planted(rng)
    model = make_pipeline(SelectKFWER(), LogisticRegression())
    params = {"selectkfwer__covariates": {"age": X[:, -1]}}
    with pytest.raises(ValueError, match="pass a frame"):
        cross_validate(model, X, y, params=params, error_score="raise")
    params = {"selectkfwer__covariates": pd.DataFrame({"age": X[:, -1]})}
    assert cross_validate(model, X, y, params=params)["test_score"].mean() > 0.9


def test_a_spline_of_few_values_is_an_indicator_for_each():
    assert_allclose(spline(np.arange(3.0), 5), [[0, 1, 0], [0, 0, 1]])


def test_the_probabilities_of_three_classes_come_from_one_model(rng):
    z = rng.normal(size=300)
    y = (np.outer(z, [-2, 0, 2]) + rng.gumbel(size=(300, 3))).argmax(axis=1)
    design = Design(Covariates([], [z]), 300, as_written=True)
    models = best_model(Classes(np.arange(3), y), design).class_models
    expected = sm.MNLogit(y, sm.add_constant(z)).fit(disp=False).predict()
    assert_allclose(
        np.transpose([each.probability for each in models]), expected, atol=0.03
    )


def test_a_new_score_that_cannot_adjust_refuses_covariates():
    """As the one in contributing.md does, which is no linear model and names no alternative."""

    @dataclass(frozen=True)
    class Median(Score):
        target: Classes
        side: int = 0

        info = ScoreInfo("median_classif", "median test", Classes)
        compute = for_permutations = null = None

    rows = np.arange(40)
    batches = Covariates([rows // 20], [])
    design = Design(batches, 40, as_written=False, given_covariates=rows // 20)
    message = (
        "median_classif does not work with covariates. Use skfwer.scores.f_classif"
    )
    with pytest.raises(ValueError, match=message):
        ScoreMaker.of(Median).for_numbers(Classes(np.arange(2), rows % 2), 0, design)
