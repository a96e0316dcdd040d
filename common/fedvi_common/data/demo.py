"""Generated rows, so that the demo needs no download."""

import numpy as np
from scipy.sparse import csr_array

from fedvi_common.data.column import Column
from fedvi_common.data.shard import Shard
from fedvi_common.data.sparse_shard import SparseShard

ANSWERS = 6  # to each question


def demo_shard(rows: int = 8000, features: int = 60, seed: int = 0) -> Shard:
    """A survey: one-hot answers that follow a hidden trait, and a label that is noisily linear."""
    random = np.random.default_rng(seed)
    firsts = np.arange(0, features, ANSWERS)
    choices = np.minimum(ANSWERS, features - firsts)
    trait = random.standard_normal((rows, 1)) * random.uniform(-1, 1, len(firsts))
    leaning = 1 / (1 + np.exp(-trait - random.standard_normal((rows, len(firsts)))))
    indices = 1 + firsts + np.minimum((leaning * choices).astype(int), choices - 1)
    scores = random.standard_normal(features + 1)[indices].sum(axis=1)
    noise = 0.25 * scores.std() * random.logistic(size=rows)
    labels = np.where(scores + noise > np.quantile(scores, 0.65), 1.0, -1.0)
    starts = np.arange(rows + 1, dtype=np.int32) * len(firsts)
    entries = (np.ones(indices.size), indices.ravel().astype(np.int32), starts)
    matrix = csr_array(entries, (rows, features + 1))
    return SparseShard("demo", np.arange(1, rows + 1), Column.of_numbers(labels), matrix)
