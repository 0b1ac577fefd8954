"""X leads to another model of the design only where it shows a need for one."""

import numpy as np
import pandas as pd
import pytest

from skfwer import SelectKFWER, scores
from skfwer._design.covariates import Covariates
from skfwer._validity import misspecification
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


def test_pairs_are_never_tested_by_contrasts(monkeypatch, rng):
    # Without a margin, chance alone would pass for a finding.
    monkeypatch.setattr(misspecification, "_STANDARD_ERRORS", -100)
    monkeypatch.setattr(misspecification, "_SLIGHT", 0)
    X = rng.normal(size=(60, 10))
    for n_visits in (2, 3):
        subject, visit = np.divmod(np.arange(60), n_visits)
        guarantee = SelectKFWER().fit(X, visit, groups=subject).guarantee_
        assert (BY_CONTRASTS in guarantee) == (n_visits == 3)


@pytest.mark.parametrize("as_text", [False, True])
def test_a_slope_that_differs_between_sites_selects_no_feature(as_text, rng):
    z, own, noise = rng.normal(size=(3, 1000))
    site = rng.choice([-1, 1], 1000)
    X = pd.DataFrame({"null": site * z + noise, "true": own + noise})
    X = (X > 0).astype(str) if as_text else X
    covariates = pd.DataFrame({"z": z, "site": site > 0})
    selector = SelectKFWER(scores.f_regression)
    selector.fit(X, site * z + own, covariates=covariates)
    assert selector.rejected_.tolist() == [False, True]
