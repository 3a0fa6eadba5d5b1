import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stand_ins
from eacp.data.schemas import Schema, read_yaml, validate
from eacp.models.names import ModelFile
from flows.experiment import Experiment, StreamSettings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language, only=None):
    return [
        pytest.param(block, id=page.name)
        for page in PAGES
        if only in (None, page.name)
        for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    ]


def programs():
    """A block that imports nothing goes on from the one before it."""
    joined = []
    for block in blocks("python"):
        code = block.values[0]
        joined.append(pytest.param(code if "import " in code else joined.pop().values[0] + code, id=block.id))
    return joined


@pytest.mark.parametrize("code", programs())
def test_python_examples_run(code, tmp_path, home, used_home):
    shutil.copytree(used_home / "cache", home / "cache")
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


COMMANDS = [
    command.replace("\\\n", " ")
    for page in PAGES
    for command in re.findall(r"^ *(eacp run .*?[^\\])$", page.read_text(), re.DOTALL | re.MULTILINE)
]


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_are_accepted(command, tmp_path, home, quick_eacp, monkeypatch):
    photos = stand_ins.validation_photos(tmp_path / "photos" / "night", [1] * 9)
    for folder in (tmp_path / "photos" / "clean", home / "data" / "imagenet"):
        stand_ins.wordnet_folders(folder, photos)
    (tmp_path / "mine.py").write_text(blocks("python", "plugins.md")[0].values[0])
    stand_ins.picture(tmp_path / "scans" / "first-1.png", seed=0)
    for name in ("clean", "night"):
        for folder in (tmp_path, tmp_path / "outputs" / "forest", tmp_path / "outputs" / "linear"):
            folder.mkdir(parents=True, exist_ok=True)
            np.savez(folder / name, logits=[[-1.0, 2.0]], labels=[1], hospital=["north"])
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


def test_every_setting_is_documented():
    sections = {
        name: type(field.default)
        for name, field in Experiment.model_fields.items()
        if isinstance(field.default, Schema)
    }
    sections["stream"] = StreamSettings
    keys = {*Experiment.model_fields} - set(sections)
    keys |= {f"{name}.{key}" for name, section in sections.items() for key in section.model_fields}
    assert keys <= set(re.findall(r"`([\w.]+)`", (ROOT / "docs" / "experiments.md").read_text()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / (file or page.name)).read_text(errors="replace")
        headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]
