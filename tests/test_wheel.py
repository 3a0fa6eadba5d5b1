import json
import py_compile
import re
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

import eacp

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

    *story, _, report = run.stdout.splitlines()
    shown = re.findall(r"```text\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert outline("\n".join(story)) in map(outline, shown)
    assert (len((run.stderr + run.stdout).splitlines()) < 24, max(map(len, story)) <= 80) == (True, True)
    assert "What to do next" in Path(report).read_text(encoding="utf-8")
    shifted = [row["coverage"] for row in rows if row["method"] == "auto" and row["shift"] != "clean"]
    assert re.search(rf"auto .* {np.mean(shifted):.0%} +{min(shifted):.0%} ", run.stdout)


def pip(environment, *arguments):
    command = [sys.executable, "-m", "pip", "--python", environment / "bin" / "python", *arguments]
    subprocess.run(command, check=True, capture_output=True)


@pytest.fixture
def checkout(tmp_path):
    """With the litter that a working copy has."""
    folder = tmp_path / "checkout"
    for name in ("eacp", "tasks", "flows", "deployments"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    py_compile.compile(folder / "eacp" / "errors.py", folder / "eacp" / "__pycache__" / "errors.pyc")
    return folder


@pytest.mark.slow
def test_the_cores_sdist_builds_a_wheel_of_the_whole_library_and_no_more(checkout, tmp_path):
    core = checkout / "deployments" / "core"
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, core], check=True, capture_output=True)
    wheel = zipfile.Path(tmp_path / f"eacp_core-{eacp.__version__}-py3-none-any.whl")
    about = wheel / f"eacp_core-{eacp.__version__}.dist-info"

    library = {file.relative_to(checkout).as_posix() for file in checkout.glob("eacp/**/*") if file.is_file()}
    shipped = {name for name in wheel.root.namelist() if not name.startswith(about.name) and not name.endswith("/")}
    assert shipped == library - {"eacp/__pycache__/errors.pyc"}
    assert (about / "extra_metadata" / "LICENSE").read_text() == (ROOT / "LICENSE").read_text()
    assert not (about / "entry_points.txt").exists()

    needs = [*map(Requirement, re.findall("Requires-Dist: (.*)", (about / "METADATA").read_text()))]
    full = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    assert needs == [each for each in full if each.name in ("numpy", "scipy")]


@pytest.mark.slow
def test_the_core_installs_from_git_and_the_command_line_explains_itself(checkout, tmp_path):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for arguments in (["init"], ["add", "."], ["commit", "--message", "Start"]):
        subprocess.run([*git, *arguments], cwd=checkout, check=True, capture_output=True)
    venv.create(environment := tmp_path / "venv")
    pip(environment, "install", "--no-deps", f"git+{checkout.as_uri()}#subdirectory=deployments/core")
    (site,) = environment.glob("lib/*/site-packages")
    (site / "numpy").symlink_to(numpy_folder := Path(np.__file__).parent)
    (site / "numpy.libs").symlink_to(numpy_folder.with_suffix(".libs"))

    def complaint():
        command = [environment / "bin" / "python", "-I", "-m", "eacp", "--version"]
        return subprocess.run(command, capture_output=True, text=True).stderr

    assert complaint().startswith("eacp-core has no command line. Install the package eacp")

    versioned = checkout / "eacp" / "__init__.py"
    versioned.write_text(versioned.read_text().replace(eacp.__version__, "99.0"))
    pip(environment, "install", "--no-deps", checkout)
    assert complaint().startswith(f"eacp 99.0 and eacp-core {eacp.__version__} have overwritten each other's files")
