"""Select among numbers, text and categories together. Needs pandas."""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skfwer import SelectKFWER
from skfwer.scores import f_regression

rng = np.random.default_rng(0)
houses = pd.DataFrame(
    {
        "id": [f"house {n}" for n in range(500)],
        "area": rng.lognormal(4.5, 0.4, 500),
        "age": rng.integers(100, size=500),
        "district": rng.choice(["harbour", "hill", "centre", None], 500),
        "door": pd.Categorical(rng.choice(["red", "green", "blue"], 500)),
    }
)
price = 3 * houses["area"] - houses["age"] + 150 * (houses["district"] == "hill")
price += rng.normal(0, 40, 500)

# Select first and encode after: a column is then one test, and not one for each level.
select = SelectKFWER(f_regression).set_output(transform="pandas")
encode = make_column_transformer(
    (OneHotEncoder(), make_column_selector(dtype_exclude="number")),
    remainder="passthrough",
)
make_pipeline(select, encode, LinearRegression()).fit(houses, price)
print("Selected:", *select.get_feature_names_out())
print(select.summary(effects=True)[["name", "adjusted_pvalue", "effect"]])
