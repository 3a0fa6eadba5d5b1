"""Print, as Markdown, what thresholds by class and triage achieve. docs/decisions.md has the method."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax

import eacp
from eacp.conformal.few_labels.drawing import draw_rows
from eacp.conformal.quantile import order_statistic
from few_labels import ALPHA, FEWEST_OTHER_ROWS, MOST_ROWS, Shift, gather

DRAWS, CLASS_LABELS, MOST_CLASSES, TRIAGE_LABELS, MAX_ERROR, FEWEST_CLASS_ROWS = 60, 200, 7, 150, 0.1, 10
Row = dict[str, object]


def cut(shift: Shift) -> tuple[eacp.Calibration, np.ndarray, np.ndarray]:
    kept = np.sort(np.random.default_rng(0).permutation(len(shift.test.labels))[:MOST_ROWS])
    return eacp.calibrate(*shift.calibration, ALPHA), shift.test.logits[kept].astype(float), shift.test.labels[kept]


def by_class(mask: np.ndarray, labels: np.ndarray) -> pd.Series:
    return pd.Series(mask[np.arange(len(labels)), labels]).groupby(labels).mean()


def certified(shift: Shift) -> Iterator[Row]:
    calibration, logits, labels = cut(shift)
    if logits.shape[1] > MOST_CLASSES or len(labels) < CLASS_LABELS + FEWEST_OTHER_ROWS:
        return
    probabilities, coverages, sizes = softmax(logits, axis=1), [], []
    for seed in range(DRAWS):
        rows = draw_rows(len(labels), CLASS_LABELS, seed)
        known, others = dict(zip(rows, labels[rows], strict=True)), np.delete(np.arange(len(labels)), rows)
        mask = calibration.predict(logits, "certified", known=known, by_class=True).mask[others]
        plain = [
            order_statistic(column[rows][labels[rows] == each], ALPHA) for each, column in enumerate(probabilities.T)
        ]
        coverages.append(by_class(mask, labels[others]))
        sizes.append([mask.mean(), (probabilities[others] >= plain).mean()])
    share, plain_share = np.mean(sizes, axis=0)
    yield {"worst class": pd.DataFrame(coverages).mean().min(), "share of classes": share, "plain": plain_share}


def auto(shift: Shift) -> Iterator[Row]:
    calibration, (logits, labels) = eacp.calibrate(*shift.calibration, ALPHA), shift.test
    if not len(common := np.flatnonzero(np.bincount(labels) >= FEWEST_CLASS_ROWS)):
        return
    plain, divided = (calibration.predict(logits, "auto", by_class=each).mask for each in (False, True))
    probabilities = softmax(logits.astype(float), axis=1)
    as_large = probabilities >= np.sort(probabilities, axis=None)[-divided.sum()]
    masks = {"auto": plain, "by class": divided, "one threshold, as large": as_large}
    worst = {name: by_class(mask, labels)[common].min() for name, mask in masks.items()}
    yield worst | {"size over auto's": divided.sum() / plain.sum()}


def triage(shift: Shift) -> Iterator[Row]:
    calibration, logits, labels = cut(shift)
    if len(labels) <= TRIAGE_LABELS:
        return
    draws = []
    for seed in range(DRAWS):
        rows = draw_rows(len(labels), TRIAGE_LABELS, seed)
        decisions = calibration.triage(logits, MAX_ERROR, known=dict(zip(rows, labels[rows], strict=True)))
        is_wrong = np.delete(decisions.prediction != labels, rows)[np.delete(decisions.accepted, rows)]
        draws.append([decisions.accepted_share, is_wrong.sum() > MAX_ERROR * len(is_wrong) + 1e-9])
    (accepted, broken), blind = np.mean(draws, axis=0), calibration.triage(logits, MAX_ERROR)
    error = (blind.prediction != labels)[blind.accepted].sum() / max(blind.accepted.sum(), 1)
    yield {"accepted": accepted, "broken": broken, "without labels": blind.accepted_share, "its error": error}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the reference natural/, gas/, text/ and logits/")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", eacp.EacpWarning)
    shifts = [*gather(data, "natural"), *gather(data, "unused")]
    for measure in (certified, auto, triage):
        table = pd.DataFrame({"panel": shift.panel} | row for shift in shifts for row in measure(shift))
        panels = table.groupby("panel", sort=False)
        extreme = {"worst class": "min", "broken": "max", "its error": "max"}
        summary = panels.agg({name: extreme.get(name, "mean") for name in table.columns[1:]})
        print(f"\n## {measure.__name__}\n\n| Panel | shifts | {' | '.join(summary.columns)} |")
        print("|---|--:|" + "--:|" * len(summary.columns))
        for panel, figures in summary.iterrows():
            print(f"| {panel} | {panels.size()[panel]} | {' | '.join(f'{each:.3f}' for each in figures)} |", flush=True)


if __name__ == "__main__":
    main()
