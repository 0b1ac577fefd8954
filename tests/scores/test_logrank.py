import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

from skfwer import SelectKFWER, audit_error_rate, scores
from skfwer.scores import f_regression, logrank_survival
from tests.containers import CONTAINERS
from tests.monte_carlo import exceeds
from tests.tables import FRAMES, ROWS, measurements, pvalues


@pytest.fixture
def trial(rng):
    X = rng.normal(size=(150, 10))
    time, end = (
        np.ceil(10 * rng.exponential(np.exp(-X[:, 0]))),
        rng.integers(1, 25, 150),
    )
    return X, time <= end, np.minimum(time, end)


def literal_scores(event, time):
    hazard = {t: (event & (time == t)).sum() / (time >= t).sum() for t in set(time)}
    return event - [sum(h for t, h in hazard.items() if t <= own) for own in time]


def adjusted_pvalues(X, event, time, z):
    """Regress each column on z and the martingale residuals of statsmodels' Cox model."""
    risk = np.exp(PHReg(time, z[:, None], event).fit().params[0] * z)
    hazard = {t: (event & (time == t)).sum() / risk[time >= t].sum() for t in set(time)}
    cumulative = [sum(h for t, h in hazard.items() if t <= own) for own in time]
    design = sm.add_constant(np.c_[z, event - risk * cumulative])
    return np.array([sm.OLS(x, design, missing="drop").fit().pvalues[-1] for x in X.T])


def test_equals_r(gse7390):
    genes, clinical, in_r = gse7390
    assert_allclose(
        logrank_survival(genes, clinical[["event", "time"]])[1],
        in_r["p_logrank"],
        rtol=1e-8,
    )


@pytest.mark.parametrize(
    "form",
    [
        lambda e, t: np.rec.fromarrays([e, t], names="status,days"),
        lambda e, t: np.rec.fromarrays(
            [t.astype("timedelta64[D]"), e], names="days,status"
        ),
        lambda e, t: np.c_[e, t],
        lambda e, t: np.c_[t, e].tolist(),
        lambda e, t: pd.DataFrame({"event": e, "time": t}),
        lambda e, t: pl.DataFrame({"event": e, "time": t}),
    ],
)
def test_equals_a_literal_reading(form, trial):
    X, event, time = trial
    expected = [stats.pearsonr(x, literal_scores(event, time))[1] for x in X.T]
    assert_allclose(logrank_survival(X, form(event, time))[1], expected, rtol=1e-9)


@pytest.mark.parametrize("container", ["csr", "dask"])
@pytest.mark.parametrize(
    "options", [{"pvalue_method": "corrected"}, {"method": "permutation"}]
)
@pytest.mark.parametrize("adjusted", [False, True])
def test_shares_the_machinery_of_regression(container, options, adjusted, trial):
    X, event, time = trial
    X[3, 4], design = np.nan, {"covariates": X[:, 9] + X[:, 8]} if adjusted else {}
    options = options | {"n_permutations": 39, "random_state": 0}
    found = SelectKFWER(logrank_survival, **options)
    found.fit(CONTAINERS[container](X), np.c_[event, time], **design)
    if adjusted:
        expected = adjusted_pvalues(X, event, time, design["covariates"])
        if "method" in options:  # whose residuals are standardised, and so only close
            assert_allclose(*np.log([found.nominal_pvalues_, expected]), 0.25, 0.6)
        else:
            assert_allclose(*np.log([found.nominal_pvalues_, expected]), 0.01, 0.01)
        assert found.rejected_.tolist() == list(expected < 0.005)
    else:
        expected = SelectKFWER(f_regression, **options).fit(
            X, literal_scores(event, time)
        )
        assert_allclose(found.adjusted_pvalues_, expected.adjusted_pvalues_, rtol=1e-6)
    assert found.summary(effects=True)["effect"][0] > 0.4
    assert not hasattr(found, "partial_fit")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda e, t: t, r"two columns \(event, time\).*shape \(150,\)"),
        (lambda e, t: np.c_[e + 1, t], "first the event.*Neither column"),
        (lambda e, t: np.c_[e, t > 5] * 1, "first the event.*Both columns"),
        (lambda e, t: np.c_[0 * e, t], "no events"),
        (lambda e, t: np.rec.fromarrays([e, np.where(t > 20, np.nan, t)]), "missing"),
        (lambda e, t: None, "y is None"),
    ],
)
def test_bad_targets(spoil, message, trial):
    with pytest.raises(ValueError, match=message):
        logrank_survival(trial[0], spoil(*trial[1:]))


@pytest.mark.slow
def test_skewed_features_keep_the_guarantee(trial, rng):
    X, y = np.c_[trial[0][:, 0], rng.lognormal(size=(150, 400))], np.c_[trial[1:]]
    y[:, 0] *= y[:, 1] <= 1  # few events, which skews the scores
    X[:, 0] += 2 * y[:, 0]
    selector = SelectKFWER(logrank_survival).fit(X, y)
    assert selector.rejected_[0]
    assert "censoring" in selector.guarantee_
    for method, fails in [("auto", False), ("nominal", True)]:
        audit = audit_error_rate(
            selector.set_params(pvalue_method=method), X, y, random_state=0
        )
        assert exceeds(audit.n_selected > 0, 0.05) == fails


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_survival_targets(rng):
    X = measurements(rng)
    event, time, score = ROWS % 3 > 0, ROWS[::-1] + 1, scores.logrank_survival
    expected = pvalues(X, np.c_[event, time], score)
    durations = [datetime.timedelta(int(days)) for days in time]
    for frame in ("polars", "pandas", "Arrow"):
        y = FRAMES[frame]({"event": event, "time": durations})
        assert_allclose(pvalues(X, y, score), expected)
    with pytest.raises(ValueError, match="status == 2"):
        pvalues(X, np.c_[event + 1, time], score)
    with pytest.warns(UserWarning, match="negative times"):
        assert_allclose(pvalues(X, np.c_[event, time - 9], score), expected)
