"""X leads to another model of the design only where it shows a need for one."""

import numpy as np
import pandas as pd
import pytest

from skfwer import SelectKFWER
from skfwer._design.covariates import Covariates
from tests.data import uneven_visits

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
BY_CONTRASTS = "for each contrast of y"


@pytest.mark.parametrize("n_visits", [3, 8])
def test_visits_that_are_not_exchangeable_are_tested_by_contrasts(n_visits, rng):
    selector = SelectKFWER().fit(**uneven_visits(rng, n_visits))
    assert BY_CONTRASTS in selector.guarantee_
    assert "covariates are first taken out" in selector.guarantee_
    assert selector.rejected_[0]


def test_a_true_effect_that_differs_between_subjects_is_no_reason_for_contrasts(rng):
    subject, visit = np.divmod(np.arange(120), 3)
    X = rng.normal(size=(120, 60))
    X[visit == 1, :30] += rng.normal(3, 3, size=(40, 30))
    selector = SelectKFWER().fit(X, visit, groups=subject)
    assert BY_CONTRASTS not in selector.guarantee_
    assert selector.rejected_[:30].all()


def test_pairs_are_never_tested_by_contrasts(rng):
    # Most pairs compare the first two classes, and the few with the third are noisy.
    pair, y = np.divmod(np.arange(60), 2)
    y[1:12:2] = 2
    X = rng.normal(size=(60, 60)) * np.where(pair < 6, 5, 1)[:, None]
    assert BY_CONTRASTS not in SelectKFWER().fit(X, y, groups=pair).guarantee_


def test_a_y_that_is_the_interaction_of_two_factors_keeps_its_test(rng):
    factors = pd.DataFrame(rng.random((200, 2)) < 0.5)
    y = factors[0] ^ factors[1]
    X = rng.normal(size=(200, 20)) + 2 * np.outer(y, np.arange(20) < 3)
    selector = SelectKFWER().fit(X, y, covariates=factors)
    assert selector.get_support(indices=True).tolist() == [0, 1, 2]


def test_interactions_never_use_up_the_rows(rng):
    covariates = Covariates([], list(rng.normal(size=(9, 50))))
    richest = covariates.with_interactions(covariates.confounders(50).df_residual)
    assert richest.confounders(50).df_residual >= 25
