import dataclasses
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests

from skfwer import fdp_control, kfwer_control
from tests.procedures import literal

KFWER_METHODS = ["single-step", "stepdown", "guo-romano"]
FDP_METHODS = ["stepdown", "stepdown-harmonic", "romano-shaikh", "guo-romano"]
every_procedure = pytest.mark.parametrize(
    "control",
    [pytest.param(partial(kfwer_control, k=3, method=m), id=m) for m in KFWER_METHODS]
    + [
        pytest.param(partial(fdp_control, gamma=0.25, method=m), id=f"fdp-{m}")
        for m in FDP_METHODS
    ],
)

# Cubes crowd near 0, where the decisions are, and the small pool makes ties.
exact_pvalues = st.lists(
    st.integers(0, 40).map(lambda n: Fraction(n, 40) ** 3), min_size=1, max_size=14
)
float_pvalues = exact_pvalues.map(lambda values: np.array(values, dtype=float))
alphas = st.integers(1, 99).map(lambda n: Fraction(n, 100))
gammas = st.fractions(0, Fraction(9, 10), max_denominator=20)


def check_against_literal(result, expected, alpha):
    assert_allclose(result.adjusted_pvalues, np.array(expected, float), rtol=1e-12)
    for rejected, exact in zip(result.rejected, expected, strict=True):
        if exact != alpha:  # a float cannot stand exactly on that edge
            assert rejected == (exact <= alpha)


@pytest.mark.parametrize("method", KFWER_METHODS)
@given(exact_pvalues, st.integers(1, 16), alphas)
def test_kfwer_equals_a_literal_loop(method, pvalues, k, alpha):
    result = kfwer_control(pvalues, k=k, alpha=float(alpha), method=method)
    expected = literal.adjusted_pvalues(literal.kfwer_level, method, pvalues, k)
    check_against_literal(result, expected, alpha)
    for i, critical in enumerate(result.critical_values, start=1):
        level = literal.kfwer_level(method, Fraction(critical), i, len(pvalues), k)
        assert float(level) == pytest.approx(float(alpha), rel=1e-9)


@pytest.mark.parametrize("method", FDP_METHODS)
@given(exact_pvalues, gammas, alphas)
def test_fdp_equals_a_literal_loop(method, pvalues, gamma, alpha):
    result = fdp_control(pvalues, gamma=float(gamma), alpha=float(alpha), method=method)
    expected = literal.adjusted_pvalues(literal.fdp_level, method, pvalues, gamma)
    check_against_literal(result, expected, alpha)
    for i, critical in enumerate(result.critical_values, start=1):
        level = literal.fdp_level(method, Fraction(critical), i, len(pvalues), gamma)
        assert float(level) == pytest.approx(float(alpha), rel=1e-9)


@pytest.mark.parametrize(
    "control",
    [
        partial(kfwer_control, k=1),
        *(partial(fdp_control, gamma=0, method=m) for m in FDP_METHODS[:3]),
    ],
)
@pytest.mark.repetitive
def test_equals_holm(control, rng):
    pvalues = rng.random(500) ** 6
    rejected, adjusted, *_ = multipletests(pvalues, method="holm")
    assert 0 < rejected.sum() < 500
    assert_array_equal(control(pvalues).rejected, rejected)
    assert_allclose(control(pvalues).adjusted_pvalues, adjusted, rtol=1e-14)


@every_procedure
@given(pvalues=float_pvalues, first=alphas, second=alphas)
def test_a_larger_alpha_rejects_no_less(control, pvalues, first, second):
    low, high = (control(pvalues, alpha=float(a)) for a in sorted([first, second]))
    assert (low.rejected <= high.rejected).all()
    assert_array_equal(low.rejected, low.adjusted_pvalues <= float(min(first, second)))


@pytest.mark.parametrize("method", KFWER_METHODS)
@given(float_pvalues, st.integers(1, 15))
def test_a_larger_k_rejects_no_less(method, pvalues, k):
    low, high = (kfwer_control(pvalues, k=k + more, method=method) for more in (0, 1))
    assert (low.rejected <= high.rejected).all()


