import dataclasses

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.feature_selection import (
    SelectFdr,
    SelectFwe,
    SelectKBest,
    VarianceThreshold,
)
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder
from statsmodels.stats.proportion import proportion_confint

from skfwer import SelectFDP, SelectKFWER, audit_error_rate, scores
from tests.data import planted
from tests.monte_carlo import attains


@pytest.fixture
def skewed(rng):
    return rng.lognormal(size=(200, 500)), np.arange(200) < 20


@pytest.mark.parametrize(
    ("selector", "advice"),
    [
        (
            SelectKFWER(pvalue_method="nominal"),
            "use method='permutation', or pvalue_method='corrected'.",
        ),
        (SelectFDP(pvalue_method="nominal"), "use method='permutation'"),
        (SelectFwe(), "use skfwer.SelectKFWER"),
        (SelectFdr(), "use skfwer.SelectFDP"),
    ],
)
@pytest.mark.repetitive
def test_finds_a_broken_guarantee(selector, advice, skewed):
    audit = audit_error_rate(selector, *skewed, n_permutations=60, random_state=0)
    assert audit.confidence_interval[0] > audit.alpha == 0.05
    assert audit.rate == np.mean(audit.n_selected > 0)
    assert f"not compatible with alpha=0.05: {advice}" in str(audit)
    assert not hasattr(selector, "pvalues_")


def test_never_advises_what_is_in_force_or_refused(rng):
    X, y = (
        rng.lognormal(size=(200, 1)) + rng.normal(size=(200, 300)) / 9,
        np.arange(200) < 20,
    )
    selector = SelectKFWER(scores.moderated_classif, k=60, method="guo-romano")
    verdict = str(audit_error_rate(selector, X, y, n_permutations=60, random_state=0))
    assert verdict.endswith(
        "use method='stepdown', or a score_func that suits these data."
    )


@pytest.mark.slow
def test_permutations_mend_it_and_each_fit_gets_its_own_seed(skewed):
    # With 19 permutations, sharing one seed would give a rate that depends on that seed.
    selector = SelectKFWER(
        method="permutation", n_permutations=19, random_state=0, alpha=0.25
    )
    audit = audit_error_rate(selector, *skewed, n_permutations=600, random_state=0)
    assert attains(audit.n_selected > 0, 0.25)
    assert str(audit).endswith("which is compatible with alpha=0.25.")


@pytest.mark.slow
def test_the_event_is_k_or_more_and_ignores_a_top_up(skewed):
    audit = audit_error_rate(
        SelectKFWER(k=3, min_features=50, pvalue_method="nominal"),
        *skewed,
        random_state=0,
    )
    n_failures = (audit.n_selected >= 3).sum()
    assert audit.n_selected.shape == (200,)
    assert audit.n_selected.max() < 50
    assert 0 < n_failures < (audit.n_selected > 0).sum()
    assert audit.rate == n_failures / 200
    expected = proportion_confint(n_failures, 200, method="beta")
    assert audit.confidence_interval == pytest.approx(expected)
    with pytest.raises(dataclasses.FrozenInstanceError):
        audit.rate = 0


@pytest.mark.slow
def test_one_seed_gives_one_result(skewed, capsys):
    X, y = skewed
    options = {"n_permutations": 20, "random_state": 3}
    expected = audit_error_rate(SelectFDP(), X, y, **options).n_selected
    labels = pd.Series(y.astype(str), index=np.arange(200)[::-1])
    with pytest.warns(UserWarning, match="paired by position"):
        of_frame = audit_error_rate(
            SelectFDP(), pd.DataFrame(X), labels, n_jobs=2, **options
        )
    for audit in (
        of_frame,
        audit_error_rate(
            SelectFDP(), sparse.csr_array(X), y.tolist(), verbose=True, **options
        ),
    ):
        assert_array_equal(audit.n_selected, expected)
    assert "20/20" in capsys.readouterr().err


@pytest.mark.slow
def test_guo_romano_on_golub(golub):
    options = {"n_permutations": 400, "random_state": 0}
    X, y = golub[0].to_numpy(), golub[1]
    trap = audit_error_rate(SelectKFWER(k=10, method="guo-romano"), X, y, **options)
    safe = audit_error_rate(SelectKFWER(k=10), X, y, **options)
    assert safe.confidence_interval[1] < 0.05 < trap.confidence_interval[0]


