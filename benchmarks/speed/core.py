"""Calibrate on 50,000 × 1,000 logits and make sets for as many, against MAPIE and TorchCP. Then one row."""

import sys
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from unittest.mock import MagicMock

import numpy as np

from measuring import HERE, alternate, run, scratch, self_timed, show

ROWS, ALPHA = 50_000, 0.1
Sets = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def with_eacp(score: str) -> Sets:
    import scipy.optimize  # noqa: F401  (imports are not timed for the others either)

    import eacp

    rule = {"lac": "splitcp", "aps": "aps"}[score]
    return lambda logits, labels, test: eacp.calibrate(logits, labels, ALPHA).predict(test, rule).mask


def with_mapie(score: str) -> Sets:
    from mapie.classification import SplitConformalClassifier
    from scipy.special import softmax
    from sklearn.base import BaseEstimator, ClassifierMixin

    class Softmax(ClassifierMixin, BaseEstimator):
        def fit(self) -> "Softmax":
            self.classes_ = np.arange(1000)
            return self

        def predict_proba(self, logits: np.ndarray) -> np.ndarray:
            return softmax(logits, axis=1)

        def predict(self, logits: np.ndarray) -> np.ndarray:
            return logits.argmax(axis=1)

    def make_sets(logits: np.ndarray, labels: np.ndarray, test: np.ndarray) -> np.ndarray:
        predictor = SplitConformalClassifier(Softmax().fit(), 1 - ALPHA, score, random_state=0)
        predictor.conformalize(logits, labels)
        return predictor.predict_set(test, {"include_last_label": "randomized"})[1][..., 0]

    return make_sets


def import_torchcp() -> tuple[ModuleType, ModuleType]:
    """Its predictors and its scores."""
    # torchsort does not build without a GPU toolkit. Only a training loss uses it, and only the graph part the other.
    for name in ("torchsort", "torchcp.graph", "torchcp.llm"):
        sys.modules[name] = MagicMock()
    from torchcp.classification import predictor, score

    return predictor, score


def with_torchcp(score: str) -> Sets:
    import torch

    predictors, scores = import_torchcp()

    def make_sets(logits: np.ndarray, labels: np.ndarray, test: np.ndarray) -> np.ndarray:
        predictor = predictors.SplitPredictor(
            scores.LAC() if score == "lac" else scores.APS(), alpha=ALPHA, device="cpu"
        )
        predictor.calculate_threshold(torch.from_numpy(logits), torch.from_numpy(labels))
        return predictor.predict_with_logits(torch.from_numpy(test)).numpy()

    return make_sets


LIBRARIES = {"eacp": with_eacp, "MAPIE": with_mapie, "TorchCP": with_torchcp}


def time_library(library: str, score: str, folder: str) -> None:
    make_sets = LIBRARIES[library](score)
    calibration, test = (dict(np.load(Path(folder, f"{seed}.npz"))) for seed in (0, 1))
    start = time.perf_counter()
    sets = make_sets(calibration["logits"], calibration["labels"], test["logits"])
    seconds = time.perf_counter() - start
    np.save(Path(folder, library), np.packbits(sets, axis=1))
    print(f"{sets[range(ROWS), test['labels']].mean():.4f} {sets.sum() / ROWS:.2f} {seconds}")


def time_one_row(folder: Path) -> None:
    from scipy.special import softmax

    import eacp

    given = np.load(folder / "0.npz")
    calibration, row = eacp.calibrate(given["logits"], given["labels"], ALPHA), given["logits"][:1].copy()
    threshold = calibration.threshold

    def bare() -> np.ndarray:
        exponentials = np.exp(row - row.max(axis=1, keepdims=True))
        return exponentials / exponentials.sum(axis=1, keepdims=True) >= threshold

    calls = (lambda: calibration.predict(row, "splitcp").mask, lambda: softmax(row, axis=1) >= threshold, bare)
    ours, scipy, numpy = np.median([[timeit.timeit(call, number=1000) for call in calls] for _ in range(9)], axis=0)
    print(f"One row takes {1000 * ours:.0f} µs: {ours / scipy:.1f} times SciPy's softmax and a comparison,", end=" ")
    print(f"and {ours / numpy:.1f} times the same in bare NumPy.")


def main() -> None:
    print(__doc__)
    rows = []
    with scratch() as folder:
        for seed in (0, 1):
            run(HERE / "synthetic.py", folder / f"{seed}.npz", ROWS, seed)
        for score in ("lac", "aps"):
            costs = alternate({name: partial(self_timed, __file__, name, score, folder) for name in LIBRARIES})
            for name, cost in costs.items():
                apart = np.bitwise_count(np.load(folder / f"{name}.npy") ^ np.load(folder / "eacp.npy")).sum(axis=1)
                agreement = [f"{(apart <= most).mean():.2%}" for most in (0, 1)]
                figures = [
                    f"{cost.seconds:.2f}",
                    f"{cost.seconds / costs['eacp'].seconds:.2f}",
                    f"{cost.megabytes:.0f}",
                ]
                rows.append([f"{score.upper()}, {name}", *figures, *cost.output.split()[:2], *agreement])
        header = ["", "seconds", "over eacp's", "peak MB", "coverage", "size", "sets as eacp's", "within a class"]
        show(header, *rows)
        print("The logits themselves take 400 MB.")
        time_one_row(folder)


if __name__ == "__main__":
    time_library(*sys.argv[1:]) if sys.argv[1:] else main()
