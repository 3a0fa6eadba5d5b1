import functools
import hashlib
import http.server
import json
import threading

import numpy as np
import pytest
import timm
import torch
import torchvision
from PIL import Image

from eacp import InputError
from eacp.errors import DownloadError
from eacp.models.cards import check_name, make_card
from eacp.models.hardware import Hardware
from eacp.models.names import PAPER_MODELS, parse_model
from eacp.models.network import Network
from eacp.models.sources import timm as timm_source
from eacp.models.sources import torchvision as torchvision_source
from tests.support.texts import tiny_tokenizer

SIZES = [(500, 333), (333, 500), (301, 300), (90, 61)]


def picture(size):
    patches = np.random.default_rng(0).integers(256, size=(20, 20, 3), dtype=np.uint8)
    return Image.fromarray(patches).resize(size)


def ours(preprocessing, image):
    pixels = (np.asarray(preprocessing.frame(image)) / 255 - preprocessing.mean) / preprocessing.std
    return torch.tensor(pixels).permute(2, 0, 1).float()


@pytest.mark.parametrize(
    "name", ["resnet18.a1_in1k", "vit_small_patch16_224.augreg_in21k_ft_in1k", "convnext_tiny.in12k_ft_in1k_384"]
)
def test_preprocessing_is_timms(name):
    config = timm.data.resolve_data_config(pretrained_cfg=timm.get_pretrained_cfg(name).to_dict())
    preprocessing = timm_source.describe(name, [])[1]
    for image in map(picture, SIZES):
        torch.testing.assert_close(ours(preprocessing, image), timm.data.create_transform(**config)(image))


@pytest.mark.parametrize("name", ["resnet50.IMAGENET1K_V1", "resnet50.IMAGENET1K_V2", "efficientnet_b1.IMAGENET1K_V1"])
def test_preprocessing_is_torchvisions(name):
    architecture, tag = name.split(".")
    transform = torchvision.models.get_model_weights(architecture)[tag].transforms()
    for image in map(picture, SIZES):
        torch.testing.assert_close(ours(torchvision_source.describe(name, [])[1], image), transform(image))


@pytest.mark.parametrize(
    ("name", "resize", "mean"),
    [
        ("resnet50", 256, 0.485),
        ("ResNet152", 256, 0.485),
        ("vit-s", 248, 0.5),
        ("vitB", 248, 0.5),
        ("deit3-s", 248, 0.485),
        ("deit3B", 248, 0.485),
    ],
)
def test_the_papers_models_bring_their_own_preprocessing(name, resize, mean):
    spec = parse_model(name)
    source = {"timm": timm_source, "torchvision": torchvision_source}[spec.source]
    assert f"{spec.source}:{source.resolve(spec.architecture)}" in PAPER_MODELS.values()
    classes, preprocessing = source.describe(spec.architecture, [])
    assert (preprocessing.resize, preprocessing.mean[0], classes.wordnet_ids[65]) == (resize, mean, "n01751748")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("resnet5", "Did you mean 'resnet50'"),
        ("tim:resnet18", "Did you mean 'timm:resnet18'"),
        ("timm:resnet18.a1_in1kk", "Did you mean 'timm:resnet18.a1_in1k'"),
        ("torchvision:resnet188", "Did you mean 'torchvision:resnet18'"),
        ("torchvision:resnet18.V7", "IMAGENET1K_V1"),
        ("best.pth", "timm:resnet18@best.pth"),
        ("timm:resnet18@nowhere.pth", "no file"),
    ],
)
def test_a_mistyped_model_gets_a_hint(name, message):
    with pytest.raises(InputError, match=message):
        check_name(parse_model(name))


