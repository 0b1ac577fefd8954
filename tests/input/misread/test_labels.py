"""Labels that were meant to be one, or to be missing."""

import numpy as np
import pandas as pd
import pytest

from skfwer import (
    SelectKFWER,
    ValidityWarning,
    scores,
)
from tests.data import planted

# Any other warning is an error, so a fit outside `warns` asserts that there is none.
pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


@pytest.mark.parametrize("variant", ["ill ", "Ill", " ILL"])
@pytest.mark.parametrize("where", ["y", "groups", "covariates", "X"])
def test_misspelt_labels_warn(variant, where, rng):
    X, y = planted(rng)
    labels = rng.choice(["ill", variant, "well", "other"], 80)
    given = {"X": X, "y": y, where: labels}
    if where == "X":
        given["X"] = pd.DataFrame({"state": labels})
    with pytest.warns(ValidityWarning) as caught:
        SelectKFWER().fit(**given)
    assert f"{variant!r}" in str(caught[0].message)
    assert "differ only in case or spaces" in str(caught[0].message)


@pytest.mark.parametrize("code", ["", "?", "nan", "NA", -9, -999, 99])
@pytest.mark.parametrize("call", ["fit", "partial_fit"])
def test_unlabelled_rows_warn(code, call, rng):
    X, y = planted(rng)
    y = np.where(np.arange(80) % 8, y.astype(type(code)), code)
    with pytest.warns(
        ValidityWarning, match="looks like a missing value.*Drop those rows"
    ):
        getattr(SelectKFWER(), call)(X, y)


@pytest.mark.parametrize(
    "labels", [["AA", "Aa", "aa"], ["none", "some"], [-1, 1], [-9, 0, 9], [0, 99]]
)
def test_ordinary_labels_are_quiet(labels, rng):
    assert (
        not SelectKFWER()
        .fit(rng.normal(size=(90, 5)), rng.choice(labels, 90))
        .rejected_.any()
    )


@pytest.mark.parametrize(
    "container", [dict, pd.DataFrame, lambda y: pd.DataFrame(y).to_records(False)]
)
def test_a_flag_named_censored_warns(container, rng):
    X, time, flag = (
        rng.normal(size=(80, 3)),
        rng.exponential(size=80),
        np.arange(80) % 4 == 0,
    )
    selector = SelectKFWER(scores.logrank_survival)
    with pytest.warns(ValidityWarning, match="'censored'.*read as an event.*opposite"):
        selector.fit(X, container({"time": time, "censored": flag}))
    assert "20 events in 80 rows" in selector.guarantee_
    assert (
        "60 events"
        in selector.fit(X, container({"time": time, "event": ~flag})).guarantee_
    )