@every_procedure
@given(pvalues=float_pvalues, random=st.randoms())
def test_order_never_matters_and_ties_share_a_value(control, pvalues, random):
    order = random.sample(range(len(pvalues)), len(pvalues))
    adjusted = control(pvalues).adjusted_pvalues
    assert_array_equal(control(pvalues[order]).adjusted_pvalues, adjusted[order])
    assert len(set(zip(pvalues, adjusted, strict=True))) == len(set(pvalues))


@every_procedure
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.07, 1 / 3])
@pytest.mark.parametrize("s", [1, 7, 49, 1000])
def test_a_pvalue_equal_to_its_critical_value_passes(control, alpha, s):
    critical = control(np.ones(s), alpha=alpha).critical_values
    on_the_edge = control(critical, alpha=alpha)
    assert on_the_edge.rejected.all()
    assert (on_the_edge.adjusted_pvalues <= alpha).all()
    assert not control(critical * (1 + 1e-9), alpha=alpha).rejected.any()


@every_procedure
def test_the_adjusted_pvalue_is_the_smallest_alpha_that_rejects(control, rng):
    pvalues = rng.random(30) ** 4
    for index, alpha in enumerate(control(pvalues).adjusted_pvalues):
        if alpha < 0.99:
            assert control(pvalues, alpha=alpha).rejected[index]
            assert not control(pvalues, alpha=alpha * (1 - 1e-9)).rejected[index]


@pytest.mark.parametrize("alpha", [1e-6, 0.05, 0.95])
@pytest.mark.parametrize(("s", "tenths"), [(5000, 5), (91_900, 1), (40_000, 9)])
def test_beta_constants_of_many_pvalues(alpha, s, tenths, rng):
    ranks = np.arange(1, s + 1)
    a, b = ranks * tenths // 10 + 1, s - ranks + 1
    pvalues = np.sort(rng.random(s)) ** 1.5
    result = fdp_control(pvalues, gamma=tenths / 10, alpha=alpha, method="guo-romano")
    assert_allclose(stats.beta.cdf(result.critical_values, a, b), alpha, rtol=1e-7)
    expected = np.maximum.accumulate(stats.beta.cdf(pvalues, a, b))
    assert_allclose(result.adjusted_pvalues, expected, rtol=1e-8)


@pytest.mark.parametrize("k", [1, 10, 1000])
def test_beta_constants_for_a_fixed_k(k):
    s = 40_000
    critical = kfwer_control(np.ones(s), k=k, method="guo-romano").critical_values
    remaining = s - np.maximum(np.arange(1, s + 1), k) + 1
    assert_allclose(stats.beta.cdf(critical, k, remaining), 0.05, rtol=1e-8)


@pytest.mark.parametrize(
    ("gamma", "rank", "floor"),
    [
        (0.29, 100, 29),
        (np.float32(0.29), 100, 29),
        (1 / 3, 99, 33),
        (Fraction(1, 3), 3, 1),
        (np.linspace(0, 0.9, 10)[3], 10, 3),
        (0.7 - 0.4, 10, 3),
        (0.2899999, 100, 28),
        (np.pi / 10, 100, 31),
        (1e-300, 100, 0),
    ],
)
def test_the_floor_is_that_of_the_number_meant(gamma, rank, floor):
    critical = fdp_control(np.ones(200), gamma=gamma).critical_values[rank - 1]
    assert critical == pytest.approx((floor + 1) * 0.05 / (200 + floor + 1 - rank))


@pytest.mark.parametrize(
    ("pvalues", "method", "expected"),
    [
        ([0.01, 0.04], "stepdown", [True, True]),
        ([0.01, 0.04], "single-step", [True, False]),
        ([0.02, 0.021, 0.9], "stepdown", [False, False, False]),
        ([1e-9, 0.011], "stepdown", [True, True]),
        ([0.001, np.nan, 0.5], "stepdown", [True, False, False]),
    ],
)
def test_small_cases(pvalues, method, expected):
    assert kfwer_control(pvalues, method=method).rejected.tolist() == expected