def test_bad_input(rng):
    X, y = planted(rng)
    with pytest.raises(
        TypeError,
        match="control an error rate, or a Pipeline that has one; got SelectKBest",
    ):
        audit_error_rate(SelectKBest(), X, y)
    with pytest.raises(ValueError, match="n_permutations must"):
        audit_error_rate(SelectKFWER(), X, y, n_permutations=0)
    with pytest.raises(ValueError, match="k must"):
        audit_error_rate(SelectKFWER(k=0), X, y)
    with pytest.raises(ValueError, match="y cannot be None"):
        audit_error_rate(SelectKFWER(), X, None)
    with pytest.raises(ValueError, match="inconsistent lengths"):
        audit_error_rate(SelectKFWER(), X, y[1:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_the_audit_of_a_pipeline_sees_a_step_that_leaks_y(rng):
    X, y = rng.integers(30, size=(500, 20)), rng.integers(2, size=500)
    model = make_pipeline(TargetEncoder(), SelectKFWER(), LogisticRegression())
    audit = audit_error_rate(model, X, y, n_permutations=40, random_state=0)
    assert audit.confidence_interval[0] > 0.05
    assert "TargetEncoder" in str(audit)


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_the_audit_of_a_harmless_pipeline_is_that_of_its_selector(rng):
    X, y = planted(rng)
    selector, options = (
        SelectKFWER(alpha=0.5),
        {"n_permutations": 12, "random_state": 0},
    )
    model = make_pipeline(VarianceThreshold(), selector, LogisticRegression())
    alone, inside = (audit_error_rate(e, X, y, **options) for e in (selector, model))
    assert alone.n_selected.any()
    assert_array_equal(inside.n_selected, alone.n_selected)
    with pytest.raises(TypeError, match="or a Pipeline that has one"):
        audit_error_rate(model[:1], X, y)


@pytest.mark.filterwarnings("ignore:No features were selected")
@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_an_earlier_selector_that_keeps_nothing_is_no_selection(rng):
    model = make_pipeline(SelectFwe(alpha=1e-9), SelectKFWER())
    assert audit_error_rate(model, *planted(rng), n_permutations=3).rate == 0


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_a_pipeline_takes_coo_and_an_ordered_y(rng):
    X, y = planted(rng)
    options = {"n_permutations": 9, "random_state": 0}
    model = make_pipeline(
        VarianceThreshold(), SelectKFWER(scores.spearman_regression, alpha=0.9)
    )
    ordered = pd.Categorical.from_codes(y, ["pre", "post"], ordered=True)
    found = audit_error_rate(model, sparse.coo_array(X), ordered, **options)
    assert found.n_selected.any()
    assert_array_equal(
        found.n_selected, audit_error_rate(model, X, y, **options).n_selected
    )


def test_a_broken_pipeline_is_told_to_look_at_its_earlier_steps(rng):
    X, y = rng.normal(size=(30, 300)), np.arange(30) % 2
    selector = SelectKFWER(method="permutation", n_permutations=19, random_state=0)
    leaking = make_pipeline(SelectKBest(k=1), selector)
    said = str(audit_error_rate(leaking, X, y, n_permutations=5, random_state=0))
    assert "it is exact if score_func keeps no state" in said
    assert "no earlier step uses y" in said


def test_finds_a_selector_in_a_nested_pipeline(skewed):
    nested = make_pipeline(make_pipeline(SelectFwe()), LogisticRegression())
    found, expected = (
        audit_error_rate(each, *skewed, n_permutations=4, random_state=0).n_selected
        for each in (nested, SelectFwe())
    )
    assert_array_equal(found, expected)
    assert expected.any()


def test_an_error_in_a_fit_is_not_counted_as_an_empty_selection(skewed):
    X, y = skewed
    X[0, 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        audit_error_rate(make_pipeline(SelectFwe()), X, y, n_permutations=2)


def test_a_dask_frame_is_not_gathered_for_every_fit(skewed):
    X, y = skewed
    with pytest.raises(TypeError, match="only for a selector of skfwer's"):
        audit_error_rate(SelectFwe(), dd.from_pandas(pd.DataFrame(X[:, :3]), 2), y)


@pytest.mark.parametrize(
    ("design", "released"),
    [
        ({}, [14, 16, 13, 15, 19, 18]),
        ({"covariates": np.arange(40) < 20}, [22, 24, 20, 17, 15, 18]),
    ],
)
def test_a_seed_gives_the_exact_permutations_that_it_gave_in_0_5_0(design, released):
    X = np.sin(np.outer(np.arange(1, 41), np.arange(1, 61)) ** 2.0)
    selector = SelectKFWER(k=20, alpha=0.9, pvalue_method="nominal")
    options = {"n_permutations": 6, "random_state": 0}
    audit = audit_error_rate(selector, X, np.arange(40) % 2, **options, **design)
    assert audit.n_selected.tolist() == released
