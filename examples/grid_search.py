"""Tune k, gamma and alpha inside a Pipeline. Needs pandas."""

from tempfile import TemporaryDirectory

from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skfwer import PostHocBound, SelectFDP, SelectKFWER

X, y = load_breast_cancer(return_X_y=True, as_frame=True)
model = Pipeline(
    [
        ("select", "passthrough"),
        ("scale", StandardScaler()),
        ("model", LogisticRegression()),
    ]
)

with TemporaryDirectory() as cache:
    # min_features keeps a strict setting from leaving the model with no columns, and
    # memory scores each fold once for the whole grid.
    shared = {"min_features": 1, "memory": cache}
    alphas = {"select__alpha": [1e-6, 0.05, 0.5]}
    grid = [
        {"select": [SelectKFWER(**shared)], "select__k": [1, 10], **alphas},
        {"select": [SelectFDP(**shared)], "select__gamma": [0.05, 0.5], **alphas},
    ]
    search = GridSearchCV(model, grid, cv=3).fit(X, y)

winner = search.best_estimator_["select"]
print(winner.set_params(memory=None), f"accuracy {search.best_score_:.3f}")
print(winner.summary().head().to_string())

# Settings chosen from the data void the winner's own guarantee. This bound survives.
n_false = PostHocBound().fit(X, y).max_false_positives(winner)
print(f"At most {n_false} of the {winner.get_support().sum()} are false positives.")
