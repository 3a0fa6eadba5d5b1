"""What every registered adapter must do, and what sets the simple ones apart."""

import copy
import math
from contextlib import nullcontext

import pytest
import torch
from torch import nn

import eacp
from eacp.adaptation import ADAPTERS, make_adapter, resolve_settings
from eacp.adaptation.base import run_batch
from eacp.adaptation.eata import estimate_fisher
from eacp.adaptation.guard import GuardState, Signals
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.rules import RULES
from eacp.conformal.rules.base import Rule
from eacp.models.hardware import Hardware
from eacp.models.network import Network
from eacp.models.speed.speedups import sped_up
from eacp.store.states import read_state, write_state

pytestmark = pytest.mark.filterwarnings("ignore:guard fell back")
BATCHES = [torch.rand(rows, 3, 24, 48, generator=torch.Generator().manual_seed(rows)) for rows in (16, 15, 14, 1)]


def fresh(name, model, precision="fp32", kept=None, **settings):
    resolved = resolve_settings(name, AdapterSettings(**{"learning_rate": 0.02} | settings), 10, "default")
    fisher = estimate_fisher(network(model), torch.cat(BATCHES)[: resolved.fisher_images].split(16), resolved.blend)
    return make_adapter(name, network(model, precision, kept), resolved, fisher)


def network(model, precision="fp32", kept=None):
    return Network(copy.deepcopy(model), Hardware("cpu", precision, 0), kept=kept)


def run(adapter, batches):
    return torch.cat([run_batch(adapter, inputs, learn=True).logits for inputs in batches])


@pytest.mark.parametrize("name", ADAPTERS)
def test_a_restored_adapter_goes_on_exactly_as_the_original(name, normed_network, tmp_path):
    original, restored = fresh(name, normed_network), fresh(name, normed_network)
    run(original, BATCHES[:2])
    write_state(tmp_path / "state", original.state())
    restored.restore(read_state(tmp_path / "state"))
    logits = run(original, BATCHES[2:])
    assert (logits.shape, logits.requires_grad) == ((15, 10), False)
    assert torch.equal(run(restored, BATCHES[2:]), logits)
    assert restored.counts == original.counts


@pytest.mark.parametrize("name", ADAPTERS)
def test_exactly_the_settings_in_its_cache_key_matter(name, make_network, monkeypatch):
    monkeypatch.setattr(Signals, "judge", lambda *logits: GuardState.HELPS)  # or guard's own outputs stay hidden
    changes = {
        "predict": "before_step",
        "blend": 0.5,
        "learning_rate": 0.01,
        "momentum": 0,
        "entropy_margin": 0.5,
        "similarity_margin": 1.1,
        "fisher_weight": 0,
        "fisher_images": 5,
        "collapse_entropy": 5,
        "shape_margin": -1,
    }
    assert set(changes) == set(AdapterSettings.model_fields)
    usual = run(fresh(name, make_network()), BATCHES)
    changed = {key: run(fresh(name, make_network(), **{key: value}), BATCHES) for key, value in changes.items()}
    assert {key for key, logits in changed.items() if not torch.equal(logits, usual)} == set(ADAPTERS[name].settings)


@pytest.mark.parametrize(
    "rule", [name for name, rule in RULES.items() if isinstance(rule, Rule) and not rule.uses_known]
)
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


@pytest.mark.parametrize("name", ADAPTERS)
def test_it_does_the_same_to_a_model_that_was_sped_up(name, normed_network):
    quick = sped_up(normed_network, (24, 48), "cpu", frozen=False)
    assert not quick[0].weight.is_contiguous()
    plain, quick = (run(fresh(name, model), BATCHES) for model in (normed_network, quick))
    torch.testing.assert_close(quick, plain, atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", ADAPTERS)
def test_it_does_the_same_to_a_model_that_works_in_place(name, make_network):
    found = []
    for in_place in (False, True):
        model = nn.Sequential(nn.Hardswish(inplace=in_place), make_network())
        found.append(run(fresh(name, model), copy.deepcopy(BATCHES)))
    assert torch.equal(*found)


@pytest.mark.parametrize("name", [name for name, entry in ADAPTERS.items() if entry.needs == "norm"])
@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_it_learns_in_half_precision_with_classes_masked(name, precision, make_network):
    adapter = fresh(name, make_network(), precision=precision, kept=[*range(1, 10)])
    start = adapter.state()["parameter/1.weight"]
    adapter.step(BATCHES[0])
    assert 0 < abs(adapter.state()["parameter/1.weight"] - start).max() < 1


@pytest.mark.parametrize("name", ADAPTERS)
def test_only_an_adapter_for_images_refuses_a_table(name):
    model, rows = nn.Sequential(nn.BatchNorm1d(3)), 9 * torch.eye(3).repeat(10, 1)
    refusal = pytest.raises(eacp.InputError, match=rf"'{name}' is for images only.* shape \(30, 3\)")
    with refusal if ADAPTERS[name].images_only else nullcontext():
        eacp.Predictor(model, name).calibrate(rows, rows.argmax(1))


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
