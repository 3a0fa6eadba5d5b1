"""The manual's figures that no command prints, and those that one does, against the true labels."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

DOCS = Path(__file__).parents[2] / "docs"
CERTIFY = (DOCS / "certify.md").read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table_columns(*columns):
    rows = [line.split("|")[2:-1] for line in re.findall(r"^\| `(?:auto|certified)`.*", CERTIFY, re.MULTILINE)]
    return np.array(rows, dtype=float)[:, columns]


@pytest.fixture
def true_figures(quick_eacp):
    """Coverage and mean size on the rows that were not labelled, for each row of certify.md's table."""

    def measure(clean, new, truth, count):
        def predict(*flags):
            assert quick_eacp("predict", new, "--calibration", clean, *flags, "--out=sets.csv").exit_code == 0
            return pd.read_csv("sets.csv", index_col="id")["indices"].map(json.loads)

        made = [predict()]
        quick_eacp("audit", "sets.csv", "--sample", count, "--out=sheet.csv")
        asked = pd.read_csv("sheet.csv")["id"]
        truth[asked].rename("label").to_csv("sheet.csv", index_label="id")
        made += [predict("--known=sheet.csv"), predict("--known=sheet.csv", "--confidence=0.95")]
        return np.array(
            [np.mean([(truth[row] in each, len(each)) for row, each in sets.drop(asked).items()], 0) for sets in made]
        )

    return measure


def test_what_certified_sets_cover_of_the_digits(true_figures):
    names = runpy.run_path(DOCS / "examples" / "digits.py")["NAMES"].tolist()
    truth = pd.read_csv("smeared.csv", index_col="id")["label"].map(names.index)
    assert true_figures("clean.csv", "new.csv", truth, 50) == pytest.approx(table_columns(0, 1), abs=0.011)


def test_what_they_cover_of_the_gases_until_the_sensors_age_further(true_figures, quick_eacp, shared_data):
    clean, new, later = (shared_data / f"gas/overconfident/{name}.npz" for name in ("calibration", "batch4", "batch8"))
    truth = pd.Series(np.load(new)["labels"])
    assert true_figures(clean, new, truth, 60) == pytest.approx(table_columns(2, 3), abs=0.005)

    quick_eacp("calibrate", clean, "--certify", new, "--known=sheet.csv", "--out=certified.json")
    assert "No guarantee" in quick_eacp("predict", later, "--calibration=certified.json", "--out=later.csv").stdout
    sets = zip(np.load(later)["labels"], pd.read_csv("later.csv")["indices"].map(json.loads), strict=True)
    assert f"widened sets cover {np.mean([label in each for label, each in sets]):.2f} there" in CERTIFY


def test_the_forest_has_the_same_sets_in_python_and_on_the_command_line(quick_eacp):
    page, names = (DOCS / "scikit-learn.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], names)
    assert quick_eacp("predict", "new.csv", "--calibration=calibration.json", "--out=sets.csv").exit_code == 0

    table, written = names["sets"].to_frame(), pd.read_csv("sets.csv", index_col="id")
    assert set(table) <= set(written)
    pd.testing.assert_frame_equal(
        table[["size", "p_value"]], written[["size", "p_value"]], check_names=False, atol=1e-5
    )
    hits = np.mean([label in table["classes"][row] for row, label in names["known"].items()])
    assert f"coverage is {hits:.2f}" in page
