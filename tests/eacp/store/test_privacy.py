import os
import stat
import time
from pathlib import Path

import pytest

from eacp.data.textset import TextSet
from eacp.inference.cached.references import DataRef
from eacp.store.entry import Description, Entry
from eacp.store.files import write_atomically

SECRET = "my card's PIN is 4711"
STORED = ("mlflow.db", "basic_auth.db", "monitors/a/step", "unlogged/a/0.json", "mlartifacts/a", "logs/mlflow.log")


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def store_texts():
    DataRef.of(TextSet.of("texts", "texts.csv", ["0"], [SECRET]))
    (entry := Entry("abc")).describe(Description("net", "texts", "none", 1, 2, 256, {"precision": "fp32"}))
    return entry


def make_open(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("stored")


def within_reach(folder, read=stat.S_IROTH, enter=stat.S_IXOTH):
    """The names of the files that other users can read."""
    if not folder.stat().st_mode & (enter if folder.is_dir() else read):
        return []
    if folder.is_file():
        return [folder.name]
    return [name for each in folder.iterdir() for name in within_reach(each, read, enter)]


def holders(folder):
    return [path for path in folder.rglob("*") if path.is_file() and SECRET.encode() in path.read_bytes()]


@pytest.mark.parametrize("earlier", [(), (*STORED, "cache/index/a.json", "prefect/prefect.db", "demo.html")])
def test_a_home_is_its_owners_alone(home, earlier):
    make_open(home, earlier)
    store_texts()
    assert stat.S_IMODE(home.stat().st_mode) == 0o700


def test_in_a_folder_that_holds_other_things_only_ours_are_closed(home):
    make_open(home, [*STORED, "notes.txt"])
    store_texts()
    write_atomically(home / "demo.html", b"page")
    assert within_reach(home) == within_reach(home, stat.S_IRGRP, stat.S_IXGRP) == ["notes.txt"]


@pytest.mark.parametrize(("mode", "group", "others"), [(0o755, 0, 0), (0o2775, 2, 0), (0o777, 2, 2)])
def test_a_named_cache_is_open_to_those_who_may_write_in_it(tmp_path, monkeypatch, mode, group, others):
    (cache := tmp_path / "shared").mkdir()
    cache.chmod(mode)
    monkeypatch.setenv("EACP_CACHE", str(cache))
    store_texts()
    assert (len(within_reach(cache, stat.S_IRGRP, stat.S_IXGRP)), len(within_reach(cache))) == (group, others)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("flags", [["--all"], ["abc"], ["--unfinished"], ["--older-than", 2]])
def test_texts_go_with_their_entry_and_records_stay(quick_eacp, tmp_path, home, monkeypatch, flags, named):
    monkeypatch.setenv("EACP_CACHE", str(tmp_path / "shared") if named else "")
    make_open(home, STORED)
    entry = store_texts()
    for path in (entry.description_path, *holders(tmp_path)):
        os.utime(path, (time.time() - 3 * 86400,) * 2)
    for sparing in ([], ["--older-than", 4], [*flags, "--dry-run"]):
        assert quick_eacp("cache", "prune", *sparing).exit_code == 0
        assert len(holders(tmp_path)) == 1
    assert quick_eacp("cache", "prune", *flags).exit_code == 0
    assert holders(tmp_path) == []
    assert {Path(home, name).read_text() for name in STORED} == {"stored"}
