"""Exact results stay as they were released, to nine digits; approximations stay close."""

import json

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from tests.fits import ESTIMATORS, cases, path_of, result_of

# Earlier SciPy inverts Student's tail to eight digits only, for the release as for us.
EXACT = 1e-9 if np.lib.NumpyVersion(scipy.__version__) >= "1.17.0" else 1e-6
APPROXIMATE = 0.02
BY_SERIES = 0.06  # how far the inflation of plain columns may be from the saddlepoint's
# For ranks across several levels, the corrected p-values of 0.3.0 were too small.
RAISED = [f"spearman_regression, {frame}, corrected" for frame in ("pandas", "polars")]


def is_conditional(name):
    return any(f"{design}, " in name for design in ("numeric", "frame"))


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(
    "release",
    [
        *(pytest.param(f"0.{n}.0", marks=pytest.mark.slow) for n in (3, 4, 5)),
        "0.6.0",
    ],
)
@pytest.mark.repetitive
def test_each_design_and_kind_of_column(kind, release):
    stored = json.loads(path_of(release).read_text())
    chosen = {f"{name}, {kind}": case for name, *case in cases() if case[0] == kind}
    assert len(chosen) > 50
    for name, case in chosen.items():
        found, released = result_of(*case), stored[name]
        was_too_large = release == "0.3.0" and released["inflation"][0] < 0.5
        if was_too_large and found["pvalue_method"] == "corrected":
            # 0.3.0 kept p-values that were far too large.
            found["pvalue_method"], found["decided"] = "nominal", released["decided"]
        assert found["pvalue_method"] == released["pvalue_method"], name
        if release == "0.3.0" and name in RAISED:
            ratios = np.divide(found["decided"], released["decided"])
            assert 1 - APPROXIMATE < ratios.min() <= ratios.max() < 1.2, name
            found["decided"] = released["decided"]
        is_permuted = case[0].endswith(("permutations", "prepivoted"))
        if release < "0.6.0" and is_permuted and is_conditional(name):
            # They are drawn otherwise, so only the p-values and the selection stay.
            for result in (found, released):
                pvalues, adjusted = np.split(np.array(result["decided"]), 2)
                result["decided"] = np.r_[pvalues, adjusted <= 0.05]
        is_nominal = found["pvalue_method"] == "nominal"
        for key, rtol, atol in [
            ("exact", EXACT, 1e-300),
            ("decided", EXACT if is_nominal else APPROXIMATE, 1e-300),
            ("inflation", APPROXIMATE, BY_SERIES),
        ]:
            assert_allclose(found[key], released[key], rtol, atol, err_msg=name)
