import copy

import numpy as np
import pytest
import torch
from scipy.stats import entropy
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import eacp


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
    predictor = eacp.Predictor(make_network(), adaptation=settings).calibrate(images, labels)
    first = predictor.predict(images)
    with torch.inference_mode():
        assert predictor.predict(images.clone()).entropy_quantile == first.entropy_quantile
    still = eacp.Predictor(make_network(), adaptation={"learning_rate": 0}).calibrate(images, labels)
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
        eacp.Predictor(nn.Linear(3, 3))
    with pytest.raises(eacp.InputError, match="needs test labels"):
        eacp.Predictor(make_network(), "oracle")
    with pytest.raises(eacp.InputError, match="row of logits"):
        eacp.Predictor(nn.Identity(), "ecp2").calibrate(images, labels)