@pytest.fixture
def served(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_torchvision_weights_are_downloaded_checked_and_loaded(tmp_path, monkeypatch, served):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    original = torchvision.models.squeezenet1_1().eval()
    torch.save(original.state_dict(), tmp_path / "net-00000000.pth")
    weights = torchvision.models.SqueezeNet1_1_Weights.IMAGENET1K_V1.value
    monkeypatch.setattr(weights, "url", f"{served}/net-00000000.pth")
    with pytest.raises(DownloadError, match="invalid hash"):
        make_card(parse_model("torchvision:squeezenet1_1"))

    name = f"net-{hashlib.sha256((tmp_path / 'net-00000000.pth').read_bytes()).hexdigest()[:8]}.pth"
    (tmp_path / "net-00000000.pth").rename(tmp_path / name)
    monkeypatch.setattr(weights, "url", f"{served}/{name}")
    card, inputs = make_card(parse_model("torchvision:squeezenet1_1")), torch.rand(1, 3, 64, 64)
    assert not card.has_norm_layers
    torch.testing.assert_close(card.load().eval()(inputs), original(inputs))


@pytest.mark.parametrize("family", ["ViT", "ResNet"])
def test_a_transformers_model_gives_its_own_logits(tmp_path, family):
    transformers = pytest.importorskip("transformers", reason="the hf extra is not installed")
    names = {0: "cat", 1: "dog", 2: "eel"}
    if family == "ViT":
        sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
        model = transformers.ViTForImageClassification(transformers.ViTConfig(image_size=32, id2label=names, **sizes))
        processor = transformers.ViTImageProcessor(size={"height": 32, "width": 32})
    else:
        config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16], depths=[1], id2label=names)
        model = transformers.ResNetForImageClassification(config)
        processor = transformers.ConvNextImageProcessor(size={"shortest_edge": 32}, crop_pct=0.875)
    model.eval().save_pretrained(tmp_path / "saved")
    processor.save_pretrained(tmp_path / "saved")

    card = make_card(parse_model(f"hf:{tmp_path / 'saved'}"))
    assert card.classes.names == ["cat", "dog", "eel"]
    for image in map(picture, SIZES):
        theirs = processor(image, return_tensors="pt")["pixel_values"]
        torch.testing.assert_close(ours(card.preprocessing, image), theirs[0], atol=0.02, rtol=0)
    forward = Network(card.load(), Hardware("cpu", "fp32", 0)).predict_frozen(theirs)
    torch.testing.assert_close(forward.logits, model(theirs).logits)
    assert forward.features.shape == (1, 16)


def test_a_model_file_that_reorders_the_weights_own_classes_is_refused(tmp_path, shared_data):
    def card_with(names, **more):
        described = {"architecture": "timm:resnet18.a1_in1k", "classes": names} | more
        (tmp_path / "model.yaml").write_text(json.dumps(described))
        return make_card(parse_model(str(tmp_path / "model.yaml")))

    names = torchvision.models.ResNet18_Weights.DEFAULT.meta["categories"]
    assert card_with(names).classes.names == names
    with pytest.raises(InputError, match="in another order") as refusal:
        card_with(sorted(names))
    checkpoint = str(refusal.value).partition("add checkpoint: ")[2]
    assert card_with(sorted(names), checkpoint=checkpoint).classes.names == sorted(names)


def test_a_clip_classifier_saved_with_its_whole_processor_takes_images(tmp_path):
    transformers = pytest.importorskip("transformers", minversion="5")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.CLIPConfig(vision_config=sizes | {"image_size": 32, "patch_size": 8}, num_labels=3)
    (model := transformers.CLIPForImageClassification(config).eval()).save_pretrained(tmp_path)
    tiny_tokenizer().save_pretrained(tmp_path)
    with pytest.raises(InputError, match="what prepares its inputs"):
        make_card(parse_model(f"hf:{tmp_path}"))

    images = transformers.CLIPImageProcessor(size={"shortest_edge": 32}, crop_size={"height": 32, "width": 32})
    transformers.CLIPProcessor(images, tiny_tokenizer()).save_pretrained(tmp_path)
    card, image = make_card(parse_model(f"hf:{tmp_path}")), picture(SIZES[0])
    theirs = images(image, return_tensors="pt")["pixel_values"]
    torch.testing.assert_close(ours(card.preprocessing, image), theirs[0], atol=0.02, rtol=0)
    torch.testing.assert_close(card.load()(theirs).logits, model(theirs).logits)

    (tmp_path / "model.safetensors").write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"Cannot load .*\)\. Save it again with save_pretrained\.$"):
        make_card(parse_model(f"hf:{tmp_path}"))
