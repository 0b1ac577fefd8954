"""The worst studies of the sweep for power."""

import pytest

from benchmarks.sweep.power import PLAINLY_FOUND, mean_found, measured

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", [2000180, 2000147, 2000302, 2000459, 2000497, 2000059])
def test_the_default_keeps_what_a_correction_would_lose(seed):
    fits = measured(seed, ["default", "plain"])
    assert mean_found(fits["plain"]) >= PLAINLY_FOUND
    assert mean_found(fits["default"]) > 0.8 * mean_found(fits["plain"])


@pytest.mark.parametrize("seed", [2000201, 2000334, 2000439, 2000461])
def test_the_default_finds_half_or_warns(seed):
    fits = measured(seed, ["default", "plain"])
    has_kept = mean_found(fits["default"]) >= mean_found(fits["plain"]) / 2
    assert has_kept or sum(fit.warned for fit in fits["default"]) >= 2
