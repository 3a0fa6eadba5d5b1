"""Print, as Markdown, how well p-values and empty sets find a chatbot's rows of no class. See docs/your-data.md."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

import eacp

NONE, LEVELS, SPLITS, BUDGET = "NO_NODES_DETECTED", (0.05, 0.1), 10, 100


def measure(written: pd.DataFrame, users: pd.DataFrame, seed: int) -> dict[str, float]:
    """With a logistic regression on tf-idf, trained on 60% of the written sentences and calibrated on the rest."""
    training = written.groupby("label").sample(frac=0.6, random_state=seed)
    model = make_pipeline(TfidfVectorizer(sublinear_tf=True), LogisticRegression(C=10, max_iter=1000))
    model.fit(training.text, training.label)
    held_out, new = written.drop(training.index), model.predict_proba(users.text)
    reading = {"probabilities": True, "classes": model.classes_, "none_labels": [NONE]}
    calibration = eacp.calibrate(model.predict_proba(held_out.text), held_out.label, **reading)

    sets = {rule: calibration.predict(new, rule) for rule in ("splitcp", "auto")}
    known = {row: users.label[row] for row in sets["auto"].sample(BUDGET, seed)}
    sets["certified"] = calibration.predict(new, "certified", known=known)
    p_values, is_none = sets["auto"].p_values, (users.label == NONE).to_numpy()
    figures = {"AUROC of the p-value": roc_auc_score(is_none, -p_values)}
    for level in LEVELS:
        figures[f"p ≤ {level}, of the rows of no class"] = np.mean(p_values[is_none] <= level)
        figures[f"p ≤ {level}, of the others"] = np.mean(p_values[~is_none] <= level)
    for rule, each in sets.items():
        count = each.count_none(users.label)
        figures[f"{rule}: coverage"] = each.coverage(users.label)
        figures[f"{rule}: empty sets, of the rows of no class"] = count.empty / count.rows
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The reference data, with its folder text/.")
    folder = parser.parse_args().data / "text"
    written, users = (
        pd.read_csv(folder / f"intents-{name}.csv", header=0, names=["text", "label"], keep_default_na=False)
        for name in ("written", "users")
    )
    print(f"| Over {SPLITS} splits | Mean | Range |\n|---|--:|--:|")
    for name, values in pd.DataFrame([measure(written, users, seed) for seed in range(SPLITS)]).items():
        print(f"| {name} | {values.mean():.2f} | {values.min():.2f} to {values.max():.2f} |")


if __name__ == "__main__":
    main()
