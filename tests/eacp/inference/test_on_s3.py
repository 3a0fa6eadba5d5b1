import numpy as np
import pytest

from eacp import EacpError, InputError
from eacp.inference.cached.engine import open_pass
from eacp.inference.cached.filling import cache_pass
from eacp.models.hardware import Hardware
from eacp.store import upkeep
from eacp.store.entry import Entry
from object_store import object_store


@pytest.fixture
def store(monkeypatch):
    with object_store() as store:
        for name, value in store.environment.items():
            monkeypatch.setenv(name, value)
        store.granted = f"/{store.new_bucket()}/team/cache/"
        monkeypatch.setenv("EACP_CACHE", f"s3:/{store.granted}")
        yield store


def run(plan):
    return cache_pass(plan, Hardware("cpu", "fp32", 0))


def logits(cached):
    return np.concatenate(list(open_pass(cached).outputs.read_chunks()))


@pytest.mark.parametrize("adapter", ["none", "eta"])
def test_another_machine_finds_the_same_logits(store, plan, adapter, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.delenv("EACP_CACHE")
        local = run(plan(adapter))
        wanted = logits(local)
    planned = plan(adapter)
    assert run(planned).rows_computed == 49

    monkeypatch.setenv("EACP_HOME", str(tmp_path / "elsewhere"))
    store.requests.clear()
    found = run(planned)
    assert (found.rows_computed, found.counts) == (0, local.counts)
    assert not any(path.endswith(".parquet") for _, path in store.requests), "the manifest vouches for them"
    assert np.array_equal(logits(found), wanted)


@pytest.mark.parametrize(("refused", "rows_left"), [("part-00002", 17), ("_manifest", 0)])
def test_an_entry_is_complete_only_with_its_manifest(store, plan, refused, rows_left):
    store.refuses = lambda method, path: method in ("PUT", "POST") and refused in path
    with pytest.raises(EacpError, match="finished work is kept") as raised:
        run(plan("eta"))
    assert "secret" not in str(raised.value)
    assert [overview.status for overview in upkeep.survey()] == ["unfinished"]
    store.refuses = lambda method, path: False
    assert run(plan("eta")).rows_computed == rows_left
    assert [overview.status for overview in upkeep.survey()] == ["complete"]


def test_damage_that_the_manifest_misses_is_found_on_reading_and_mended(store, plan):
    cached = run(plan())
    wanted, path = logits(cached), Entry(cached.key).shard_path(1)
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 0xFF
    path.write_bytes(bytes(content))
    assert upkeep.damaged_files(*upkeep.survey()) == [path]
    with pytest.raises(EacpError, match="Run again"):
        logits(cached)
    assert run(plan()).rows_computed == 16
    assert np.array_equal(logits(cached), wanted)
    assert len(list(upkeep.prune(lambda overview: True))) == 1
    assert Entry.all() == []


@pytest.mark.parametrize(
    ("address", "message"),
    [("s3://absent/x", "no bucket s3://absent"), ("s3://me:hunter2@b/x", "no key in it"), ("gs://b", "s3://BUCKET")],
)
def test_a_wrong_address_is_explained(store, monkeypatch, address, message):
    store.granted = "/"
    monkeypatch.setenv("EACP_CACHE", address)
    with pytest.raises(InputError, match=message) as raised:
        Entry.all()
    assert "hunter2" not in str(raised.value)
