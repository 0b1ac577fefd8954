"""Whole selectors in simulation: the guarantee holds, and true features are found."""

import numpy as np
import pytest

from skfwer import SelectFDP, SelectKFWER, scores
from tests.monte_carlo import attains, exceeds, holds

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning"),
]

RUNS, ALPHA, N_TRUE = 400, 0.05, 20
UNBALANCED, BALANCED = np.arange(200) < 20, np.arange(60) < 30


def lognormal(rng, n_true, s=2000):
    X = rng.lognormal(size=(200, s))
    X[:20, :n_true] += 5
    return X, UNBALANCED


def rare(rng, n_true, s=2000):
    X = rng.random((200, s)) < 0.01
    X[:20, :n_true] = rng.random((20, n_true)) < 0.5
    return X, UNBALANCED


def correlated(rng, n_true, n_blocks, rho, s=200):
    shared = np.tile(rng.normal(size=(60, n_blocks)), s // n_blocks)
    X = np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.normal(size=(60, s))
    X[:30, :n_true] += 1.4
    return X, BALANCED


def equicorrelated(rng, n_true):
    return correlated(rng, n_true, n_blocks=1, rho=0.5)


def blocks(rng, n_true):
    return correlated(rng, n_true, n_blocks=10, rho=0.8)


def independent(rng, n_true):
    return correlated(rng, n_true, n_blocks=1, rho=0)


def simulate(selectors, design, n_true, rng, runs=RUNS):
    """Return, for each selector, its failures by run and its power."""
    false, true = np.zeros((2, len(selectors), runs))
    for run in range(runs):
        X, y = design(rng, n_true)
        for number, selector in enumerate(selectors):
            rejected = selector.set_params(random_state=rng).fit(X, y).rejected_
            true[number, run] = rejected[:n_true].sum()
            false[number, run] = rejected[n_true:].sum()
    for selector, wrong, right in zip(selectors, false, true, strict=True):
        if isinstance(selector, SelectKFWER):
            yield wrong >= selector.k, right.mean() / max(n_true, 1)
        else:
            yield (
                wrong > selector.gamma * (wrong + right),
                right.mean() / max(n_true, 1),
            )


@pytest.mark.parametrize("design", [lognormal, rare, equicorrelated, blocks])
@pytest.mark.parametrize("n_true", [0, N_TRUE])
def test_permutations_keep_the_guarantee(design, n_true, rng):
    options = {"method": "permutation", "n_permutations": 99}
    selectors = [
        SelectKFWER(**options),
        SelectKFWER(k=5, **options),
        SelectFDP(**options),
    ]
    *results, (plain_failures, _) = simulate(
        [*selectors, SelectKFWER(pvalue_method="nominal")], design, n_true, rng
    )
    for failures, power in results:
        assert holds(failures, ALPHA)
        assert power > 0.7 or not n_true
    assert exceeds(plain_failures, ALPHA) == (design in (lognormal, rare))
    if not n_true and design is not rare:  # with no ties, none of alpha is wasted
        assert attains(results[0][0], ALPHA)
        assert attains(results[1][0], ALPHA)


@pytest.mark.parametrize("design", [independent, equicorrelated, blocks])
@pytest.mark.parametrize("n_true", [0, N_TRUE])
def test_procedures_on_pvalues_keep_the_guarantee(design, n_true, rng):
    selectors = [
        *(
            SelectKFWER(k=k, method=m)
            for k in (1, 5)
            for m in ("single-step", "stepdown")
        ),
        *(
            SelectFDP(method=m)
            for m in ("stepdown", "stepdown-harmonic", "romano-shaikh")
        ),
    ]
    if design is independent:
        selectors += [
            SelectKFWER(k=5, method="guo-romano"),
            SelectFDP(method="guo-romano"),
        ]
    for failures, power in simulate(selectors, design, n_true, rng):
        assert holds(failures, ALPHA)
        assert power > 0.7 or not n_true


def test_guo_romano_fails_on_correlated_features(rng):
    selector = SelectKFWER(k=10, method="guo-romano")
    ((failures, _),) = simulate([selector], blocks, 0, rng)
    assert exceeds(failures, ALPHA)


def unequal_variance(rng, n_true):
    X = rng.normal(size=(200, 500))
    X[:20] = 3 * X[:20] + 5 * (np.arange(500) < n_true)
    return X, UNBALANCED


@pytest.mark.parametrize(
    ("design", "right", "wrong"),
    [
        (unequal_variance, scores.welch_classif, scores.kruskal_classif),
        (lambda *a: lognormal(*a, s=500), scores.kruskal_classif, scores.welch_classif),
        (lambda *a: rare(*a, s=500), scores.fisher_classif, scores.kruskal_classif),
    ],
)
def test_each_kind_of_data_has_its_score(design, right, wrong, rng):
    selectors = [SelectKFWER(right), SelectKFWER(wrong, pvalue_method="nominal")]
    (failures, power), (wrong_failures, _) = simulate(
        selectors, design, N_TRUE, rng, runs=200
    )
    assert holds(failures, ALPHA)
    assert power > 0.7
    assert exceeds(wrong_failures, ALPHA)
