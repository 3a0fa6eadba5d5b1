"""The WILDS entries, with loopback servers in place of the mirror and of CodaLab."""

import hashlib
import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import stand_ins
from eacp import EacpError, EacpWarning, InputError
from eacp.data.catalogue import CATALOGUE
from eacp.data.download.fetching import fetch
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings

pytestmark = pytest.mark.filterwarnings("ignore:.*as published has:eacp.EacpWarning")
DOWN = {"status": 500}


@pytest.fixture
def hosted(serve, monkeypatch, tmp_path):
    """Gives a stand-in's archive, whose size and checksum become the mirror's where the catalogue has those."""

    def host(name, mirror, codalab):
        getattr(stand_ins, name)(tmp_path / "copy")
        packed = Path(shutil.make_archive(tmp_path / "packed", "gztar", tmp_path / "copy")).read_bytes()
        real = CATALOGUE[name].archives["test"]
        plans = (plan if "status" in plan else {"body": plan["packing"](packed)} for plan in (mirror, codalab))
        urls = {url: f"{serve(otherwise=plan).base}/set" for url, plan in zip(real.urls, plans, strict=True)}
        facts = {"size": len(packed), "unpacked_size": None, "sha256": real.sha256 and sha256(packed)}
        moved = replace(real, urls=(*urls.values(),), packed_apart=(*map(urls.get, real.packed_apart),), **facts)
        monkeypatch.setitem(CATALOGUE[name].archives, "test", moved)
        return packed

    return host


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def repacked(packed):
    """The same files, with another time in gzip's header."""
    return packed[:4] + bytes(4) + packed[8:]


def count_images(name):
    if wanted := DataSource(name).download():
        fetch([wanted])
    return len(DataSource(name).read(TableSettings()))


def test_codalab_is_not_held_to_the_mirrors_checksum(hosted):
    hosted("iwildcam", {"status": 404}, {"packing": repacked})
    assert count_images("iwildcam") == 10


def test_the_mirror_is_held_to_its_checksum_and_codalab_to_being_whole(hosted):
    hosted("iwildcam", {"packing": repacked}, {"packing": lambda packed: packed[:-20]})
    with pytest.raises(EacpError, match=r"sent the wrong bytes.*sent a file that cannot be unpacked"):
        count_images("iwildcam")


@pytest.mark.parametrize("way", ["archive", "mirror", "folder"])
@pytest.mark.parametrize(("name", "count"), [("iwildcam", 10), ("rxrx1", 10), ("fmow", 2)])
def test_the_advice_for_hosts_that_are_down_works(hosted, serve, monkeypatch, tmp_path, name, count, way):
    packed = hosted(name, {"status": 404}, DOWN)
    with pytest.raises(EacpError, match="answered 500") as failure:
        count_images(name)
    advice = str(failure.value)
    if way == "archive":
        Path(re.search(r"save it as (.*), or", advice)[1]).write_bytes(packed)
    elif way == "mirror":
        monkeypatch.setenv(re.search(r"a mirror in (\w+)", advice)[1], serve(otherwise={"body": packed}).base)
    else:
        variable, folder = re.search(r"set (\w+) to the folder that holds its folder '(.*)'", advice).groups()
        (tmp_path / "copy").rename(tmp_path / folder)
        monkeypatch.setenv(variable, str(tmp_path))
    assert count_images(name) == count


def test_a_copy_from_codalab_is_taken_with_a_warning_if_it_is_whole(hosted, downloads):
    packed, file = hosted("iwildcam", DOWN, DOWN), downloads / "iwildcam_v2.0.tar.gz"
    file.write_bytes(packed[:-20])
    with pytest.raises(InputError, match="cut short"):
        count_images("iwildcam")
    file.write_bytes(repacked(packed))
    with pytest.warns(EacpWarning, match="another packing"):
        assert count_images("iwildcam") == 10


@pytest.mark.slow
@pytest.mark.parametrize("way", ["save it as", "name the model as"])
def test_the_advice_for_a_checkpoint_works(serve, monkeypatch, tmp_path, way):
    import torch
    import torchvision

    from eacp.models.cards import make_card
    from eacp.models.names import parse_model

    monkeypatch.setattr("eacp.models.sources.wilds.bundle_url", lambda _: f"{serve(otherwise=DOWN).base}/")
    name = "wilds:fmow"
    with pytest.raises(EacpError, match="answered 500") as failure:
        make_card(parse_model(name))
    said = re.search(f"{way} (.*?)(, or|$)", str(failure.value))[1]
    if said.endswith("@FILE"):
        name, said = said.replace("FILE", str(tmp_path / "mine.pth")), tmp_path / "mine.pth"
    network = torchvision.models.densenet121(num_classes=62)
    torch.save({"algorithm": {f"model.{key}": value for key, value in network.state_dict().items()}}, said)
    assert torch.equal(make_card(parse_model(name)).load().classifier.weight, network.classifier.weight)
