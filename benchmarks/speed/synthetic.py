"""Logits whose labels are drawn from their own softmax. As a script, it takes a file, the rows and a seed."""

import sys

import numpy as np


def draw(rows: int, seed: int, spread: float = 5) -> tuple[np.ndarray, np.ndarray]:
    """At a spread of 5, about half of the rows have their label on top."""
    rng = np.random.default_rng(seed)
    logits = rng.standard_normal((rows, 1000), np.float32) * np.float32(spread)
    parts = np.array_split(logits, 1 + rows // 1024)
    return logits, np.concatenate([(part + rng.gumbel(size=part.shape)).argmax(axis=1) for part in parts])


if __name__ == "__main__":
    logits, labels = draw(*map(int, sys.argv[2:]))
    np.savez(sys.argv[1], logits=logits, labels=labels)
