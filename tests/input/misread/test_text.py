"""Text that was meant as measurements or dates gets a warning."""

import numpy as np
import pandas as pd
import pytest

from skfwer import scores
from tests.tables import DAYS, FRAMES, ROWS, N, measurements, pvalues

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


@pytest.mark.parametrize("frame", ["pandas", "polars", "Arrow"])
def test_measurements_read_as_text_warn_once(frame, rng):
    X = measurements(rng)
    table = {
        "assay": [".", *map(str, X[1:, 0].round(2))],
        "count": ["?", *map(str, ROWS[1:] % 15)],
        "limit": ["<0.1", *(f"{value:.1f}" for value in np.abs(X[1:, 1]))],
        "seen": list(map(str, DAYS)),
        "codes": list(map(str, ROWS % 3 + 1)),
        "site": list(map(str, ROWS % 24 + 1)),
    }
    with pytest.warns(UserWarning, match="to_numeric") as caught:
        pvalues(FRAMES[frame](table))
    (message,) = [str(w.message) for w in caught if "No features" not in str(w.message)]
    for words in [
        "'assay' (where '.'",
        "'count' (where '?'",
        "'<0.1'",
        "'seen' (dates",
    ]:
        assert words in message
    assert "codes" not in message
    assert "site" not in message


def test_declared_categories_and_real_text_give_no_warning(ames, rng):
    X = measurements(rng)
    pvalues(pd.DataFrame({"zip": pd.Categorical(X[:, 0].round(1).astype(str))}))
    pvalues(*ames, score=scores.f_regression)


def test_covariates_that_became_text_warn(rng):
    X = measurements(rng)
    table = np.column_stack([rng.integers(30, 70, N), rng.choice(["f", "m"], N)])
    with pytest.warns(UserWarning, match="column 0 of covariates") as caught:
        pvalues(X, covariates=table)
    assert len(caught) == 1
