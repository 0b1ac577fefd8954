import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from scipy import sparse

from skfwer import SelectFDP, SelectKFWER

matplotlib.use("Agg")
# Idle BLAS threads spin, and would take the core of the other test process, which inherits
# this.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
SEEDED = settings(derandomize=True, deadline=None, database=None)
settings.register_profile("quick", SEEDED, max_examples=12)
settings.register_profile("thorough", SEEDED, max_examples=100)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a grid of parameters, run each value once, and mark the other combinations slow.

    Of a test that is marked `repetitive`, run only the first case.
    """
    seen = set()
    for item in items:
        if hasattr(item, "callspec") and not item.get_closest_marker("slow"):
            test, parameters = item.nodeid.split("[")[0], item.callspec.params
            values = {(test, name, id(value)) for name, value in parameters.items()}
            if item.get_closest_marker("repetitive"):
                values = {test}
            if values <= seen:
                item.add_marker(pytest.mark.slow)
            seen |= values


def pytest_terminal_summary(terminalreporter):
    """Give the reasons for all the skipped tests in one line."""
    skipped = terminalreporter.stats.get("skipped", [])
    reasons = {each.longrepr[2].removeprefix("Skipped: ") for each in skipped}
    if reasons:
        terminalreporter.write_line(f"Skipped: {'; '.join(sorted(reasons))}.")


@pytest.fixture(autouse=True)
def seeded_default():
    np.random.seed(0)  # noqa: NPY002, since random_state=None draws from here


@pytest.fixture(params=[SelectKFWER, SelectFDP])
def Selector(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("SKFWER_DATA"):
        pytest.skip("SKFWER_DATA does not name the folder with the real data")
    return Path(os.environ["SKFWER_DATA"])


@pytest.fixture(scope="session")
def golub(data_folder):
    table = pd.read_csv(data_folder / "data" / "golub.csv")
    return table.drop(columns="class"), table["class"]


@pytest.fixture(scope="session")
def golub_in_r(data_folder):
    return pd.read_csv(data_folder / "reference" / "golub.csv")


@pytest.fixture(scope="session")
def words(data_folder):
    topics = pd.read_csv(data_folder / "data" / "fortunes_topics.csv")["topic"]
    return sparse.load_npz(data_folder / "data" / "fortunes_counts.npz"), topics


@pytest.fixture(scope="session")
def ames(data_folder):
    table = pd.read_csv(data_folder / "data" / "ames.csv.gz", keep_default_na=False)
    return table.drop(columns="Sale_Price"), table["Sale_Price"]


@pytest.fixture(scope="session")
def khan(data_folder):
    table = pd.read_csv(data_folder / "data" / "khan.csv.gz")
    return table.drop(columns="y"), table["y"]


@pytest.fixture(scope="session")
def yeast(data_folder):
    table = pd.read_csv(data_folder / "data" / "yeast.csv.gz")
    return table.filter(like="Att"), table.filter(like="Class")


@pytest.fixture(scope="session")
def gse7390(data_folder):
    """The genes, the clinical columns, and R's p-values."""
    table = pd.read_csv(data_folder / "data" / "gse7390.csv")
    in_r = pd.read_csv(data_folder / "reference" / "gse7390.csv")
    return table[in_r["gene"]], table.drop(columns=in_r["gene"]), in_r


@pytest.fixture(scope="session")
def liver(data_folder):
    """The genes, and what else is known of each rat."""
    table = pd.read_csv(data_folder / "data" / "liver.csv.gz")
    known = ["dose", "time", "ALT", "ALB", "BUN"]
    return table.drop(columns=known), table[known]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def arrays_of(data_folder):
    """Open one of the data sets that no package holds, and so no script can rebuild."""

    def load(name):
        path = data_folder / "data" / f"{name}.npz"
        if not path.exists():
            pytest.skip(f"{path.name} is not there; the bibliography names its source")
        return np.load(path)

    return load


@pytest.fixture(scope="session")
def real_series(data_folder):
    """No package holds these either."""
    if not (data_folder / "data" / "tourism.csv.gz").exists():
        pytest.skip("the series are not there; the bibliography names their source")


@pytest.fixture(scope="session")
def snf2(arrays_of):
    """Log counts per million, whether each culture is a mutant, and the deleted gene."""
    stored = arrays_of("snf2")
    kept = (stored["counts"] >= 10).sum(axis=0) >= 10
    counts = stored["counts"][stored["clean"]][:, kept]
    X = np.log2((counts + 0.5) / counts.sum(axis=1, keepdims=True) * 1e6)
    return (
        X,
        stored["snf2"][stored["clean"]],
        list(stored["genes"][kept]).index("YOR290C"),
    )
