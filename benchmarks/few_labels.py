"""Print, as Markdown, what a few labels buy: coverage and size of certified sets. docs/few-labels.md has the method."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import eacp
from eacp.conformal.few_labels.drawing import draw_rows
from eacp.conformal.quantile import conformal_threshold
from panels import Labelled, from_files

ALPHA, BUDGETS = 0.1, (20, 50, 100, 200)
PARTS = {"natural": (BUDGETS, 60), "logits": ((50,), 20), "unused": (BUDGETS, 60)}
MOST_ROWS, FEWEST_OTHER_ROWS, FEWEST_CALIBRATION_ROWS = 600, 50, 19


class Shift(NamedTuple):
    panel: str
    name: str
    calibration: Labelled
    test: Labelled


def saved(panel: str, *folders: Path) -> Iterator[Shift]:
    for folder in folders:
        files = from_files(folder)
        for name in sorted(files.keys() - {"calibration", "clean"}):
            yield Shift(panel, f"{folder.name}/{name}", files["calibration"], files[name])


def text(panel: str, source: Path, target: Path) -> Shift:
    """A logistic regression on tf-idf, trained on 60% of the source and calibrated on the rest."""
    old, new = (
        pd.read_csv(file, header=0, names=["text", "label"], keep_default_na=False) for file in (source, target)
    )
    training = old.groupby("label").sample(frac=0.6, random_state=0)
    model = make_pipeline(TfidfVectorizer(sublinear_tf=True), LogisticRegression(C=10, max_iter=1000))
    model.fit(training.text, training.label)

    def run(rows: pd.DataFrame) -> Labelled:
        rows = rows[rows.label.isin(model.classes_)]
        return Labelled(model.predict_log_proba(rows.text), np.searchsorted(model.classes_, rows.label))

    return Shift(panel, target.stem, run(old.drop(training.index)), run(new))


def restricted(folder: Path, count: int) -> Iterator[Shift]:
    """Only the rows and columns of a shift's commonest classes, where those rows are enough to calibrate on."""
    for shift in saved(f"ResNet-50, {count} classes", folder):
        kept = np.sort(np.argsort(-np.bincount(shift.test.labels), kind="stable")[:count])
        calibration, test = (
            Labelled(logits[np.isin(labels, kept)][:, kept], np.searchsorted(kept, labels[np.isin(labels, kept)]))
            for logits, labels in (shift.calibration, shift.test)
        )
        if len(calibration.labels) >= FEWEST_CALIBRATION_ROWS and len(np.unique(test.labels)) == count:
            yield shift._replace(calibration=calibration, test=test)


def gather(data: Path, part: str) -> Iterator[Shift]:
    if part == "natural":
        yield from saved("natural", *sorted((data / "natural").iterdir()))
        yield from saved("overconfident", data / "gas" / "overconfident")
    elif part == "logits":
        yield from saved("ImageNet", *sorted((data / "logits").iterdir()))
    else:
        yield text("reviews", data / "text" / "reviews-dvd.csv", data / "text" / "reviews-kitchen.csv")
        yield text("intents", data / "text" / "intents-written.csv", data / "text" / "intents-users.csv")
        for count in (5, 20, 100):
            yield from restricted(data / "logits" / "resnet50", count)


def measure(shift: Shift, budgets: tuple[int, ...], draws: int) -> Iterator[dict[str, object]]:
    kept = np.sort(np.random.default_rng(0).permutation(len(shift.test.labels))[:MOST_ROWS])
    logits, labels = shift.test.logits[kept].astype(np.float64), shift.test.labels[kept]
    calibration, probabilities = eacp.calibrate(*shift.calibration, ALPHA), softmax(logits, axis=1)
    own = probabilities[np.arange(len(labels)), labels]
    oracle = calibration.predict(logits, "oracle", labels=labels).mean_size
    for budget in (budget for budget in budgets if budget + FEWEST_OTHER_ROWS <= len(labels)):
        for seed in range(draws):
            rows = draw_rows(len(labels), budget, seed)
            sets = calibration.predict(logits, "certified", known=dict(zip(rows, labels[rows], strict=True)))
            threshold = conformal_threshold(own[rows], ALPHA)
            yield {
                "panel": shift.panel,
                "labels": budget,
                "shift": shift.name,
                "coverage": sets.coverage(labels),
                "size": sets.mean_size / oracle,
                "plain_coverage": np.delete(own >= threshold, rows).mean(),
                "plain_size": np.delete((probabilities >= threshold).sum(axis=1), rows).mean() / oracle,
            }


def show(draws: pd.DataFrame) -> None:
    print("| Panel | Labels | Shifts | Coverage | Draws under 0.8 | Size | Plain: coverage | size | Worst over plain |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|---|")
    for panel, of_panel in draws.groupby("panel", sort=False):
        for budget, rows in of_panel.groupby("labels"):
            shifts = rows.groupby("shift").mean(numeric_only=True)
            size, plain = (np.exp(np.log(shifts[name]).mean()) for name in ("size", "plain_size"))
            ratios = shifts["size"] / shifts.plain_size
            print(
                f"| {panel} | {budget} | {len(shifts)} | {rows.coverage.mean():.3f} "
                f"| {(rows.coverage < 0.8).mean():.1%} | {size:.2f}× | {rows.plain_coverage.mean():.3f} | {plain:.2f}× "
                f"| {ratios.max():.2f}×{f', {ratios.idxmax()}' * (len(shifts) > 1)} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the reference natural/, gas/, logits/ and text/")
    parser.add_argument("--only", choices=PARTS, help="one part; unused is what played no part in the rule's design")
    parser.add_argument("--draws", type=int, help="of the labelled rows; by default 60, and 20 for the slow logits")
    arguments = parser.parse_args()
    if missing := [name for name in ("natural", "gas", "logits", "text") if not (arguments.data / name).is_dir()]:
        parser.error(f"{arguments.data} has no folder {missing[0]}/")
    rows = [
        row
        for part, (budgets, draws) in PARTS.items()
        if arguments.only in (None, part)
        for shift in gather(arguments.data, part)
        for row in measure(shift, budgets, arguments.draws or draws)
    ]
    show(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
