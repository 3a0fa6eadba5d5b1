"""What Windows refuses. Elsewhere a fixture refuses the same; this file also runs on Windows itself."""

import errno
import os
import subprocess
import sys

import psutil
import pytest

import stand_ins
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.errors import shell_words
from eacp.store.files import write_atomically
from tasks.services import tether

SLEEPER = "import os, time; print(os.getpid(), flush=True); time.sleep(100)"
PARENT = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {SLEEPER!r}])"


@pytest.fixture
def strict_files(monkeypatch):
    """No file that is open can be deleted, renamed or replaced, and there are no symbolic links."""

    def unless_open(act):
        def guarded(*paths, **options):
            if {file.path for file in psutil.Process().open_files()} & set(map(os.path.realpath, paths)):
                raise PermissionError(errno.EACCES, "The file is in use")
            return act(*paths, **options)

        return guarded

    def refuse(*_, **__):
        raise OSError(errno.EINVAL, "A required privilege is not held")

    monkeypatch.setattr(os, "symlink", refuse)
    if sys.platform != "win32":
        for name in ("unlink", "rename", "replace"):
            monkeypatch.setattr(os, name, unless_open(getattr(os, name)))


def test_an_outbox_leaves_nothing_behind(strict_files, home):
    from tasks.tracking.outbox import open_outbox
    from tasks.tracking.runs import ParentRun

    with open_outbox(ParentRun("1", "0123")):
        assert list(home.rglob("*.lock"))
    assert not list(home.rglob("*.lock"))


@pytest.mark.slow
def test_a_new_database_is_closed_before_it_gets_its_name(strict_files, home):
    from tasks.tracking.store import connect

    assert [each.name for each in connect().search_experiments()] == ["Default"]
    assert not list(home.glob("*partial*"))


def test_a_write_waits_for_a_reader(strict_files, tmp_path, monkeypatch):
    (path := tmp_path / "fact.json").write_bytes(b"old")
    reader = path.open("rb")
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        windows.setattr("time.sleep", lambda _: reader.close())
        write_atomically(path, b"new")
    assert (reader.closed, path.read_bytes()) == (True, b"new")


@pytest.mark.filterwarnings("ignore:.*as published has:eacp.EacpWarning")
def test_wilds_needs_no_link_whatever_its_folder_is_called(strict_files, tmp_path):
    stand_ins.iwildcam(tmp_path / "traps")
    assert len(DataSource("iwildcam", str(tmp_path / "traps")).read(TableSettings())) == 10


@pytest.mark.parametrize(
    ("word", "typed"),
    [
        (r"C:\data\new.csv", r"C:\data\new.csv"),
        (r"C:\my data\Ada's.csv", '''"C:\\my data\\Ada's.csv"'''),
        ("photos@fog:1,2", '"photos@fog:1,2"'),
        ("$(it's).csv", "'$(it''s).csv'"),
    ],
)
def test_commands_are_quoted_for_powershell(monkeypatch, word, typed):
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        assert shell_words(["--out", word]) == f"--out {typed}"


def test_a_legacy_code_page_gets_alpha_spelled_out():
    command = [sys.executable, "-m", "eacp", "audit", "α猫.csv", "--known", "labels.csv"]
    said = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True).stderr
    assert rb"alpha\u732b.csv" in said


def test_a_tether_whose_pipe_closes_leaves_no_descendant():
    command = [sys.executable, "-P", tether.__file__, sys.executable, "-c", PARENT]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **tether.APART) as process:
        assert int(process.stdout.readline())
        # The output ends only when all that inherited it have.
        assert process.communicate(timeout=60)[0] == b""
