"""The estimators, which run the analysis and store its results."""
