"""Outputs for four classes, names to give them, and their sets from the definition."""

import numpy as np
from scipy.special import softmax

ANIMALS = ["cat", "dog", "fox", "owl"]
NAMINGS = [
    ANIMALS,
    [1, 2, 3, 4],
    [0, 1, 2, 3],
    [3, 0, 2, 1],
    [8, -1, 5, 30],
    ["1", "10", "2", "20"],
    ["Class_1", "Class_2", "Class_3", "Class_4"],
    ["sea snake", "Äpfel, rot", "猫", "a-b"],
    ["time", "weight", "score", "size"],
]


def draw(seed, n=200, n_classes=4, lift=2.5):
    rng = np.random.default_rng(seed)
    labels = rng.integers(n_classes, size=n)
    return rng.normal(size=(n, n_classes)) + lift * np.eye(n_classes)[labels], labels


def split_sets(logits, labels, new):
    """Split conformal prediction at alpha = 0.1."""
    true = softmax(logits, axis=1)[np.arange(len(labels)), labels]
    return softmax(new, axis=1) >= np.sort(true)[(len(labels) + 1) // 10 - 1] * (1 - 1e-12)
