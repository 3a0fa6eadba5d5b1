"""The sets of topk and saps against TorchCP's, on a ResNet-18's logits for clean and shifted photos."""

import os
from pathlib import Path

import numpy as np
import torch
from core import import_torchcp

import eacp

ALPHA, SEEDS = 0.1, 20


def main() -> None:
    folder = Path(os.environ["EACP_SHARED"], "data", "logits", "resnet18")
    rng = np.random.default_rng(0)

    def load(name: str) -> tuple[np.ndarray, np.ndarray]:
        # The logits are rounded, and TorchCP breaks ties in no fixed order.
        saved = np.load(folder / f"{name}.npz")
        return saved["logits"] + rng.uniform(0, 1e-3, saved["logits"].shape), saved["labels"].astype(np.int64)

    predictors, scores = import_torchcp()
    logits, labels = load("calibration")
    calibration = eacp.calibrate(logits, labels, ALPHA)

    def theirs(score: object, test: np.ndarray, seed: int = 0) -> np.ndarray:
        torch.manual_seed(seed)
        predictor = predictors.SplitPredictor(score, alpha=ALPHA, device="cpu")
        predictor.calculate_threshold(torch.from_numpy(logits), torch.from_numpy(labels))
        return predictor.predict_with_logits(torch.from_numpy(test)).numpy().astype(bool)

    for name in ("clean", "caltech"):
        test, truth = load(name)
        same = (calibration.predict(test, "topk").mask == theirs(scores.TOPK(randomized=False), test)).all(axis=1)
        print(f"{name}: topk gives the same set in {same.sum()} of {len(same)} rows")
        for library, sets in (
            ("eacp", [calibration.predict(test, "saps", seed=seed).mask for seed in range(SEEDS)]),
            ("TorchCP", [theirs(scores.SAPS(weight=0.2), test, seed) for seed in range(SEEDS)]),
        ):
            coverage = np.mean([mask[np.arange(len(truth)), truth].mean() for mask in sets])
            print(
                f"  saps in {library}, over {SEEDS} seeds: coverage {coverage:.3f}, size {np.mean(np.sum(sets, 2)):.2f}"
            )


if __name__ == "__main__":
    main()
