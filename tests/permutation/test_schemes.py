"""How many arrangements y has, and how the distinct ones are listed."""

from itertools import permutations

import numpy as np
import pytest

from skfwer import SelectKFWER
from skfwer._design.likelihood import ExponentialFamily
from skfwer._input.target import Classes, Numbers
from skfwer._permutation.schemes import PermutationScheme


def test_the_values_of_a_number_have_no_names_to_exchange():
    y = np.arange(6.0) ** 2
    correlations = np.abs(np.corrcoef(list(permutations(y)))[0])
    expected = np.mean(np.isclose(correlations, 1))
    assert PermutationScheme(Numbers(y)).min_adjusted_pvalue() == pytest.approx(
        expected
    )


def test_arrangements_are_listed_once_unless_some_are_likelier():
    y = (np.arange(6) < 2) * 1
    target, blocks = Classes(np.arange(2), y), np.zeros(6, int)
    assert len(PermutationScheme(target, blocks).distinct(500)) == 15 - 1
    # The class is e times as likely in each row as in the one before.
    log_odds = np.arange(6.0)[:, None]
    likelihood = ExponentialFamily(log_odds, y[:, None] * 1.0, log_odds)
    drawn = y[PermutationScheme(target, blocks, likelihood).distinct(500)]
    odds = [np.exp(a + b) for a in range(6) for b in range(a)]
    assert drawn[:, 4:].all(axis=1).mean() == pytest.approx(
        max(odds) / sum(odds), abs=0.1
    )
    assert not (drawn == y).all(axis=1).any()


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_the_relabellings_of_several_targets_are_those_of_whole_rows(rng):
    Y = np.c_[[0, 0, 0, 1, 1, 1], [0, 1, 1, 0, 0, 1]]
    distinct = set(permutations(map(tuple, Y)))
    selector = SelectKFWER(method="permutation").fit(rng.normal(size=(6, 2)), Y)
    assert f"all {len(distinct)} relabellings" in selector.guarantee_
