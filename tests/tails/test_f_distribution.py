import numpy as np
import pytest
from scipy import stats

from skfwer._tails.f_test import f_survival


@pytest.mark.parametrize("df_model", [1, 2, 4, 9, 99])
@pytest.mark.parametrize("df_residual", [1, 3, 10, 36, 998, 10**6])
def test_equals_scipy(df_model, df_residual):
    statistics = np.r_[
        0, 1e-300, np.geomspace(1e-3, 1e4, 3000), np.linspace(0, 12, 5000), np.inf
    ]
    expected = stats.f.sf(statistics, df_model, df_residual)
    found = f_survival(df_model, np.array([df_residual]), statistics)
    np.testing.assert_allclose(found, expected, rtol=1e-11)
    np.testing.assert_array_equal(found[expected < 0.0099], expected[expected < 0.0099])
    assert found.max() == found[0] == 1
