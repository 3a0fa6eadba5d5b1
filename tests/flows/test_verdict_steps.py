"""A run leaves calibration rows out, and its next step can be pasted."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.usefixtures("shared_prefect", "tables")


@pytest.fixture
def tables(workplace):
    """The first 200 rows of mixed.csv are those that end clean.csv."""
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(1500, 4)) * 2
    truth = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    table = pd.DataFrame(logits).add_prefix("logit_").assign(answer=truth, id=[f"r{row}" for row in range(1500)])
    for name, rows in {"clean": table[:600], "mixed": table[400:], "my new": table[600:]}.items():
        rows.to_csv(f"{name}.csv", index=False)
    return table.set_index("id")


def commands_in(run):
    return [shlex.split(line)[1:] for line in run.stdout.splitlines() if line.startswith(("  eacp pr", "  eacp au"))]


def test_calibration_rows_are_in_no_figure(quick_eacp):
    flags = ["--calibration=clean.csv", "--shift=mixed.csv", "--shift=my new.csv", "--label-column=answer"]
    run = quick_eacp("run", *flags, "--method=splitcp", "--json=out.json")
    mixed, new = json.loads(Path("out.json").read_text())
    assert mixed == new | {"shift": "mixed.csv", "n_overlap": 200}
    assert "200 in mixed.csv. They were left out." in " ".join(run.stdout.split())
    assert "900 rows, with labels; 200 more are calibration data" in quick_eacp("run", *flags, "--dry-run").stdout

    assert quick_eacp("calibrate", "clean.csv", "--label-column=answer", "--out=saved.json").exit_code == 0
    run = quick_eacp("run", "--calibration=saved.json", *flags[1:], "--method=splitcp", "--json=saved-out.json")
    assert "mixed.csv holds rows that the saved calibration was made from" in " ".join(run.stderr.split())
    assert [row["shift"] for row in json.loads(Path("saved-out.json").read_text())] == ["my new.csv"]


def test_the_next_step_makes_the_sets_that_were_measured(quick_eacp):
    flags = "--calibration clean.csv --label-column answer --method raps --alpha 0.2 --non-empty --set raps.k_reg=1"
    run = quick_eacp("run", *flags.split(), "--shift=my new.csv", "--set=randomise=false", "--json=out.json")
    (command,), (row,) = commands_in(run), json.loads(Path("out.json").read_text())
    assert "by raps, aiming at 0.8" in quick_eacp(*command).stdout
    assert pd.read_csv("sets.csv")["size"].mean() == pytest.approx(row["mean_size"])


def test_with_too_few_rows_the_next_steps_lead_to_a_guarantee(quick_eacp, tables):
    run = quick_eacp("run", "--calibration=clean.csv", "--shift=my new.csv", "--label-column=answer", "--limit=20")
    assert "Too few rows to tell" in run.stdout
    *first, last = commands_in(run)
    assert [quick_eacp(*command).exit_code for command in first] == [0, 0]
    sheet = pd.read_csv("to-label.csv")
    sheet.assign(label=tables.answer[sheet.id].to_numpy()).to_csv("to-label.csv", index=False)
    assert "Guarantee" in (done := quick_eacp(*last)).stdout, done.stderr
