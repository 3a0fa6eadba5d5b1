"""Every entry of the catalogue through `eacp run`, on stand-ins that a loopback server hands out."""

import dataclasses
import functools
import hashlib
import http.server
import json
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torchvision

import stand_ins
from eacp.data.catalogue import CATALOGUE
from eacp.models.sources import wilds


class Mirror:
    def __init__(self, folder, eacp):
        self.folder, self._eacp, self.asked = folder, eacp, []

    def publish(self, filename, kind, build):
        source = self.folder.with_name("source") / filename
        source.mkdir(parents=True)
        build(source)
        Path(shutil.make_archive(self.folder / "new", kind, source)).rename(self.folder / filename)

    def eacp(self, *arguments):
        """The stand-ins have their own checksums. The real addresses are removed, so only the mirror can be asked."""
        with pytest.MonkeyPatch.context() as patch:
            for dataset in CATALOGUE.values():
                for part, archive in dataset.archives.items():
                    file = self.folder / archive.filename
                    content = file.read_bytes() if file.exists() else b"absent"
                    facts = {"size": len(content), "unpacked_size": None, "sha256": hashlib.sha256(content).hexdigest()}
                    patch.setitem(dataset.archives, part, dataclasses.replace(archive, urls=(), md5=None, **facts))
            patch.setattr(wilds, "bundle_url", lambda bundle: os.environ["EACP_MIRROR"] + "/absent/")
            return self._eacp(*arguments)


@pytest.fixture
def mirror(workplace, quick_eacp, shared_prefect, monkeypatch):
    mirror = Mirror(workplace / "mirror", quick_eacp)
    mirror.folder.mkdir()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            mirror.asked.append(self.path.strip("/"))

    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=mirror.folder)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("EACP_MIRROR", f"http://127.0.0.1:{server.server_port}")
        yield mirror
        server.shutdown()


def rows():
    return json.loads(Path("rows.json").read_text())


def test_the_imagenet_family(workplace, mirror, mlflow_runs, home):
    # A model that always says class 988, which R and A share, so accuracy shows each set's labels.
    network = timm.create_model("test_resnet")
    network.fc.bias.data[988] = 20
    torch.save(network.state_dict(), "net.pt")
    photos = stand_ins.validation_photos(workplace / "originals", [988] * 9 + [947] * 3)
    stand_ins.as_published(home / "data" / "imagenet", photos)
    for variant in ("matched-frequency", "threshold0.7", "top-images"):
        mirror.publish(
            f"imagenetv2-{variant}.tar.gz",
            "tar",
            functools.partial(stand_ins.version_two, photos=photos, variant=variant),
        )
    for filename, kind, top in [
        ("imagenet-r.tar", "tar", "imagenet-r"),
        ("imagenet-a.tar", "tar", "imagenet-a"),
        ("ImageNet-Sketch.zip", "zip", "sketch"),
        ("weather.tar", "gztar", "fog/3"),
        ("imagenette2-320.tgz", "gztar", "imagenette2-320/val"),
    ]:
        mirror.publish(filename, kind, lambda root, top=top: stand_ins.wordnet_folders(root / top, photos))

    shifts = [name for name in CATALOGUE if name.startswith("imagenet") and name != "imagenet-c"]
    shifts += ["imagenet-c/fog/3", "imagenet-v2@contrast:5"]
    run = mirror.eacp(
        *("run", "--model", "timm:test_resnet@net.pt", "--calibration", "imagenet", "--method", "ecp2"),
        *(
            "--protocol=authors",  # which keeps these photos, though they calibrate too
            "--json",
            "rows.json",
            "--name",
            "family",
            *(f"--shift={shift}" for shift in [*shifts, "imagenet-c/pixelate/1"]),
        ),
    )
    assert [(row["shift"], row["n"], row["accuracy"]) for row in rows()] == [(shift, 12, 0.75) for shift in shifts], (
        run.stderr
    )
    assert [(row["corruption"], row["on_the_fly"]) for row in rows()[-2:]] == [("fog", False), ("contrast", True)]
    assert "not the published ImageNet-C files" in run.stdout
    assert "The authors' protocol keeps them" in " ".join(run.stdout.split())
    assert sorted(mirror.asked) == sorted([*(path.name for path in mirror.folder.iterdir()), "digital.tar"])

    # The one archive that the mirror lacks costs only its own cell.
    assert run.exit_code == 1
    assert "imagenet-c/pixelate/1 (ecp2)" in run.stderr.splitlines()[-1]
    assert [run.info.status for run in mlflow_runs("family")].count("FINISHED") == len(shifts)


def test_download_fetches_once_and_ls_shows_it(workplace, mirror, home):
    photos = stand_ins.validation_photos(workplace / "originals", [1, 2])
    mirror.publish("imagenet-r.tar", "tar", lambda root: stand_ins.wordnet_folders(root / "imagenet-r", photos))
    for _ in range(2):
        run = mirror.eacp("download", "imagenet-r")
        assert (run.exit_code, run.stdout) == (0, f"imagenet-r: {home}/data/imagenet-r/imagenet-r/imagenet-r\n"), (
            run.stderr
        )
    assert mirror.asked == ["imagenet-r.tar"]


@pytest.mark.parametrize(
    ("name", "message"), [("imagenet", "needs an account"), ("imagnet-r", "Did you mean 'imagenet-r'")]
)
def test_download_explains_what_it_cannot_fetch(quick_eacp, name, message):
    run = quick_eacp("download", name)
    assert (run.exit_code, message in run.stderr) == (2, True)


def test_ls_shows_size_terms_and_presence(quick_eacp, tmp_path, monkeypatch):
    stand_ins.wordnet_folders(tmp_path / "imagenet-c/fog/1", stand_ins.validation_photos(tmp_path / "originals", [1]))
    monkeypatch.setenv("EACP_DATA", str(tmp_path))
    text = " ".join(quick_eacp("ls", "datasets").stdout.split())
    for words in ("imagenet-c 66.0 GB 1 of 95", "imagenet-r 2.2 GB no", "needs an account", "CC BY-NC-SA 4.0"):
        assert words in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "version", "calibration", "n_classes", "says", "accuracy", "batch_size"),
    [
        ("iwildcam", "2.0", "id_val", 182, 1, 0.4, "42"),
        ("rxrx1", "1.0", "id_test", 1139, 0, 0.2, "128"),
        ("fmow", "1.1", "id_val", 62, 6, 1, "128"),
    ],
)
def test_wilds(mirror, mlflow_runs, name, version, calibration, n_classes, says, accuracy, batch_size):
    mirror.publish(f"{name}_v{version}.tar.gz", "gztar", getattr(stand_ins, name))
    network = torchvision.models.get_model("densenet121" if name == "fmow" else "resnet50", num_classes=n_classes)
    head = list(network.children())[-1]
    head.weight.data.zero_()
    head.bias.data[says] = 9
    weights = {f"model.{key}": value for key, value in network.state_dict().items()}
    torch.save(
        {"algorithm": weights, "epoch": 3, "best_val_metric": np.float64(0.5)}, mirror.folder / f"{name}.seed0.pth"
    )

    run = mirror.eacp(
        *("run", "--model", f"wilds:{name}", "--calibration", f"{name}/{calibration}", "--shift", name),
        *("--method", "ecp2", "--allow-chance", "--json", "rows.json", "--name", name),
    )
    assert run.exit_code == 0, run.stderr
    assert rows()[0]["accuracy"] == accuracy
    assert mlflow_runs(name)[1].data.params["batch_size"] == batch_size
