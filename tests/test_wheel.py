import json
import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_an_installed_wheel_runs_the_demo_beside_a_users_own_modules(tmp_path, monkeypatch, installed):
    (tmp_path / "flows").mkdir()
    for file in ("tasks.py", "flows/__init__.py"):
        (tmp_path / file).write_text("raise SystemExit('the wrong module was imported')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    run = subprocess.run([installed, "demo", "--json", "rows"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert not re.search("warning|traceback|error", run.stderr, re.IGNORECASE)
    rows = json.loads((tmp_path / "rows").read_text())
    coverage = {(row["shift"], row["method"]): row["coverage"] for row in rows if row["model"] == "wide-net"}
    assert coverage["clean", "splitcp"] == pytest.approx(0.9, abs=0.04)  # three standard errors
    assert coverage["other-writers", "splitcp"] < 0.8

    def outline(text):
        return re.sub(r"[\d.!\s]+", " ", text).strip()

    (shown,) = re.findall(r"```text\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert {*map(outline, shown.splitlines())} <= {*map(outline, run.stdout.splitlines())}
