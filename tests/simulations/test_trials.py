"""The recipes for trials, as their page has them, on real data. Every run counts."""

import warnings
from contextlib import redirect_stdout
from io import StringIO

import numpy as np
import pandas as pd
import pytest

from benchmarks import real_data
from skfwer import SelectKFWER, scores
from tests.monte_carlo import RUNS, exceeds, holds
from tests.test_documentation import BLOCK, ROOT

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def page(data_folder):
    """What its blocks have defined."""
    if not (data_folder / "data" / "microbiome.csv.gz").exists():
        pytest.skip("microbiome.csv.gz is not there")
    names = {}
    with (
        pytest.MonkeyPatch.context() as patch,
        redirect_stdout(StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", UserWarning)
        patch.chdir(data_folder)
        for code, _ in BLOCK.findall((ROOT / "docs" / "trials.md").read_text("utf-8")):
            exec(code, names)
    return names


def test_change_scores(page, rng):
    before, after = page["before"], page["after"]
    is_common = (after > 0).mean() > 0.3
    before, after = before.loc[:, is_common], after.loc[:, is_common]
    true = np.arange(after.shape[1]) < 5
    rejected = []
    for _ in range(RUNS):
        arm = pd.Series(rng.permutation(54) % 2, before.index)
        treated = after + 3 * np.outer(arm[after.index], true)
        rejected.append(page["between_arms"](before, treated, arm).rejected_)
    assert holds(np.array(rejected)[:, ~true].any(axis=1), 0.05)
    assert np.array(rejected)[:, true].mean() > 0.7

    visits = pd.concat([before, after])
    y = np.r_[np.zeros(54), arm[after.index]]
    lost = SelectKFWER().fit(visits, y, groups=visits.index.to_numpy())
    assert lost.rejected_.mean() > 0.5


def test_each_treatment_against_a_control(page, liver, rng):
    genes, rats = liver
    unharmed = genes[rats["dose"] <= 150].to_numpy()
    dose = pd.Series(np.repeat([50, 150, 1500, 2000], 4))
    true = np.outer(np.arange(genes.shape[1]) < 20, [False, False, True])
    failures, found = [], []
    for _ in range(RUNS):
        X = rng.permutation(unharmed)[:16]
        X[12:, :20] += 8 * unharmed[:, :20].std(axis=0)
        rejected = page["against_control"](pd.DataFrame(X), dose, control=50).to_numpy()
        failures.append(rejected[~true].any())
        found.append(rejected[true].mean())
    assert holds(failures, 0.05)
    assert np.mean(found) > 0.7


def interactions(snf2, sizes, rng):
    """Yield X and its cells. The genotype is a real factor, and the other is random."""
    X, is_mutant, _ = snf2
    cell = np.repeat(range(4), np.repeat(sizes, 2))
    for _ in range(RUNS):
        wild = rng.permutation(X[~is_mutant])[: 2 * sizes[0]]
        study = np.r_[wild, rng.permutation(X[is_mutant])[: 2 * sizes[1]]]
        study[cell == 3, :20] += 12 * X[~is_mutant, :20].std(axis=0)
        yield study, cell


def test_an_interaction_beside_a_real_main_effect(page, snf2, rng):
    welch = SelectKFWER(page["interaction"], pvalue_method="nominal")
    studies = interactions(snf2, (8, 20), rng)
    rejected = np.array([welch.fit(*study).rejected_ for study in studies])
    assert holds(rejected[:, 20:].any(axis=1), 0.05)
    assert rejected[:, :20].mean() > 0.7


def test_the_pooled_test_of_an_interaction_fails_in_uneven_cells(snf2, rng):
    pooled = SelectKFWER(pvalue_method="nominal")
    failures = [
        pooled.fit(X, cell == 3, covariates=np.c_[cell // 2, cell % 2])
        .rejected_[20:]
        .any()
        for X, cell in interactions(snf2, (5, 16), rng)
    ]
    assert exceeds(failures, 0.05)


@pytest.mark.parametrize("size", [4, 6])
def test_the_trend_holds_on_mock_comparisons_of_cultures(size, snf2, rng):
    is_mutant, y = snf2[1], np.arange(2 * size) % 2
    failures = []
    for number in range(2 * RUNS):
        X = real_data.log_counts(
            rng.permutation(np.flatnonzero(is_mutant == number % 2))[: 2 * size]
        )
        both = scores.moderated_trend_classif, scores.moderated_classif
        failures.append([SelectKFWER(each).fit(X, y).rejected_.any() for each in both])
    with_trend, without = np.transpose(failures)
    assert holds(with_trend, 0.05)
    assert not exceeds(with_trend[with_trend != without], 0.5)
