"""The same numbers give the same result in every container, whatever the arguments."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skfwer import PostHocBound, SelectFDP, SelectKFWER, scores
from tests.containers import CONTAINERS

SCORES = [getattr(scores, name) for name in scores.__all__ if name != "columnwise"]
ON_LABELS = scores.contingency_classif, scores.fisher_classif


def pick(rng, *options):
    return options[rng.integers(len(options))]


def random_study(rng):
    score, n = pick(rng, *SCORES), 48
    name, latent = score.__name__, rng.normal(size=n)
    y = np.digitize(latent, pick(rng, [0], [0], [-0.4, 0.4]))
    y = latent if "regression" in name else y
    y = np.c_[rng.random(n) < 0.7, np.exp(latent)] if "survival" in name else y
    X = rng.normal(size=(n, 12)) + np.outer(latent, np.arange(12) < 3)
    shapes = (
        [X > 0.5] if score in ON_LABELS else [X, X > 0.5, X.clip(0), np.exp(X).round()]
    )
    X = np.where(rng.random(X.shape) < pick(rng, 0, 0.1), np.nan, pick(rng, *shapes))
    estimator = pick(rng, SelectKFWER(k=pick(rng, 1, 3)), SelectFDP(), PostHocBound())
    estimator.set_params(
        score_func=score,
        alpha=0.2,
        method=pick(rng, estimator.method, "permutation"),
        pvalue_method=pick(rng, "auto", "nominal", "corrected"),
        alternative=pick(rng, "two-sided", "two-sided", "two-sided", "greater", "less"),
        per_class="classif" in name and rng.random() < 0.3,
        n_permutations=19,
        random_state=0,
    )
    if not isinstance(estimator, PostHocBound):
        weights = pick(rng, None, None, "variance", rng.random(12))
        estimator.set_params(feature_weights=weights, min_features=pick(rng, 0, 2))
    designs = [{"covariates": rng.normal(size=n)}, {"covariates": rng.random(n) < 0.5}]
    design = pick(rng, {}, {}, *designs, {"groups": np.arange(n) // 2})
    estimator.set_params(missing=pick(rng, "omit", "test"))
    return estimator, X, y, {} if "timeseries" in name else design


def outcome(estimator, X, y, design):
    """Return the numbers of a fit, or the message of its refusal."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            estimator.fit(X, y, **design)
        except ValueError as error:
            return str(error)
    if isinstance(estimator, PostHocBound):
        decided = [estimator.max_false_positives(range(n)) for n in range(12)]
    else:
        decided = estimator.adjusted_pvalues_
    return np.array([estimator.nominal_pvalues_, estimator.pvalues_, decided])


def assert_one_result(seed, containers):
    estimator, X, y, design = random_study(np.random.default_rng(seed))
    expected = outcome(estimator, X, y, design)
    for name in containers:
        found = outcome(estimator, CONTAINERS[name](X), y, design)
        where = f"{name}, {estimator}, {list(design)}"
        if isinstance(expected, str):
            assert found == expected, where
        else:
            assert_allclose(found[0], expected[0], rtol=1e-7, atol=1e-12, err_msg=where)
            assert_allclose(found, expected, rtol=0.01, atol=1e-12, err_msg=where)
    return not isinstance(expected, str)


@pytest.mark.slow
@given(st.integers(0, 2**32), st.sampled_from(sorted(CONTAINERS)))
def test_random_arguments(seed, container):
    assert_one_result(seed, ["csr", container])


@pytest.mark.slow
def test_random_arguments_in_every_container():
    fitted = [assert_one_result(seed, CONTAINERS) for seed in range(60)]
    assert np.mean(fitted) > 0.6
