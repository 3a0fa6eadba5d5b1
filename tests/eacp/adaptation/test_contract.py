"""What every registered adapter must do, and what sets the simple ones apart."""

import copy
import math

import pytest
import torch

import eacp
from eacp.adaptation import ADAPTERS, make_adapter, resolve_settings
from eacp.adaptation.base import run_batch
from eacp.adaptation.eata import estimate_fisher
from eacp.adaptation.guard import Signals, Verdict
from eacp.adaptation.norms import use_batch_statistics
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.rules import RULES
from eacp.conformal.rules.base import Rule
from eacp.models.hardware import Hardware
from eacp.models.network import Network
from eacp.store.states import read_state, write_state

pytestmark = pytest.mark.filterwarnings("ignore:guard fell back")
BATCHES = [torch.rand(rows, 3, 24, 48, generator=torch.Generator().manual_seed(rows)) for rows in (16, 15, 14, 1)]


def fresh(name, model, **settings):
    resolved = resolve_settings(name, AdapterSettings(**{"learning_rate": 0.02} | settings), 10, "default")
    fisher = estimate_fisher(network(model), torch.cat(BATCHES)[: resolved.fisher_images].split(16), resolved.blend)
    return make_adapter(name, network(model), resolved, fisher)


def network(model):
    return Network(copy.deepcopy(model), Hardware("cpu", "fp32", 0))


def run(adapter, batches):
    return torch.cat([run_batch(adapter, inputs, learn=True).logits for inputs in batches])


@pytest.mark.parametrize("name", ADAPTERS)
def test_a_restored_adapter_goes_on_exactly_as_the_original(name, make_network, tmp_path):
    original, restored = fresh(name, make_network()), fresh(name, make_network())
    run(original, BATCHES[:2])
    write_state(tmp_path / "state", original.state())
    restored.restore(read_state(tmp_path / "state"))
    logits = run(original, BATCHES[2:])
    assert (logits.shape, logits.requires_grad) == ((15, 10), False)
    assert torch.equal(run(restored, BATCHES[2:]), logits)
    assert restored.counts == original.counts


@pytest.mark.parametrize("name", ADAPTERS)
def test_exactly_the_settings_in_its_cache_key_matter(name, make_network, monkeypatch):
    monkeypatch.setattr(Signals, "judge", lambda *logits: Verdict.HELPS)  # or guard's own outputs stay hidden
    changes = {
        "predict": "before_step",
        "blend": 0.5,
        "learning_rate": 0.01,
        "momentum": 0,
        "entropy_margin": 0.5,
        "similarity_margin": 1.1,
        "fisher_weight": 0,
        "fisher_images": 5,
    }
    assert set(changes) == set(AdapterSettings.model_fields)
    usual = run(fresh(name, make_network()), BATCHES)
    changed = {key: run(fresh(name, make_network(), **{key: value}), BATCHES) for key, value in changes.items()}
    assert {key for key, logits in changed.items() if not torch.equal(logits, usual)} == set(ADAPTERS[name].settings)


@pytest.mark.parametrize("rule", [name for name, rule in RULES.items() if isinstance(rule, Rule)])
@pytest.mark.parametrize("name", ADAPTERS)
def test_any_adapter_goes_with_any_rule_and_leaves_the_callers_things_alone(name, rule, make_network):
    model, inputs = make_network(), torch.cat(BATCHES)
    before = copy.deepcopy((model.state_dict(), inputs))
    predictor = eacp.Predictor(model, f"{name}+{rule}", batch_size=16).calibrate(inputs, model(inputs).argmax(1))
    mask = predictor.predict(inputs).mask
    assert mask.shape == (46, 10)
    assert (predictor.predict(inputs).mask == mask).all()
    torch.testing.assert_close((model.state_dict(), inputs), before, atol=0, rtol=0)


@pytest.mark.parametrize("name", ADAPTERS)
def test_labels_that_come_with_the_test_batches_change_nothing(name, make_network):
    model, inputs = make_network(), torch.cat(BATCHES)
    predictor = eacp.Predictor(model, f"{name}+ecp2").calibrate(inputs, model(inputs).argmax(1))
    first, second = (predictor.predict([(x, torch.full([len(x)], label)) for x in BATCHES]).mask for label in (0, 7))
    assert (first == second).all()


