"""Pick the words that mark a topic. The matrix stays sparse throughout."""

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline

from skfwer import SelectFDP

rng = np.random.default_rng(0)
topical = {"sport": ["goal", "league", "referee"], "food": ["oven", "garlic", "simmer"]}
topics = rng.choice(list(topical), size=2000, p=[0.1, 0.9])
documents = [
    " ".join([rng.choice(topical[topic]), *(f"w{n}" for n in rng.zipf(1.3, 40))])
    for topic in topics
]

# Most words are rare, which misleads the F test. The selector notices, and corrects it.
pipeline = make_pipeline(CountVectorizer(), SelectFDP())
pipeline.fit(documents, topics)
print(f"Of {pipeline[-1].n_features_in_:,} words:", *pipeline.get_feature_names_out())
print(pipeline[-1].guarantee_)
