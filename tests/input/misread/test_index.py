"""Indexes that nearly match, in another order."""

import numpy as np
import pandas as pd
import pytest

from skfwer import (
    SelectKFWER,
    ValidityWarning,
)
from tests.data import planted

# Any other warning is an error, so a fit outside `warns` asserts that there is none.
pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")

IDS = np.arange(100, 180)
NAMES = np.array([f"s{number}" for number in IDS])
ORDER = np.roll(np.arange(80), 7)


@pytest.mark.parametrize(
    ("first", "second", "advice"),
    [
        (IDS, IDS[ORDER].astype(str), "same type"),
        (range(80), ORDER.astype(str), "same type"),
        (NAMES, np.char.upper(NAMES[ORDER]), "spelling"),
        (NAMES, np.r_[["typo"], NAMES[ORDER][1:]], "'typo', which X lacks"),
        (
            np.delete(np.arange(81), 10),
            np.delete(np.arange(81), 60),
            "10, which X lacks",
        ),
    ],
)
@pytest.mark.parametrize("argument", ["y", "covariates"])
def test_a_near_match_warns(first, second, advice, argument, rng):
    X, y = planted(rng)
    given = {"y": y, "covariates": rng.normal(size=80)}
    given[argument] = pd.Series(given[argument], second)
    with pytest.warns(
        ValidityWarning, match=f"{argument} has the index.*position.*{advice}"
    ):
        SelectKFWER().fit(pd.DataFrame(X, first), **given)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (IDS, IDS.astype(str)),
        (np.delete(np.arange(83), [3, 30, 70]), range(80)),
        (NAMES, range(80)),
        (NAMES, np.r_[["typo"], NAMES[1:]]),
    ],
)
def test_rows_in_step_are_quiet(first, second, rng):
    X, y = planted(rng)
    assert SelectKFWER().fit(pd.DataFrame(X, first), pd.Series(y, second)).rejected_[0]
