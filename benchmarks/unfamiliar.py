"""Print how often the sign for unfamiliar outputs fires on windows of 256 rows, without shift and with it."""

import argparse
from pathlib import Path

import numpy as np
from scipy.special import softmax

import eacp
from eacp.conformal.arrays import Floats, Ints

WINDOW, CALIBRATIONS, WINDOWS, TREES = 256, 40, 5, 10
SIZES = (20, 100, 500)


def read(file: Path) -> tuple[Floats, Ints]:
    saved = np.load(file)
    return softmax(saved["logits"].astype(np.float64), axis=1), saved["labels"]


def calibrate(probabilities: Floats, labels: Ints) -> eacp.Calibration:
    return eacp.calibrate(probabilities, labels, probabilities=True, allow_chance=True)


def count_alarms(probabilities: Floats, labels: Ints, size: int, rng: np.random.Generator, *, skewed: bool) -> int:
    """Rows are drawn with replacement only where there are too few."""
    alarms, n_rows, are_few = 0, len(labels), len(labels) < size + WINDOW
    for _ in range(CALIBRATIONS):
        before = rng.choice(n_rows, size, replace=are_few)
        others = np.arange(n_rows) if are_few else np.setdiff1d(np.arange(n_rows), before)
        calibration = calibrate(probabilities[before], labels[before])
        for _ in range(WINDOWS):
            chances = rng.exponential(size=labels.max() + 1)[labels[others]] if skewed else np.ones(len(others))
            window = rng.choice(others, WINDOW, replace=are_few or skewed, p=chances / chances.sum())
            alarms += bool(calibration.is_unfamiliar(probabilities[window]))
    return alarms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the reference data")
    data, rng = parser.parse_args().data, np.random.default_rng(0)
    if not (files := sorted(data.glob("*/*/calibration.npz"))):
        parser.error(f"{data} has no */*/calibration.npz")

    for file in files:
        probabilities, labels = read(file)
        votes = rng.multinomial(TREES, probabilities) / TREES
        print(f"{file.parent.relative_to(data)}, {probabilities.shape[1]} classes")
        print(f"  alarms in {CALIBRATIONS * WINDOWS} windows, after calibrating on {SIZES} rows:")
        for name, values, skewed in (
            ("no shift", probabilities, False),
            ("no shift, as a forest's votes", votes, False),
            ("uneven classes", probabilities, True),
        ):
            print(f"    {name}: {[count_alarms(values, labels, size, rng, skewed=skewed) for size in SIZES]}")
        calibration = calibrate(probabilities, labels)
        for shift in sorted(set(file.parent.glob("*.npz")) - {file}):
            new, truth = read(shift)
            sets = calibration.predict(new, rule="splitcp")
            fires = calibration.is_unfamiliar(rng.permutation(new)[:WINDOW])
            print(
                f"  {shift.stem}: splitcp covers {sets.coverage(truth):.2f}, estimated {sets.estimated_coverage:.2f}"
                + ", unfamiliar" * bool(fires)
            )


if __name__ == "__main__":
    main()
