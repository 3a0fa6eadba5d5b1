import copy
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import timm
import torch
from scipy.special import softmax
from scipy.stats import entropy
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import eacp
from named import ANIMALS, draw, split_sets


@pytest.fixture
def images():
    coarse = torch.rand(129, 3, 3, 6, generator=torch.Generator().manual_seed(0))
    return nn.functional.interpolate(coarse, (24, 48))


@pytest.fixture
def labels(make_network, images):
    noise = 3 * torch.randn(129, 10, generator=torch.Generator().manual_seed(1))
    return (make_network()(images) + noise).argmax(1)


def test_a_frozen_method_gives_the_sets_of_the_formula(make_network, images, labels):
    model = make_network()
    probabilities = model(images).detach().double().softmax(1).numpy()
    threshold = np.sort(probabilities[np.arange(99), labels[:99]])[9]
    scale = max(1, np.quantile(entropy(probabilities[99:], axis=1), 0.9) ** 2)

    predictor = eacp.Predictor(model, method="ecp2")
    predictor.calibrate(DataLoader(TensorDataset(images[:99], labels[:99]), batch_size=32))
    assert predictor.calibration.threshold == pytest.approx(threshold, rel=1e-4)
    test = TensorDataset(images[99:], labels[99:])
    for data in (images[99:], images[99:].double().numpy(), test, DataLoader(test, 7), [{"image": images[99:]}]):
        assert np.array_equal(predictor.predict(data).mask, probabilities[99:] * scale >= threshold)


def test_the_callers_model_and_inputs_are_unchanged(make_network, images, labels):
    model = make_network().train()
    weights, pixels = copy.deepcopy(model.state_dict()), images.clone()
    eacp.Predictor(model, "eacp2").calibrate(images, labels).predict(images)
    assert all(torch.equal(weights[name], value) for name, value in model.state_dict().items())
    assert all(layer.training and not layer._forward_pre_hooks for layer in model.modules())
    assert all(parameter.requires_grad and parameter.grad is None for parameter in model.parameters())
    assert torch.equal(images, pixels)


@pytest.mark.parametrize("predict", ["after_step", "before_step", "after_pass"])
def test_each_call_adapts_from_fresh_weights_even_without_gradients(make_network, images, labels, predict):
    settings = {"learning_rate": 0.05, "predict": predict}
    predictor = eacp.Predictor(make_network(), "eacp2", adaptation=settings).calibrate(images, labels)
    first = predictor.predict(images)
    with torch.inference_mode():
        assert predictor.predict(images.clone()).entropy_quantile == first.entropy_quantile
    still = eacp.Predictor(make_network(), "eacp2", adaptation={"learning_rate": 0}).calibrate(images, labels)
    assert still.predict(images).entropy_quantile != first.entropy_quantile


def test_shuffled_inputs_come_back_in_their_own_order():
    model = nn.Sequential(nn.LayerNorm(5))
    classes = torch.arange(5).repeat_interleave(20)
    inputs = nn.functional.one_hot(classes).float()
    predictor = eacp.Predictor(model, "eacp2", batch_size=8, adaptation={"entropy_margin": 2})
    assert predictor.calibrate(inputs, classes).predict(inputs).accuracy(classes) == 1


@pytest.mark.parametrize("method", ["splitcp", "eacp2"])
def test_a_shuffling_loader_gives_sets_in_its_data_sets_order(method):
    classes = torch.arange(5).repeat_interleave(20)
    loader = DataLoader(nn.functional.one_hot(classes).float(), 16, shuffle=True, drop_last=True)
    predictor = eacp.Predictor(nn.LayerNorm(5), method, adaptation={"entropy_margin": 2}).calibrate(loader, classes)
    assert predictor.calibration.threshold > 0.7
    assert copy.deepcopy(predictor).predict(loader).accuracy(classes) == 1


def test_a_scripted_model_works_frozen(make_network, images, labels):
    plain, scripted = (eacp.Predictor(model, "ecp2") for model in (make_network(), torch.jit.script(make_network())))
    assert scripted.calibrate(images, labels).calibration.threshold == pytest.approx(
        plain.calibrate(images, labels).calibration.threshold
    )


def test_misuse_is_explained(make_network, images, labels):
    predictor = eacp.Predictor(make_network())
    with pytest.raises(eacp.InputError, match="Call calibrate"):
        predictor.predict(images)
    with pytest.raises(eacp.InputError, match="needs labels"):
        predictor.calibrate(images)
    with pytest.raises(eacp.InputError, match="no inputs"):
        predictor.calibrate(images, labels).predict(images[:0])
    with pytest.raises(eacp.InputError, match=r"shape \(3, 24, 48\).*torch.stack"):
        predictor.predict(list(images))
    with pytest.raises(eacp.InputError, match="no batch, layer or group norm"):
        eacp.Predictor(nn.Linear(3, 3), "eacp2")
    with pytest.raises(eacp.InputError, match="the default does not"):
        eacp.Predictor(make_network(), adaptation={"learning_rate": 0.1})
    with pytest.raises(eacp.InputError, match="needs test labels"):
        eacp.Predictor(make_network(), "oracle")
    with pytest.raises(eacp.InputError, match="row of logits"):
        eacp.Predictor(nn.Identity(), "ecp2").calibrate(images, labels)


