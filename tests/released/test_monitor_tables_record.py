"""monitor-tables-1 is a record of LOG, which was called out.csv, for a folder named /inbox."""

import shutil
from pathlib import Path

from eacp.data.progress import no_progress
from eacp.monitor.inbox import open_inbox
from eacp.monitor.settings import MonitorSettings
from eacp.monitor.steps import ledger_for, take_step
from eacp.predict.cached_prediction import calibrate_model

CLEAN = "cat,dog,label\n" + "0.75,0.25,cat\n0.25,0.75,dog\n" * 10
LOG = "cat,dog,label\n0.87654,0.12346,cat\n0.12345,0.87655,cat\n0.98765,0.01235,\n"


def watch(folder):
    (folder / "clean.csv").write_text(CLEAN)
    settings = MonitorSettings(folder="/inbox", calibration=str(folder / "clean.csv"), method="splitcp")
    calibrated = calibrate_model(settings, [], no_progress)
    ledger = ledger_for(settings, calibrated)
    inbox = open_inbox(settings.model_copy(update={"folder": str(folder)}), calibrated, ledger)
    for data, rows in inbox.look().steps:
        take_step(calibrated, ledger, data, no_progress, rows)
    return ledger, inbox


def test_a_monitor_of_tables_knows_its_rows_again(tmp_path, home):
    shutil.copytree(Path(__file__).parent / "monitor-tables-1", home / "monitors")
    (tmp_path / "inbox").mkdir()
    (tmp_path / "inbox" / "moved.csv").write_text(LOG + "0.87654,0.12346,\n")
    ledger, inbox = watch(tmp_path / "inbox")
    assert ([step.metrics["n"] for step in ledger.steps()], inbox.labels().tallies) == ([3, 1], {0: (2, 1, 1)})
    assert inbox.to_audit([0])[1] == 4
