from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skfwer import fdp_control
from tests.procedures import literal


def constant(gamma, s):
    plain, scaled = (
        fdp_control(np.ones(s), gamma=gamma, method=method).critical_values[0]
        for method in ("stepdown", "romano-shaikh")
    )
    return plain / scaled


@pytest.mark.parametrize(
    ("gamma", "expected"),
    [
        (0.05, [1.4286, 1.4952, 1.7340, 2.4954, 2.9177, 4.0441]),
        (0.1, [1.4975, 1.7457, 2.0385, 2.9502, 3.4179, 4.6154]),
    ],
)
def test_the_table_of_constants(gamma, expected):
    found = [constant(gamma, s) for s in (25, 50, 100, 500, 1000, 5000)]
    assert found == pytest.approx(expected, abs=5e-5)


@given(st.fractions(0, Fraction(19, 20), max_denominator=30), st.integers(1, 60))
def test_equals_the_quadratic_formula(gamma, s):
    expected = literal.romano_shaikh_constant(gamma, s)
    assert constant(float(gamma), s) == pytest.approx(float(expected), rel=1e-12)


def test_a_gamma_that_is_no_simple_fraction():
    gamma = 0.1234567890123456
    expected = literal.romano_shaikh_constant(Fraction(gamma), 150)
    assert constant(gamma, 150) == pytest.approx(float(expected), rel=1e-12)
