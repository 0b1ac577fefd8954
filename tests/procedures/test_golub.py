"""R's figures, from R's own p-values."""

import pytest
from numpy.testing import assert_allclose

from skfwer import fdp_control, kfwer_control


# CRAN's someKfwer 1.2
@pytest.mark.parametrize(
    ("method", "counts"),
    [("stepdown", [98, 126, 163, 201, 245]), ("guo-romano", [98, 179, 298, 426, 563])],
)
def test_kfwer_counts(golub_in_r, method, counts):
    results = [
        kfwer_control(golub_in_r["p_anova"], k=k, method=method)
        for k in (1, 2, 5, 10, 20)
    ]
    assert [result.rejected.sum() for result in results] == counts


@pytest.mark.parametrize(
    ("method", "count"),
    [
        ("stepdown", 263),  # CRAN's FDX 2.0.2
        ("guo-romano", 963),  # the same
        ("stepdown-harmonic", 127),
        ("romano-shaikh", 148),
    ],
)
def test_fdp_counts(golub_in_r, method, count):
    assert fdp_control(golub_in_r["p_anova"], method=method).rejected.sum() == count


@pytest.mark.parametrize(
    ("column", "control", "method"),
    [
        ("holm", kfwer_control, "stepdown"),  # p.adjust(method="holm")
        ("fdp_stepdown", fdp_control, "stepdown"),
        ("fdp_guo_romano", fdp_control, "guo-romano"),
    ],
)
def test_adjusted_pvalues(golub_in_r, column, control, method):
    if column not in golub_in_r:
        pytest.skip("the reference values were made without R's FDX")
    result = control(golub_in_r["p_anova"], method=method)
    assert_allclose(result.adjusted_pvalues, golub_in_r[column], rtol=1e-8)
