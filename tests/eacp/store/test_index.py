import hashlib

import pytest

from eacp import EacpError
from eacp.store import index


def test_a_settled_file_is_read_once(tmp_path, monkeypatch):
    monkeypatch.setattr(index, "SETTLING_NANOSECONDS", -(10**9))
    (tmp_path / "file").write_bytes(b"abc")
    wanted = ["ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"]
    assert index.file_digests([tmp_path / "file"], tmp_path) == wanted
    monkeypatch.setattr(hashlib, "file_digest", lambda *_: pytest.fail("read again"))
    assert index.file_digests([tmp_path / "file"], tmp_path) == wanted


def test_a_file_written_twice_in_an_instant_is_not_mistaken(tmp_path):
    for content in (b"a", b"b", b"c"):
        (tmp_path / "file").write_bytes(content)
        assert index.file_digests([tmp_path / "file"], tmp_path) == [hashlib.sha256(content).hexdigest()]


def test_a_damaged_index_file_counts_as_absent():
    index.remember(key := index.key_of(value := {"labels": [1, 2]}), value)  # as another process deposits it
    path = index.index_folder() / f"{key}.json"
    path.write_text(path.read_text().replace("[1, 2]", "[1, 3]"))
    with pytest.raises(EacpError, match="Run again"):
        index.withdraw(key)
    index.deposit(value)
    assert index.recall(key) == value


def test_a_run_keeps_what_it_has_deposited_when_the_index_is_pruned(quick_eacp):
    key = index.deposit({"texts": ["mine"]})
    assert quick_eacp("cache", "prune", "--all").exit_code == 0
    assert (index.recall(key), index.withdraw(key)) == (None, {"texts": ["mine"]})
