"""monitor-1 is a record of test_formats' pictures, with its network and calibration, for a folder named /inbox."""

import runpy
import shutil
from pathlib import Path

from eacp.data.progress import no_progress
from eacp.monitor import arrivals
from eacp.monitor.labelling import count_labels
from eacp.monitor.settings import MonitorSettings
from eacp.monitor.steps import ESTIMATE, divide, ledger_for, take_step
from eacp.predict.cached_prediction import calibrate_model

HERE = Path(__file__).parent


def test_a_monitor_finds_its_record_and_goes_on(tmp_path, home, monkeypatch):
    monkeypatch.setattr(arrivals, "SETTLING_NANOSECONDS", 0)
    logits = runpy.run_path(str(HERE / "test_formats.py"))["write_inputs"](tmp_path)
    shutil.copytree(HERE / "monitor-1", home / "monitors")
    model, calibration = f"demo:narrow@{tmp_path / 'net.safetensors'}", str(HERE / "format-1" / "calibration.json")
    settings = MonitorSettings(folder="/inbox", model=model, calibration=calibration, precision="fp32")
    calibrated = calibrate_model(settings, [], no_progress)
    ledger, folder = ledger_for(settings, calibrated), tmp_path / "pictures"
    assert ([step.metrics["n"] for step in ledger.steps()], ledger.unjudged(ledger.steps())) == ([19], [])

    (folder / "labels.csv").write_text(f"file,label\n00.ppm,{int(logits[0].argmax())}\n")
    moved = settings.model_copy(update={"folder": str(folder)})
    assert count_labels(moved, ledger, calibrated.model.classes()).tallies == {0: (1, 1, 1)}

    shutil.copy(folder / "01.ppm", folder / "new.ppm")
    found = arrivals.find_arrivals("inbox", folder, ledger)
    (step,) = (take_step(calibrated, ledger, part, no_progress) for part in divide(found.present.take(found.new), 9))
    # An estimate needs 20 images, so 19 came from the stored window.
    assert (step.number, step.metrics["n"], ESTIMATE in step.metrics) == (1, 1, True)
