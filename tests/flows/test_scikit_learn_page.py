import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

PAGE = Path(__file__).parents[2] / "docs" / "scikit-learn.md"


@pytest.mark.slow
def test_the_page_runs_from_calibration_through_an_alert_to_an_audit(workplace, quick_eacp, shared_prefect):
    page, names = PAGE.read_text(), {}
    for code in re.findall(r"```py(?:thon)?\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    monitor, predict, draw, audit, certify = (
        shlex.split(line) for line in re.findall(r"^eacp ((?:mo|pr|au).*)", page, re.M)
    )
    alert = quick_eacp(*monitor)
    assert "ALERT" in alert.stdout, alert.output
    assert [quick_eacp(*command).exit_code for command in (predict, draw)] == [0, 0]

    table, written = names["predictor"].predict(names["X_new"]).to_frame(), pd.read_csv("sets.csv", index_col="id")
    assert set(table) <= set(written)
    pd.testing.assert_frame_equal(
        table[["size", "p_value"]], written[["size", "p_value"]], check_names=False, atol=1e-5
    )

    sheet, truth = pd.read_csv("to-label.csv"), names["y"]
    sheet.assign(label=truth[sheet["id"]].to_numpy()).to_csv("to-label.csv", index=False)
    hits = sum(truth[row] in table["classes"][row] for row in sheet["id"])
    audited, certified = quick_eacp(*audit), quick_eacp(*certify)
    assert f"coverage is {hits / 50:.2f}" in audited.stdout, audited.output
    assert "Guarantee" in certified.stdout, certified.output
