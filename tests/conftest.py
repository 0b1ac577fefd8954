import os
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from skfwer import SelectFDP, SelectKFWER

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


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
        pytest.skip("SKFWER_DATA does not name the folder with the Golub data")
    return Path(os.environ["SKFWER_DATA"])


@pytest.fixture(scope="session")
def golub(data_folder):
    table = pd.read_csv(data_folder / "data" / "golub.csv")
    return table.drop(columns="class"), table["class"]


@pytest.fixture(scope="session")
def golub_in_r(data_folder):
    return pd.read_csv(data_folder / "reference" / "golub.csv")