def test_eata_is_eta_with_the_fisher_penalty(make_network):
    model, margin = make_network().train(), 0.4 * math.log(10)
    norms = [p for layer in model if isinstance(layer, torch.nn.BatchNorm2d) for p in layer.parameters()]
    squares = [
        [gradient**2 for gradient in torch.autograd.grad(-model(x).log_softmax(1).max(1).values.mean(), norms)]
        for x in torch.cat(BATCHES).split(16)
    ]
    fisher, start = [sum(each) / 3 for each in zip(*squares, strict=True)], [p.detach().clone() for p in norms]
    optimiser, wanted = torch.optim.SGD(norms, lr=0.02, momentum=0.9), []
    for inputs in BATCHES[:3]:
        entropy = torch.distributions.Categorical(logits=model(inputs)).entropy()
        entropy = entropy[entropy < margin]
        drift = sum((f * (p - p0) ** 2).sum() for f, p, p0 in zip(fisher, norms, start, strict=True))
        optimiser.zero_grad()
        (((margin - entropy.detach()).exp() * entropy).mean() + 2000 * drift).backward()
        optimiser.step()
        wanted.append(model(inputs))
    eata, eta = (run(fresh(name, make_network(), similarity_margin=1.1), BATCHES[:3]) for name in ("eata", "eta"))
    torch.testing.assert_close(eata, torch.cat(wanted), atol=2e-3, rtol=0)
    assert (eata - eta).abs().max() > 0.05


def test_bn_is_the_model_in_training_mode(make_network):
    wanted = torch.cat([make_network().train()(inputs) for inputs in BATCHES])
    torch.testing.assert_close(run(fresh("bn", make_network()), BATCHES), wanted)
    with pytest.raises(eacp.InputError, match="no batch norm"):
        eacp.Predictor(torch.nn.LayerNorm(3), "bn")


def test_tent_descends_the_mean_entropy_with_momentum(make_network):
    model, wanted = make_network().train(), []
    norms = [p for layer in model if isinstance(layer, torch.nn.BatchNorm2d) for p in layer.parameters()]
    optimiser = torch.optim.SGD(norms, lr=0.02, momentum=0.9)
    for inputs in BATCHES:
        optimiser.zero_grad()
        torch.distributions.Categorical(logits=model(inputs)).entropy().mean().backward()
        optimiser.step()
        wanted.append(model(inputs))
    torch.testing.assert_close(run(fresh("tent", make_network()), BATCHES), torch.cat(wanted), atol=1e-3, rtol=0)


@pytest.mark.parametrize("blend", [0, 0.25, 0.999999])
@pytest.mark.parametrize("shape", [(9, 3), (9, 3, 5), (2, 3, 4, 5)])
def test_blend_weighs_the_statistics_and_passes_gradients_through_them(blend, shape):
    torch.manual_seed(0)
    layer = (torch.nn.BatchNorm2d if len(shape) == 4 else torch.nn.BatchNorm1d)(3).eval()
    stored = {name: torch.rand(3) + 0.5 for name in ("weight", "bias", "running_mean", "running_var")}
    layer.load_state_dict(stored, strict=False)
    inputs, direction = (3 * torch.randn(shape) + 2).requires_grad_(), torch.randn(shape)
    values = inputs.movedim(1, -1).flatten(0, -2)
    mean = (1 - blend) * stored["running_mean"] + blend * values.mean(0)
    variance = (1 - blend) * stored["running_var"] + blend * values.var(0, correction=0)
    wanted = ((inputs.movedim(1, -1) - mean) / (variance + 1e-5).sqrt() * stored["weight"] + stored["bias"]).movedim(
        -1, 1
    )

    use_batch_statistics(layer, blend)
    found = layer(inputs)
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(*(torch.autograd.grad(each, inputs, direction) for each in (found, wanted)))
    assert torch.equal(layer.running_mean, stored["running_mean"])
