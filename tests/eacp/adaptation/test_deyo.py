import copy
import itertools
import math

import pytest
import torch
from torch import nn

import eacp
from eacp.adaptation import make_adapter, resolve_settings
from eacp.adaptation.base import run_batch
from eacp.adaptation.settings import AdapterSettings
from eacp.models.hardware import Hardware
from eacp.models.network import Network

BATCHES = torch.rand(6, 16, 3, 24, 48, generator=torch.Generator().manual_seed(0))


def watched_deyo(model, **settings):
    """With the list of the batches that its model is given."""
    resolved = resolve_settings("deyo", AdapterSettings(**settings), 10, "default")
    deyo, given = make_adapter("deyo", Network(copy.deepcopy(model), Hardware("cpu", "fp32", 0)), resolved), []
    deyo.network.model.register_forward_pre_hook(lambda _, arguments: given.append(arguments[0].clone()))
    return deyo, given


def patches(image):
    height, width = image.shape[1] // 4, image.shape[2] // 4
    corners = itertools.product(range(0, 4 * height, height), range(0, 4 * width, width))
    return [image[:, top : top + height, left : left + width].flatten().tolist() for top, left in corners]


def pooling():
    return nn.Sequential(nn.GroupNorm(1, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten())


def test_it_follows_the_papers_steps(normed_network):
    deyo, given = watched_deyo(normed_network, learning_rate=0.02)
    model, counts = normed_network.train(), {"seen": 96, "reliable": 0, "used": 0}
    optimiser = torch.optim.SGD([*model[1].parameters(), *model[4].parameters()], lr=0.02, momentum=0.9)
    for inputs in BATCHES:
        given.clear()
        found = run_batch(deyo, inputs, learn=True).logits

        outputs = torch.distributions.Categorical(logits=model(inputs))
        kept = [row for row in range(16) if outputs.entropy()[row] < 0.5 * math.log(10)]
        # Only the orders are taken from the adapter.
        assert [sorted(patches(image)) for image in given[1]] == [sorted(patches(inputs[row])) for row in kept]
        losses = []
        for row, shuffled in zip(kept, model(given[1]).softmax(1), strict=True):
            entropy, top = outputs.entropy()[row], outputs.probs[row].argmax()
            if (d := (outputs.probs[row, top] - shuffled[top]).item()) > 0.2:
                losses.append(entropy * (math.exp(0.4 * math.log(10) - entropy.item()) + math.exp(d)))
        if losses:
            optimiser.zero_grad()
            torch.stack(losses).mean().backward()
            optimiser.step()
        counts["reliable"] += len(kept)
        counts["used"] += len(losses)
        torch.testing.assert_close(found, model(inputs), atol=2e-3, rtol=0)
    assert 0 < counts["used"] < counts["reliable"]
    assert deyo.counts == counts


@pytest.mark.parametrize("size", [(8, 8), (4, 4), (7, 6), (11, 30), (29, 5)])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_each_image_of_any_size_gets_a_shuffle_of_its_own(size, layout):
    image = torch.arange(3.0 * math.prod(size)).view(3, *size)
    inputs = torch.stack([image, image]).contiguous(memory_format=layout)
    deyo, given = watched_deyo(pooling(), entropy_margin=5)
    before = torch.get_rng_state()
    deyo.step(inputs)
    deyo.step(inputs)
    assert torch.equal(torch.get_rng_state(), before)
    assert len({str(patches(each)) for each in (image, *given[1], *given[3])}) == 5
    height, width = (length // 4 * 4 for length in size)
    for shuffled in given[1]:
        assert sorted(patches(shuffled)) == sorted(patches(image))
        assert torch.equal(shuffled[:, height:], image[:, height:])
        assert torch.equal(shuffled[:, :, width:], image[:, :, width:])


def test_a_model_that_is_blind_to_shape_learns_nothing_and_says_so():
    inputs, labels = BATCHES.flatten(0, 1), torch.arange(96) % 3
    predictor = eacp.Predictor(pooling(), "deyo", adaptation={"entropy_margin": 5})
    predictor.calibrate(inputs, labels, allow_chance=True)
    with pytest.warns(eacp.EacpWarning, match=r"only 0 of 96 .* smaller adaptation\.shape_margin"):
        predictor.predict(inputs)


@pytest.mark.parametrize("shape", [(5, 3), (5, 3, 16), (5, 16, 16, 3), (5, 3, 8, 8, 8)])
def test_what_is_no_batch_of_images_is_refused(shape):
    with pytest.raises(eacp.InputError, match=r"images only: .*channels, height, width"):
        run_batch(watched_deyo(pooling())[0], torch.zeros(shape), learn=True)
