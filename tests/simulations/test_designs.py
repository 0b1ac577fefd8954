"""With groups and covariates the guarantee holds, and without them it fails."""

import numpy as np
import pytest

from skfwer import SelectKFWER, scores
from tests.data import uneven_visits
from tests.monte_carlo import exceeds, holds
from tests.simulations.studies import N_TRUE, STUDIES

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning"),
    # Now and then one row holds most of a lognormal y. Those runs count like the rest.
    pytest.mark.filterwarnings("ignore::skfwer.ValidityWarning"),
]
RUNS, ALPHA = 200, 0.05


@pytest.mark.parametrize("name", STUDIES)
def test_the_design_matters(name, rng):
    score = scores.f_regression if "numeric y" in name else scores.f_classif
    default = SelectKFWER(score)
    permuting = SelectKFWER(
        score, method="permutation", n_permutations=99, random_state=rng
    )
    rejected, kept, warned = [], [], []
    for _ in range(RUNS):
        X, y, design = STUDIES[name](rng)
        rejected.append([s.fit(X, y, **design).rejected_ for s in (default, permuting)])
        kept.append(default.pvalue_method_ == "nominal")
        warned.append("may not hold" in permuting.guarantee_)
        rejected[-1].append(default.fit(X, y).rejected_)
    failures = np.array(rejected)[..., N_TRUE:].any(axis=2).T
    power = np.array(rejected)[..., :N_TRUE].mean(axis=(0, 2))
    assert holds(failures[0], ALPHA * (1 + np.mean(kept) / 2))
    assert holds(failures[1], ALPHA)
    assert np.mean(warned) < ALPHA
    assert power[:2].min() > 0.7
    # Ignoring pairs errs on the safe side, and finds little.
    assert power[2] < 0.2 if name == "pairs" else exceeds(failures[2], ALPHA)


@pytest.mark.parametrize("n_visits", [3, 8])
def test_visits_that_differ_in_variance(n_visits, rng):
    studies = (uneven_visits(rng, n_visits) for _ in range(RUNS))
    rejected = np.array([SelectKFWER().fit(**study).rejected_ for study in studies])
    assert holds(rejected[:, 1:].any(axis=1), ALPHA)
    assert rejected[:, 0].mean() > 0.9
