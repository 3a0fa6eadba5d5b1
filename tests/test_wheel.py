import ast
import json
import py_compile
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest
import yaml
from packaging.requirements import Requirement

import eacp

ROOT = Path(__file__).parent.parent
USERS_FLOW = """
from flows.etl import OWNER
from eacp.flows.evaluate import evaluate
from prefect import flow
from prefect.flows import load_flow_from_entrypoint
import sys, tasks.load

@flow
def nightly():
    evaluate({"calibration": "clean.npz#calibration", "shifts": ["clean.npz#test"], "methods": ["splitcp"]})

nightly()
print(OWNER, tasks.load.OWNER, sep=", ")
print(*(load_flow_from_entrypoint(each, use_placeholder_flow=False).name for each in sys.argv[1:]))
"""


@pytest.fixture
def project(tmp_path):
    """A user's own. With no __init__.py, its packages lose to any other of their names, anywhere on the path."""
    for file, text in (("flows/etl.py", "from tasks.load import OWNER"), ("tasks/load.py", "OWNER = 'the user'")):
        (path := tmp_path / "project" / file).parent.mkdir(parents=True)
        path.write_text(text)
    return tmp_path / "project"


@pytest.mark.slow
def test_the_wheel_neither_owns_nor_asks_for_the_names_flows_and_tasks(installed):
    (site,) = installed.parent.parent.glob("lib/*/site-packages")
    assert {each.name for each in site.iterdir()} == {"eacp", f"eacp-{eacp.__version__}.dist-info", "borrowed.pth"}
    for file in site.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom | ast.Constant):
                old = re.search(r"\b(from|import) (flows|tasks)\b|^'(flows|tasks)\.[.\w]*'$", ast.unparse(node))
                assert not old, f"{file}:{node.lineno} names a module in a way that the build does not follow"


@pytest.mark.slow
def test_a_users_flow_calls_ours_and_every_entry_point_loads_beside_their_modules(installed, project):
    logits = 3 * np.random.default_rng(0).normal(size=(200, 5))
    np.savez(
        project / "clean", logits=logits, labels=(logits + np.random.default_rng(1).gumbel(size=(200, 5))).argmax(1)
    )
    pooled = yaml.safe_load((ROOT / "deployments" / "prefect.yaml").read_text())["deployments"]
    stored = [
        each for file in ROOT.glob("tests/released/deployments-*/*.json") for each in json.loads(file.read_text())
    ]
    entry_points = [each["entrypoint"] for each in pooled] + [f"eacp.{each['entrypoint']}" for each in stored]

    command = [installed.with_name("python"), "-c", USERS_FLOW, *entry_points]
    run = subprocess.run(command, cwd=project, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    *_, owners, names = run.stdout.splitlines()
    assert (owners, names.split()[len(pooled) :]) == ("the user, the user", [each["flow"] for each in stored])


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


def python(environment, *arguments, cwd=None):
    """All that it prints. It ignores PYTHONPATH, which may name the checkout."""
    command = [environment / "bin" / "python", "-E", *arguments]
    run = subprocess.run(command, cwd=cwd or environment, capture_output=True, text=True)
    return run.stdout + run.stderr


@pytest.fixture
def environment(tmp_path):
    """With no eacp, but with what that depends on."""
    venv.create(folder := tmp_path / "venv")
    (next(folder.glob("lib/*/site-packages")) / "zz-borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return folder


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
    assert shipped == {"eacp_core.pth", *(f"eacp_core/{name}" for name in library - {"eacp/__pycache__/errors.pyc"})}
    assert (about / "extra_metadata" / "LICENSE").read_text() == (ROOT / "LICENSE").read_text()
    assert not (about / "entry_points.txt").exists()

    needs = [*map(Requirement, re.findall("Requires-Dist: (.*)", (about / "METADATA").read_text()))]
    full = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    assert needs == [each for each in full if each.name in ("numpy", "scipy")]


@pytest.mark.slow
def test_the_core_installs_from_git_and_either_package_outlives_the_other(checkout, environment):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for arguments in (["init"], ["add", "."], ["commit", "--message", "Start"]):
        subprocess.run([*git, *arguments], cwd=checkout, check=True, capture_output=True)
    core = f"git+{checkout.as_uri()}#subdirectory=deployments/core"
    versioned = checkout / "eacp" / "__init__.py"
    versioned.write_text(versioned.read_text().replace(eacp.__version__, "99.0"))

    def version():
        return python(environment, "-m", "eacp", "--version")

    pip(environment, "install", "--no-deps", checkout)
    pip(environment, "install", "--no-deps", core)
    assert version() == "eacp 99.0\n"
    pip(environment, "uninstall", "--yes", "eacp-core")
    assert version() == "eacp 99.0\n"
    pip(environment, "install", "--no-deps", core)
    pip(environment, "uninstall", "--yes", "eacp")
    assert python(environment, "-c", "import eacp; print(eacp.__version__)") == f"{eacp.__version__}\n"
    assert version().startswith("eacp-core has no command line and no flows. Install the package eacp")


@pytest.mark.slow
def test_an_editable_install_leaves_a_user_their_own_modules(checkout, environment, project):
    pip(environment, "install", "--no-deps", "--ignore-installed", "editables", "--editable", checkout)
    assert python(environment, "-c", "from flows.etl import OWNER; print(OWNER)", cwd=project) == "the user\n"
    assert "Install it in the ordinary way" in python(environment, "-m", "eacp", cwd=project)
    assert python(environment, "-m", "eacp", "--version") == f"eacp {eacp.__version__}\n"
