"""Tune a selector inside a Pipeline. Needs pandas."""

from tempfile import TemporaryDirectory

from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skfwer import PostHocBound, SelectFDP

X, y = load_breast_cancer(return_X_y=True, as_frame=True)
grid = {"select__gamma": [0.05, 0.2], "select__alpha": [1e-12, 1e-6, 0.05]}

with TemporaryDirectory() as cache:
    steps = [
        # min_features keeps a strict setting from leaving the model with no columns.
        ("select", SelectFDP(min_features=1, memory=cache)),
        ("scale", StandardScaler()),
        ("model", LogisticRegression()),
    ]
    search = GridSearchCV(Pipeline(steps), grid, cv=3).fit(X, y)

winner = search.best_estimator_["select"]
print(search.best_params_, f"accuracy {search.best_score_:.3f}")
print(winner.summary().head().to_string())

# Settings chosen from the data void the winner's own guarantee. This one survives.
useless = PostHocBound().fit(X, y).max_false_positives(winner)
print(f"At most {useless} of the {winner.get_support().sum()} features are null.")