def test_single_inputs_are_judged_with_the_window_before_them():
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(700, 50)) * np.repeat([6, 2], [500, 200])[:, None]
    labels, probabilities = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1), softmax(logits, axis=1)
    threshold = np.sort(probabilities[range(500), labels[:500]])[49]
    predictor = eacp.Predictor(nn.Identity(), "ecp2", window=32).calibrate(logits[:500], labels[:500])
    with pytest.warns(eacp.EacpWarning, match="needs 20 inputs") as caught:
        masks = [predictor.predict(logits[row : row + 1]).mask for row in range(500, 700)]
    assert len(caught) == 1  # a window of 32 is too short to warn of shift
    for row, mask in enumerate(masks, 500):
        recent = probabilities[max(500, row - 31) : row + 1]
        scale = np.quantile(entropy(recent, axis=1), 0.9) ** 2 if len(recent) >= 20 else 1
        assert np.array_equal(mask, [probabilities[row] * scale >= threshold])

    with pytest.raises(eacp.InputError, match="NaN"):
        predictor.predict(np.full((1, 50), np.nan))
    assert predictor.predict(logits[-1:]).mean_size > (probabilities[-1] >= threshold).sum()
    predictor.reset()
    predictor.predict(logits[600:])
    wanted = np.quantile(entropy(probabilities[[*range(669, 700), 0]], axis=1), 0.9)
    assert predictor.predict(logits[:1]).entropy_quantile == pytest.approx(wanted)


def test_single_inputs_draw_their_own_lots():
    logits = np.random.default_rng(0).normal(size=(200, 5))
    predictor = eacp.Predictor(nn.Identity(), "aps", alpha=0.5).calibrate(
        logits, logits.argmax(axis=1), allow_chance=True
    )
    assert {predictor.predict(logits[:1]).mean_size for _ in range(30)} == {0, 1}


def test_a_small_call_is_not_adapted(make_network, images, labels):
    adapting, frozen = (eacp.Predictor(make_network(), name).calibrate(images, labels) for name in ("eta", "splitcp"))
    with pytest.warns(eacp.EacpWarning, match="run the frozen model"):
        assert np.array_equal(adapting.predict(images[:19]).mask, frozen.predict(images[:19]).mask)


def test_a_saved_calibration_knows_its_model_and_adapter(make_network, images, labels, tmp_path):
    first = eacp.Predictor(make_network(), "bn+mass", adaptation={"blend": 0.5}).calibrate(images, labels)
    first.calibration.save(tmp_path / "saved")
    saved = eacp.load_calibration(tmp_path / "saved")
    assert saved.model == "Sequential"
    for method in ("bn+mass", "mass"):
        fresh, loaded = (eacp.Predictor(make_network(), method, adaptation={"blend": 0.5}) for _ in range(2))
        loaded.calibration = saved
        assert np.array_equal(loaded.predict(images / 2).mask, fresh.calibrate(images, labels).predict(images / 2).mask)
    with pytest.raises(eacp.InputError, match="other weights"):
        eacp.Predictor(make_network(seed=1), "ecp2").calibration = saved
    with pytest.raises(eacp.InputError, match=r"blend 0\.5, not 1"):
        eacp.Predictor(make_network(), "bn+mass").calibration = saved
    with pytest.warns(eacp.EacpWarning, match="made in fp32"):
        eacp.Predictor(make_network(), "ecp2", precision="bf16").calibration = saved


@pytest.mark.parametrize("method", ["auto", "eata+auto"])
def test_a_saved_predictor_gives_the_same_sets(make_network, images, labels, tmp_path, method):
    predictor = eacp.Predictor(make_network(), method, 0.2, batch_size=16, adaptation={"learning_rate": 0.01})
    predictor.calibrate(images, labels).save(tmp_path / "saved", "demo:narrow")
    assert {file.suffix for file in (tmp_path / "saved").iterdir()} == {".json", ".safetensors"}
    assert np.array_equal(
        *(each.predict(images / 2).mask for each in (predictor, eacp.load_predictor(tmp_path / "saved")))
    )
    with pytest.raises(eacp.InputError, match="exists already"):
        predictor.save(tmp_path / "saved", "demo:narrow")


def transformer():
    transformers = pytest.importorskip("transformers")
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1], num_labels=10)
    return transformers.ResNetForImageClassification(config)


