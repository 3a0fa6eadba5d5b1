"""The manual's Python and YAML examples, its links and its reference pages. test_manual.py runs its console blocks."""

import contextlib
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stand_ins
from eacp.data.schemas import read_yaml, validate
from eacp.experiment.results import KINDS, METRICS, Cell, Result
from eacp.experiment.schema import Experiment
from eacp.models.names import ModelFile
from shown import shows

ROOT = Path(__file__).parent.parent
PAGES = {page: page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(language, only=None):
    return [
        pytest.param(block, id=page.name)
        for page, text in PAGES.items()
        if only in (None, page.name)
        for block in re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    ]


def programs(text):
    """Each program, and what it prints.

    A block that imports nothing goes on from the one before it. A text block right after one is its output.
    """
    joined = []
    for code, shown in re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", text, re.DOTALL):
        earlier, its_output = ("", "") if "import " in code else joined.pop()
        joined.append((earlier + code, its_output + (shown or "...\n" * ("print(" in code))))
    return joined


def test_only_the_text_right_after_a_program_is_its_output():
    program, output = "```python\nimport os\nprint(1)\n```\n\n", "```text\n1\n```\n"
    assert programs(program + output) == [("import os\nprint(1)\n", "1\n")]
    assert programs(f"{program}Then:\n{output}```python\nprint(2)\n```\n{output}")[0][1] == "...\n1\n"


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("examples")):
        runpy.run_path(str(ROOT / "docs" / "examples" / "digits.py"))
    return folder


@pytest.mark.parametrize(
    ("code", "shown"), [pytest.param(*each, id=page.name) for page, text in PAGES.items() for each in programs(text)]
)
def test_python_examples_run(code, shown, request, tmp_path, home):
    if "cache/" in code:
        shutil.copytree(request.getfixturevalue("used_home") / "cache", home / "cache")
    if ".csv" in code:
        shutil.copytree(request.getfixturevalue("example_files"), tmp_path, dirs_exist_ok=True)
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert shows(shown, run.stdout), run.stdout


COMMANDS = [
    command.replace("\\\n", " ")
    for text in PAGES.values()
    for command in re.findall(r"(?ms)^ *(eacp run .*?[^\\])$", re.sub(r"(?s)```console\n.*?```", "", text))
]


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_are_accepted(command, tmp_path, home, quick_eacp, monkeypatch):
    photos = stand_ins.validation_photos(tmp_path / "originals", [1] * 9)
    for folder in (tmp_path / "photos" / "clean", home / "data" / "imagenet"):
        stand_ins.wordnet_folders(folder, photos)
    (tmp_path / "mine.py").write_text(blocks("python", "plugins.md")[0].values[0])
    for folder in ("scans", "photos/night"):
        stand_ins.picture(tmp_path / folder / "first-1.png", seed=0)
    for name, lead in (("clean", 2.0), ("night", 1.0)):
        for folder in (tmp_path, tmp_path / "outputs" / "forest", tmp_path / "outputs" / "linear"):
            folder.mkdir(parents=True, exist_ok=True)
            np.savez(folder / name, logits=[[-1.0, lead]], labels=[1], hospital=["north"])
    monkeypatch.chdir(tmp_path)
    arguments = [*shlex.split(command), "--dry-run"]
    if "--plugin" in arguments:  # which would stay registered in this process
        assert " results from " in subprocess.check_output([sys.executable, "-m", *arguments], text=True)
    else:
        run = quick_eacp(*arguments[1:])
        assert (run.exit_code, " results from " in run.stdout) == (0, True), run.stderr


@pytest.mark.parametrize("text", blocks("yaml"))
def test_yaml_examples_are_valid(text, tmp_path):
    (tmp_path / "example.yaml").write_text(text)
    values = read_yaml(tmp_path / "example.yaml")
    assert validate(ModelFile if "architecture" in values else Experiment, values).model_fields_set >= set(values)


def test_the_reference_pages_are_current():
    for name, text in runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["pages"]().items():
        assert PAGES[ROOT / "docs" / name] == text, f"docs/{name} is stale: run `make reference`"


def test_every_column_of_a_result_is_described():
    first_cells = re.findall(r"^\|([^|]*)", PAGES[ROOT / "docs" / "columns.md"].split("\n## ")[1], re.MULTILINE)
    columns = {*METRICS, *Result(Cell("net", "fog", "auto", 0.1)).row(), *KINDS.values()}
    assert columns == set(re.findall(r"`(\w+)`", "".join(first_cells)))


def test_the_files_that_the_architecture_names_exist():
    paths = re.findall(r"`(\w+/[\w/]+\.py)`", PAGES[ROOT / "docs" / "architecture.md"])
    assert paths
    assert [path for path in paths if not any((top / path).exists() for top in (ROOT, ROOT / "eacp"))] == []


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        text = (page.parent / (file or page.name)).read_text(errors="replace")
        headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]
        assert not anchor or anchor in anchors, f"{file}#{anchor}"
