"""A page's console examples run in order, in one folder, and print what the page shows."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from shown import shows

ROOT = Path(__file__).parent.parent
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```console" in page.read_text()]


def steps(text):
    for block in re.findall(r"```console\n(.*?)```", text, re.DOTALL):
        yield from re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.sub(r"\\\n\s*", "", block), re.MULTILINE)


def test_other_words_or_figures_do_not_pass():
    assert shows("Wrote 9 sets ...\nof 0.90.", "Wrote 9 sets to a.csv\n of 0.905.")
    assert not any(
        shows("Wrote 9 of 0.90", text) for text in ("Wrote 8 of 0.90", "Wrote 9 of 0.88", "Wrote 9 of 0.90!")
    )


def test_the_example_files_replace_none_of_the_readers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("new.csv").write_text("mine")
    with pytest.raises(SystemExit, match="would be lost"):
        runpy.run_path(str(ROOT / "docs" / "examples" / "digits.py"))
    assert [file.read_text() for file in tmp_path.glob("*.csv")] == ["mine"]


@pytest.mark.usefixtures("shared_prefect")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_print_what_the_page_shows(page, request, tmp_path, monkeypatch, capsys, home, used_home):
    text, quick_eacp = page.read_text(encoding="utf-8"), request.getfixturevalue("quick_eacp")
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs" / "examples", "docs/examples")
    home.mkdir(exist_ok=True)
    shutil.copy(used_home / "mlflow.db", home)
    if any("DATA/" in command for command, _ in steps(text)):
        Path("DATA").symlink_to(request.getfixturevalue("shared_data"))
    # A block that starts with a file's name in a comment is that file.
    for content, name in re.findall(r"```\w+\n(# ([\w-]+\.\w+)\n.*?)```", text, re.DOTALL):
        Path(name).write_text(content, encoding="utf-8")

    for command, shown in steps(text):
        program, *words = shlex.split(command)
        if program == "eacp" and "--plugin" not in words:  # which would stay registered in this process
            run = quick_eacp(*words)
            printed, problems = run.stdout, run.stderr
            assert run.exit_code == 0 or "fail" in shown.lower(), (command, problems)
        elif program == "python":
            monkeypatch.setattr(sys, "argv", words)
            capsys.readouterr()
            runpy.run_path(words[0], run_name="__main__")
            printed, problems = capsys.readouterr()
        else:
            line = f"{shlex.quote(sys.executable)} -m " * (program == "eacp") + command
            printed, problems = subprocess.check_output(line, shell=True, text=True), ""
        assert shows(shown, printed), f"$ {command}\n{printed}{problems}"
