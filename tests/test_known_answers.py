"""The default finds what real studies are known to hold, and errs rarely on mock labels."""

import pytest

from benchmarks.known_answers import ROWS, findings, mock_errors
from tests.monte_carlo import RUNS, holds

pytestmark = [
    pytest.mark.usefixtures("real_series", "snf2"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


@pytest.mark.repetitive
@pytest.mark.parametrize("name", ROWS)
def test_what_must_be_found_is(name):
    found, _ = findings(name)
    assert len(found)
    assert found.all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Leukemia microarrays", "ECGs, 13 classes"])
def test_mock_labels(name):
    assert holds(mock_errors(name, RUNS), 0.05)