@pytest.mark.parametrize("build", [lambda: timm.create_model("test_resnet", num_classes=10), transformer, nn.Flatten])
def test_usual_models_need_no_architecture(build, images, labels, tmp_path):
    predictor = eacp.Predictor(build(), "aps", probabilities=False).calibrate(images, labels)
    predictor.save(tmp_path / "saved")
    assert np.array_equal(eacp.load_predictor(tmp_path / "saved").predict(images).mask, predictor.predict(images).mask)


@pytest.mark.parametrize(
    ("architecture", "message"),
    [(None, "Cannot rebuild"), ("demo:wide", "Cannot rebuild"), (lambda: 0, "cannot import")],
)
def test_a_model_that_could_not_be_loaded_is_not_saved(make_network, images, labels, tmp_path, architecture, message):
    with pytest.raises(eacp.InputError, match=f"{message}.*architecture="):
        eacp.Predictor(make_network(), "ecp2").calibrate(images, labels).save(tmp_path / "saved", architecture)
    assert not list(tmp_path.iterdir())


def named_outputs():
    logits, labels = draw(0)
    return torch.tensor(logits, dtype=torch.float32), labels


@pytest.mark.parametrize("names", [ANIMALS, [1, 2, 3, 4]])
def test_labels_may_be_the_names_of_the_models_classes(names):
    logits, labels = named_outputs()
    loader = DataLoader([(row, names[label]) for row, label in zip(logits, labels, strict=True)], 32, shuffle=True)
    predictor = eacp.Predictor(nn.Identity(), "splitcp").calibrate(loader, classes=names)
    sets, wanted = predictor.predict(logits), split_sets(logits.double().numpy(), labels, logits.double().numpy())
    assert predictor.calibration.classes == names
    assert [sets.names(row) for row in range(200)] == [[names[i] for i in np.flatnonzero(row)] for row in wanted]
    with pytest.raises(eacp.InputError, match="3 names, but the model gives 4"):
        predictor.calibrate(loader, classes=names[:3])


@pytest.mark.filterwarnings("error::eacp.EacpWarning")
def test_labels_that_are_numbered_another_way_draw_a_warning():
    logits, labels = named_outputs()
    predictor = eacp.Predictor(nn.Identity(), "splitcp").calibrate(logits, labels)
    with pytest.warns(eacp.EacpWarning, match="chance is 25.0%"):
        predictor.calibrate(logits, 3 - labels)
    predictor.calibrate(logits, 3 - labels, allow_chance=True)


@pytest.mark.parametrize("method", ["wcp", "rc", "eacp2"])
def test_threads_get_the_sets_that_one_thread_would(method):
    class Slow(nn.Sequential):
        def forward(self, inputs):
            logits = super().forward(inputs)
            time.sleep(0.002)  # lets another thread in between the features and the logits
            return logits

    torch.manual_seed(0)
    model, batches = Slow(nn.Linear(6, 12), nn.LayerNorm(12), nn.Linear(12, 4)), [*torch.randn(9, 100, 6)]
    predictor = eacp.Predictor(model, method, adaptation={"entropy_margin": 9, "similarity_margin": 2})
    predictor.calibrate(batches[0], model(batches[0]).argmax(1))
    alone = [predictor.predict(batch).mask for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal([sets.mask for sets in pool.map(predictor.predict, batches)], alone)
    assert np.array_equal(copy.deepcopy(predictor).predict(batches[0]).mask, alone[0])


def test_a_predictor_certifies_the_inputs_at_hand_and_later_ones(tmp_path):
    (logits, labels), (new, new_labels) = named_outputs(), draw(1)
    new, known = torch.tensor(new[:, [1, 2, 3, 0]], dtype=torch.float32), dict(enumerate(new_labels[:40]))
    calibration, predictor = eacp.calibrate(logits, labels), eacp.Predictor(nn.Identity(), "certified")
    with pytest.raises(eacp.InputError, match="needs the labels of a few"):
        predictor.calibrate(logits, labels).predict(new)
    assert list(predictor.predict(new, known=known)) == list(calibration.predict(new, "certified", known=known))

    predictor.certify(new[:150], known, confidence=0.9).save(tmp_path / "saved")
    wanted = calibration.certify(new[:150], known, confidence=0.9).predict(new[150:], "certified")
    loaded = eacp.load_predictor(tmp_path / "saved")
    assert [loaded.predict(row[None])[0] for row in new[150:]] == list(loaded.predict(new[150:])) == list(wanted)


def test_labels_certify_adapted_outputs_but_not_later_ones():
    (logits, labels), (new, new_labels) = named_outputs(), draw(1)
    new, known = torch.tensor(new + np.array([9, 0, 0, 0]), dtype=torch.float32), dict(enumerate(new_labels[:40]))
    predictor = eacp.Predictor(nn.BatchNorm1d(4), "bn+certified").calibrate(logits, labels)
    assert predictor.predict(new, known=known).accuracy(new_labels) > 0.8
    with pytest.raises(eacp.InputError, match="adapts anew"):
        predictor.certify(new, known)
