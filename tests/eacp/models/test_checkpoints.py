import argparse
import re
from pathlib import Path, PurePosixPath

import numpy as np
import pytest
import timm
import torch
import torchvision
from safetensors.torch import save_file

from eacp import InputError
from eacp.models.cards import make_card
from eacp.models.names import parse_model


def prefixed(weights, prefix):
    return {prefix + name: value for name, value in weights.items()}


@pytest.mark.parametrize(
    "save",
    [
        save_file,
        torch.save,
        lambda weights, path: torch.save(weights, path, _use_new_zipfile_serialization=False),
        lambda weights, path: save_file(prefixed(weights, "module."), path),
        lambda weights, path: torch.save(prefixed(weights, "model.module."), path),
        lambda weights, path: torch.save(
            {"state_dict": prefixed(weights, "model.") | {"loss.weight": torch.ones(1)}}, path
        ),
        lambda weights, path: torch.save(
            {"model": weights, "best": np.float64(0.9), "args": argparse.Namespace()}, path
        ),
    ],
)
def test_every_usual_form_of_checkpoint_loads(tmp_path, make_network, save):
    weights = make_network().state_dict()
    save(weights, tmp_path / "best.pt")
    card = make_card(parse_model(f"demo:narrow@{tmp_path / 'best.pt'}"))
    assert card.classes.count == 10
    torch.testing.assert_close(card.load().state_dict(), weights, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("architecture", "build"),
    [
        ("timm:test_resnet", lambda: timm.create_model("test_resnet", num_classes=7)),
        ("torchvision:squeezenet1_1", lambda: torchvision.models.squeezenet1_1(num_classes=7)),
    ],
)
def test_a_fine_tuned_head_sets_the_classes(tmp_path, architecture, build):
    torch.save(build().state_dict(), tmp_path / "best.pt")
    classes = make_card(parse_model(f"{architecture}@{tmp_path / 'best.pt'}")).classes
    assert (classes.count, classes.names) == (7, None)


@pytest.mark.parametrize("module", [b"pathlib", b"pathlib._local"])  # the second is Python 3.13's
@pytest.mark.parametrize("kind", [b"PosixPath", b"WindowsPath", b"PureWindowsPath"])
def test_a_checkpoint_may_hold_a_path_from_any_system(tmp_path, make_network, module, kind):
    weights, file = make_network().state_dict(), tmp_path / "best.pt"
    content = {"model": weights, "args": argparse.Namespace(out=PurePosixPath("C:\\", "runs"))}
    torch.save(content, file, _use_new_zipfile_serialization=False)
    pickled, count = re.subn(rb"pathlib[._a-z]*\nPurePosixPath", module + b"\n" + kind, file.read_bytes())
    assert count == 1
    file.write_bytes(pickled)
    loaded = make_card(parse_model(f"demo:narrow@{file}")).load()
    torch.testing.assert_close(loaded.state_dict(), weights, atol=0, rtol=0)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_checkpoint_runs_no_code(tmp_path):
    torch.save({"model": Trap(tmp_path / "sprung")}, tmp_path / "best.pt")
    with pytest.raises(InputError, match="state_dict"):
        make_card(parse_model(f"demo:narrow@{tmp_path / 'best.pt'}"))
    assert not (tmp_path / "sprung").exists()


def test_a_checkpoint_that_does_not_fit_is_refused(tmp_path, model_name):
    with pytest.raises(InputError, match=r"does not fit demo:wide: .* another shape"):
        make_card(parse_model(model_name.replace("demo:narrow", "demo:wide")))
    path = tmp_path / "weights.safetensors"
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="Cannot read"):
        make_card(parse_model(model_name))


def test_a_model_file_gives_classes_and_preprocessing(tmp_path, model_name):
    (tmp_path / "names.txt").write_text("\r\n".join("abcdefghij") + "\r\n\r\n")
    text = "architecture: demo:narrow\ncheckpoint: weights.safetensors\nclasses: names.txt\n"
    (tmp_path / "net.yaml").write_text(text + "preprocessing: {mean: [0.5, 0.5, 0.5]}")
    card = make_card(parse_model(str(tmp_path / "net.yaml")))
    assert card.classes.names == list("abcdefghij")
    assert (card.preprocessing.mean, card.preprocessing.crop) == ((0.5, 0.5, 0.5), (24, 48))

    (tmp_path / "net.yaml").write_text(text + "preprocessing: {means: [0.5, 0.5, 0.5]}")
    with pytest.raises(InputError, match="Did you mean 'mean'"):
        make_card(parse_model(str(tmp_path / "net.yaml")))
    (tmp_path / "net.yaml").write_text(text.replace("names.txt", "[a, b]"))
    with pytest.raises(InputError, match="lists 2 classes"):
        make_card(parse_model(str(tmp_path / "net.yaml")))


def test_a_list_of_classes_that_can_be_read_in_two_ways_is_refused(tmp_path, model_name):
    def names_from(classes, lines=()):
        if lines:
            (tmp_path / classes).write_text("\n".join(lines))
        (tmp_path / "net.yaml").write_text(f"architecture: {model_name}\nclasses: {classes}")
        return make_card(parse_model(str(tmp_path / "net.yaml"))).classes.names

    headed, pairs = ["label", *"bcdefghij"], [f"{name},{name * 2}" for name in "abcdefghij"]
    with pytest.raises(InputError, match="If that is a heading"):
        names_from("names.txt", headed)
    assert names_from(str(headed)) == headed
    with pytest.raises(InputError, match="unclear which column"):
        names_from("names.csv", pairs)
    assert names_from("names.csv", ["name,code", *pairs]) == list("abcdefghij")
    assert names_from("names.txt", pairs) == pairs