def test_nan_counts_in_s():
    adjusted = kfwer_control([0.001, np.nan, 0.5]).adjusted_pvalues
    assert_allclose(adjusted, [0.003, np.nan, 1.0])


@every_procedure
def test_nan_acts_as_one_for_the_others(control, rng):
    pvalues = rng.random(40) ** 5
    missing = rng.random(40) < 0.3
    with_nan = control(np.where(missing, np.nan, pvalues))
    expected = control(np.where(missing, 1, pvalues)).adjusted_pvalues
    assert_array_equal(with_nan.adjusted_pvalues, np.where(missing, np.nan, expected))
    assert not with_nan.rejected[missing].any()


@every_procedure
def test_no_pvalues(control):
    result = control([])
    assert result.rejected.dtype == bool
    assert result.rejected.shape == result.adjusted_pvalues.shape == (0,)
    assert result.critical_values.shape == (0,)


@every_procedure
@pytest.mark.parametrize(
    ("pvalues", "named"),
    [
        ([1.2], "1.2"),
        ([0.5, -0.1], "-0.1"),
        ([np.inf], "inf"),
        ([[0.1, 0.2]], r"\(1, 2\)"),
        (0.1, r"shape \(\)"),
        (["0.1"], "real numbers"),
        ([True], "real numbers"),
    ],
)
def test_bad_pvalues(control, pvalues, named):
    with pytest.raises(ValueError, match=named):
        control(pvalues)


@pytest.mark.parametrize(
    ("control", "name", "value", "allowed"),
    [
        *((kfwer_control, "k", k, "integer >= 1") for k in (0, 1.5, True, "2")),
        *((kfwer_control, "alpha", a, r"\(0, 1\)") for a in (0, 5, np.nan, None)),
        *((fdp_control, "gamma", g, r"\[0, 1\)") for g in (1, -0.1, np.nan, False)),
        (fdp_control, "alpha", 1, r"\(0, 1\)"),
        (kfwer_control, "method", "step-down", "'stepdown'"),
        (fdp_control, "method", "single-step", "'romano-shaikh'"),
    ],
)
def test_bad_parameters(control, name, value, allowed):
    with pytest.raises(ValueError, match=f"{name} must .*{allowed}.*got {value!r}"):
        control([0.1], **{name: value})


@pytest.mark.parametrize("control", [kfwer_control, fdp_control])
def test_permutations_need_a_selector(control):
    with pytest.raises(ValueError, match="p-values alone.*SelectKFWER"):
        control([0.1], method="permutation")


def test_numpy_parameters_are_accepted():
    assert kfwer_control(
        [0.04] * 3, k=np.int64(3), alpha=np.float64(0.05)
    ).rejected.all()


def test_the_result_is_frozen_and_states_its_guarantee():
    pvalues = np.array([0.5, 0.001])
    result = kfwer_control(pvalues, k=2, method="guo-romano")
    assert pvalues.tolist() == [0.5, 0.001]
    assert "2 or more false positives is at most 0.05" in str(result)
    assert "independent" in str(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.rejected = None


@every_procedure
@pytest.mark.parametrize("decimals", [2, 16])
def test_large_pvalues_need_no_sorting(control, decimals, rng, monkeypatch):
    pvalues = np.r_[rng.random(3000), rng.random(50) ** 9, np.nan, np.nan].round(
        decimals
    )
    found = control(rng.permutation(pvalues))

    def sorting_all(pvalues, constants, critical):
        return (
            np.argsort(pvalues),
            np.sort(pvalues),
            constants.min_alphas(np.sort(pvalues)),
        )

    monkeypatch.setattr("skfwer.procedures._control._ranked", sorting_all)
    expected = control(pvalues)
    assert found.rejected.any()
    assert_array_equal(
        np.sort(found.adjusted_pvalues), np.sort(expected.adjusted_pvalues)
    )
    assert_array_equal(found.critical_values, expected.critical_values)
