"""What users pickled with a release opens, whole, in every later one."""

import io
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skfwer import SelectionDisplay
from tests.scores.references import ALL, data_for

STORED = Path(__file__).with_name("stored")


def load(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("0.1.0", 11),
        ("0.1.0-methods", 10),
        ("0.2.0", 12),
        pytest.param("0.2.0-methods", 10, marks=pytest.mark.slow),
        ("0.3.0", 12),
        pytest.param("0.3.0-methods", 10, marks=pytest.mark.slow),
        ("0.4.0", 14),
        pytest.param("0.4.0-methods", 10, marks=pytest.mark.slow),
        ("0.5.0", 14),
        pytest.param("0.5.0-methods", 10, marks=pytest.mark.slow),
        ("0.6.0", 15),
        pytest.param("0.6.0-methods", 10, marks=pytest.mark.slow),
    ],
)
def test_stored_selectors_still_work(name, count):
    values, names, y, selectors = load(name)
    X = pd.DataFrame(values, columns=names)
    assert len(selectors) == count
    for stored in selectors:
        fresh = clone(stored).fit(X, y)
        assert stored.pvalue_method == "auto"
        assert stored.pvalue_method_ == "nominal"
        assert_array_equal(stored.nominal_pvalues_, stored.pvalues_)
        assert set(vars(stored)) == set(vars(fresh))
        assert stored.get_feature_names_out()[:2].tolist() == ["a", "b"]
        assert "at most 0.05" in stored.guarantee_
        assert type(stored.transform(X)) is type(fresh.transform(X))
        assert_array_equal(stored.transform(X), fresh.transform(X))
        pd.testing.assert_frame_equal(stored.summary(), fresh.summary())
        effects = [s.summary(effects=True)["effect"] for s in (stored, fresh)]
        if name.startswith("0.1.0"):
            assert effects[0].isna().all()
        else:
            assert_allclose(*effects, atol=1e-12)
        if hasattr(stored, "partial_fit"):
            twice = fresh.fit(pd.concat([X, X]), np.r_[y, y])
            assert_allclose(
                stored.partial_fit(X, y).pvalues_, twice.pvalues_, rtol=1e-9
            )


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("0.2.0-designs", 7),
        ("0.3.0-designs", 7),
        ("0.3.0-targets", 5),
        ("0.4.0-designs", 7),
        ("0.4.0-targets", 5),
        ("0.5.0-designs", 7),
        ("0.5.0-targets", 5),
        ("0.5.0-options", 6),
        ("0.6.0-designs", 7),
        ("0.6.0-targets", 5),
        ("0.6.0-options", 7),
    ],
)
def test_stored_designs_and_bounds_still_work(name, count):
    cases = load(name)
    assert len(cases) == count
    for stored, columns, y, design in cases:
        X = pd.DataFrame(columns)
        fresh = clone(stored).fit(X, y, **design)
        assert set(vars(stored)) == set(vars(fresh))
        if name.startswith("0.5") and "timeseries" in stored.score_func.__name__:
            # It had only the test of levels, which now gets half of alpha.
            assert (fresh.pvalues_ <= 2 * stored.pvalues_ * (1 + 1e-6)).all()
            assert_array_equal(stored.transform(X), fresh.transform(X))
            tables = (s.summary(effects=True, estimates=True) for s in (stored, fresh))
            assert_allclose(*(each.sort_index()["effect"] for each in tables))
            continue
        assert_allclose(stored.pvalues_, fresh.pvalues_, rtol=1e-6)
        if hasattr(stored, "max_false_positives"):
            assert stored.max_false_positives(["a", "b", "c"]) == 1
        else:
            assert stored.rejected_.any()
            assert_array_equal(stored.transform(X), fresh.transform(X))
            tables = (s.summary(effects=True) for s in (stored, fresh))
            pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(
    "name",
    sorted(path.stem for path in STORED.glob("*.pickle") if "results" not in path.stem),
)
@pytest.mark.repetitive
def test_stored_selectors_can_be_drawn(name):
    if name.endswith(("designs", "targets", "options")):
        selectors = [selector for selector, *_ in load(name)]
    else:
        *_, selectors = load(name)
    for stored in selectors:
        display = SelectionDisplay.from_estimator(stored)
        assert len(display.line_.get_xydata())
        plt.close(display.figure_)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_earlier_selectors_get_the_later_parameters(release):
    for stored in load(release)[-1]:
        defaults = stored.alternative, stored.per_class, stored.feature_weights
        assert defaults == ("two-sided", False, None)
        assert_array_equal(stored.target_pvalues_, [stored.pvalues_])
        assert_array_equal(stored.feature_weights_, 1)
        assert len(stored.summary(per_target=True)) == stored.n_features_in_


def test_stored_estimates_and_pairs_still_work():
    for stored, columns, y, design in load("0.3.0-targets")[:-1]:
        fresh = clone(stored).fit(pd.DataFrame(columns), y, **design)
        old, new = (s.summary(estimates=True, per_target=True) for s in (stored, fresh))
        assert old.columns.equals(new.columns)
        # 0.3.0 kept no contrasts or degrees of freedom, and had other names for the tests.
        since = ["test", "contrast", "ci_low", "ci_high"]
        pd.testing.assert_frame_equal(old.drop(columns=since), new.drop(columns=since))


@pytest.mark.parametrize(
    "release", ["0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0", "0.6.0"]
)
def test_stored_results_still_work(release):
    stored = load(f"{release}-results")
    assert [str(result) for result, _ in stored] == [text for _, text in stored]
    (kfwer, _), (fdp, _), (audit, _) = stored
    assert_allclose(kfwer.adjusted_pvalues, [0.002, 0.04, 0.045, 0.6])
    assert_allclose(fdp.critical_values, 0.05 / np.arange(4, 0, -1))
    assert fdp.rejected.tolist() == [True, False, False, False]
    low, high = audit.confidence_interval
    assert low < audit.rate == np.mean(audit.n_selected > 0) < high
    assert audit.alpha == 0.3


@pytest.mark.parametrize("score", ALL)
@pytest.mark.parametrize("method", ["stepdown", "permutation"])
def test_a_pickle_names_only_its_class_its_score_and_arrays(
    Selector, score, method, rng
):
    modules = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add("numpy" if module.startswith("numpy") else module)
            return super().find_class(module, name)

    selector = Selector(score, method=method, n_permutations=39).fit(
        *data_for(score, rng)
    )
    opened = Watching(io.BytesIO(pickle.dumps(selector))).load()
    assert modules == {"skfwer._selectors.selectors", "skfwer.scores", "numpy"}
    assert opened.summary().equals(selector.summary())
