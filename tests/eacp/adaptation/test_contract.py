"""What every registered adapter must do, and what sets the simple ones apart."""

import copy

import pytest
import torch

import eacp
from eacp.adaptation import ADAPTERS, make_adapter
from eacp.adaptation.base import run_batch
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.rules import RULES
from eacp.conformal.rules.base import Rule
from eacp.models.hardware import Hardware
from eacp.models.network import Network
from eacp.store.states import read_state, write_state

BATCHES = [torch.rand(rows, 3, 24, 48, generator=torch.Generator().manual_seed(rows)) for rows in (16, 15, 14, 1)]


def fresh(name, model, **settings):
    resolved = AdapterSettings(**{"learning_rate": 0.02} | settings).resolve(10, "default")
    return make_adapter(name, Network(copy.deepcopy(model), Hardware("cpu", "fp32", 0)), resolved)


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
def test_exactly_the_settings_in_its_cache_key_matter(name, make_network):
    changes = {
        "predict": "before_step",
        "learning_rate": 0.01,
        "momentum": 0,
        "entropy_margin": 0.5,
        "similarity_margin": 1.1,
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
    assert predictor.predict(inputs).mask.shape == (46, 10)
    torch.testing.assert_close((model.state_dict(), inputs), before, atol=0, rtol=0)


def test_bn_is_the_model_in_training_mode(make_network):
    wanted = torch.cat([make_network().train()(inputs) for inputs in BATCHES])
    torch.testing.assert_close(run(fresh("bn", make_network()), BATCHES), wanted)
    with pytest.raises(eacp.InputError, match="no batch norm"):
        fresh("bn", torch.nn.LayerNorm(3))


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
