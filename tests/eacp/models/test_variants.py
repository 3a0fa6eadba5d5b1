"""Each library's own way with published weights is the reference. Untrained weights stand in for them."""

import json
import re

import numpy as np
import pytest
import timm
import torch
from PIL import Image
from safetensors.torch import save_file
from torch import nn
from torchvision import models
from torchvision.transforms.functional import normalize, to_tensor

import eacp
from eacp.models.cards import make_card
from eacp.models.names import parse_model
from eacp.models.weights.checkpoints import load_checkpoint

STD = [0.229, 0.224, 0.225]


def settled(model, side):
    """With statistics under which the logits depend on the inputs."""
    torch.manual_seed(0)
    with torch.no_grad():
        torch.optim.swa_utils.update_bn([torch.randn(8, 3, side, side)], model)
    return model.eval()


@pytest.fixture(scope="module")
def googlenet():
    """Fine-tuned for three classes."""
    untrained = models.googlenet(init_weights=False).state_dict()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(models.WeightsEnum, "get_state_dict", lambda *_, **__: untrained)
        model = models.googlenet(weights="DEFAULT")
    model.fc = nn.Linear(1024, 3)
    return settled(model, 32)


def test_a_checkpoint_gives_the_fine_tuned_models_outputs(googlenet, tmp_path, monkeypatch, make_photos, quick_eacp):
    monkeypatch.chdir(tmp_path)
    save_file(googlenet.state_dict(), "net.safetensors")
    photos = sorted(make_photos(tmp_path / "photos", 3, labelled=False).glob("*.png"))
    (tmp_path / "photos" / "labels.csv").write_text("file,label\n000.png,0\n001.png,1\n002.png,2\n")
    described = {"architecture": "torchvision:googlenet@net.safetensors"}
    described["preprocessing"] = {"resize": [24, 48], "crop": [24, 48], "mean": [0.3, 0.4, 0.5]}
    flags = ["--model", "net.yaml", "--precision", "fp32", "--allow-chance"]

    (tmp_path / "net.yaml").write_text(json.dumps(described | {"from_scratch": True}))
    assert quick_eacp("calibrate", "photos", *flags, "--out", "old.json").exit_code == 0
    (tmp_path / "net.yaml").write_text(json.dumps(described | {"from_scratch": False}))
    flags += ["--method", "splitcp", "--out", "sets.jsonl"]
    assert "has other preprocessing" in quick_eacp("predict", "photos", *flags, "--calibration", "old.json").stderr
    assert quick_eacp("predict", "photos", *flags, "--calibration", "photos").exit_code == 0

    inputs = torch.stack([normalize(to_tensor(Image.open(path)), [0.3, 0.4, 0.5], STD) for path in photos])
    rows = map(json.loads, (tmp_path / "sets.jsonl").read_text().splitlines())
    for row, wanted in zip(rows, googlenet(inputs).softmax(1).detach().numpy(), strict=True):
        assert (row["size"], row["probabilities"]) == (3, pytest.approx(wanted[row["indices"]], abs=1e-3))


def saved(model, folder, architecture):
    inputs = torch.randn(20, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    predictor = eacp.Predictor(model, "splitcp").calibrate(inputs, model(inputs).argmax(1))
    predictor.save(folder, architecture)
    return lambda: np.array_equal(eacp.load_predictor(folder).predict(inputs).mask, predictor.predict(inputs).mask)


@pytest.mark.parametrize("transform_input", [True, False])
def test_a_saved_predictor_keeps_transform_input(googlenet, tmp_path, monkeypatch, transform_input):
    monkeypatch.setattr(googlenet, "transform_input", transform_input)
    gives_the_same_sets = saved(googlenet, tmp_path / "saved", "torchvision:googlenet")
    assert gives_the_same_sets()

    description = json.loads((file := tmp_path / "saved" / "predictor.json").read_text())
    del description["model"]["settings"]  # as the first release wrote it
    file.write_text(json.dumps(description))
    with pytest.warns(eacp.EacpWarning, match="whether its model had transform_input"):
        assert gives_the_same_sets() == transform_input


def test_fbnet_keeps_the_eps_of_its_published_weights(tmp_path, monkeypatch):
    monkeypatch.setattr("timm.models._builder.load_pretrained", lambda *_, **__: None)
    model, inputs = (
        settled(timm.create_model("fbnetc_100", pretrained=True, num_classes=3), 32),
        torch.ones(1, 3, 32, 32),
    )
    save_file(model.state_dict(), tmp_path / "net.safetensors")
    cards = []
    for from_scratch in (False, True):
        described = {"architecture": "timm:fbnetc_100@net.safetensors", "from_scratch": from_scratch}
        (tmp_path / "net.yaml").write_text(json.dumps(described))
        cards.append(make_card(parse_model(str(tmp_path / "net.yaml"))))
        assert torch.equal(cards[-1].load().eval()(inputs), model(inputs)) != from_scratch
    assert cards[0].identity() != cards[1].identity()
    assert saved(model, tmp_path / "saved", None)()


def test_a_side_head_may_keep_its_thousand_classes(tmp_path):
    model = models.inception_v3(init_weights=False)
    model.fc = nn.Linear(2048, 3)
    save_file(model.state_dict(), tmp_path / "net.safetensors")
    with pytest.raises(eacp.InputError, match="needs transform_input if it was fine-tuned") as refusal:
        make_card(parse_model(f"torchvision:inception_v3@{tmp_path / 'net.safetensors'}"))
    (tmp_path / "net.yaml").write_text("\n".join(re.findall("'(.*?)'", str(refusal.value))))
    card = make_card(parse_model(str(tmp_path / "net.yaml")))
    assert (card.classes.count, card.framing.mean, card.framing.std) == (3, (0.5,) * 3, (0.5,) * 3)


def test_a_vision_transformer_takes_the_image_size_of_its_weights(tmp_path):
    def build(n_classes, side=16):
        return models.VisionTransformer(side, 8, 1, 1, 4, 4, num_classes=n_classes)

    model, inputs = build(3, side=24).eval(), torch.randn(2, 3, 24, 24)
    nn.init.normal_(model.heads.head.weight)
    save_file(model.state_dict(), tmp_path / "net.safetensors")
    assert torch.equal(load_checkpoint(tmp_path / "net.safetensors", build, "vit")[0].eval()(inputs), model(inputs))
