"""Models as people hold them: wrapped, patched, and returning more than logits."""

import copy
import json
import threading
from collections import namedtuple
from functools import partial, wraps
from types import MethodType

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn
from torch.nn.utils import parametrizations, prune

import eacp

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

_random = torch.Generator().manual_seed(0)
LABELS = torch.randint(10, (199,), generator=_random)
INPUTS = torch.randn(199, 10, generator=_random) + 3 * torch.eye(10)[LABELS]
SHIFTED = 2 * INPUTS + 3 * torch.randn(10, generator=_random)
SETTINGS = {"learning_rate": 0.01, "entropy_margin": 2, "similarity_margin": 2}
FACTORIES = """
import torch
from torch import nn

def plain():
    return nn.Sequential(nn.BatchNorm1d(10), nn.Linear(10, 10))

def parallel():
    return nn.DataParallel(plain())

def normalised():
    model = plain()
    nn.utils.parametrizations.weight_norm(model[1])
    return model

class Tempered(nn.Linear):
    def __init__(self):
        super().__init__(10, 10)
        self.temperature = 1.0

    def forward(self, inputs):
        return super().forward(inputs) / self.temperature

def with_softmax():
    return nn.Sequential(*plain(), nn.Softmax(1))
"""


@pytest.fixture
def factories(tmp_path, monkeypatch):
    (tmp_path / "model_factories.py").write_text(FACTORIES)
    monkeypatch.syspath_prepend(tmp_path)
    return __import__("model_factories")


def network(weight=None):
    model = nn.Sequential(nn.BatchNorm1d(10), nn.Linear(10, 10))
    noise = torch.randn(10, 10, generator=torch.Generator().manual_seed(1))
    model[1].weight.data = 2 * torch.eye(10) + 0.1 * noise if weight is None else weight.detach().clone()
    model[1].bias.data.zero_()
    return model


def calibrated(model, method="eacp2", **options):
    return eacp.Predictor(model, method, adaptation=SETTINGS, **options).calibrate(INPUTS, LABELS)


def assert_same_sets(predictor, wanted):
    ours, theirs = predictor.predict(SHIFTED), wanted.predict(SHIFTED)
    assert ours.entropy_quantile == pytest.approx(theirs.entropy_quantile, rel=1e-4)
    assert np.array_equal(ours.mask, theirs.mask)


def in_a_closure(model):
    forward = model.forward
    model.forward = wraps(forward)(lambda inputs: forward(inputs))


def as_a_method(model):
    forward = model.forward
    model.forward = MethodType(lambda self, inputs: forward(inputs), model)


def through_a_global(model):
    scope = {"model": model}
    exec("old = model.forward\ndef new(inputs): return old(inputs)\nmodel.forward = new", scope)


def in_a_default(model):
    model[0].forward = lambda inputs, old=model[0].forward: old(inputs)


def in_a_hook(model):
    head = model[1]
    model[0].register_forward_hook(lambda _, given, made: setattr(head, "seen", made))


def through_a_dict(model):
    model.forward = eval("lambda inputs: held['forward'](inputs)", {"held": {"forward": model.forward}})


def by_a_weight_alone(model):
    model[1].forward = eval("lambda inputs: inputs @ weight.T", {"weight": model[1].weight})


def with_an_activation(model):
    model.last = [model[1](INPUTS)]


def with_a_hook_of_its_own(model):
    model[0].register_forward_hook(lambda layer, given, made: setattr(layer, "seen", made))


def nested(wrap):
    return lambda model: model.__setitem__(0, wrap(model[0]))


TIES = {
    "closure": in_a_closure,
    "method": as_a_method,
    "global": through_a_global,
    "global dict": through_a_dict,
    "global weight": by_a_weight_alone,
    "default": in_a_default,
    "hook": in_a_hook,
    "autocast": lambda model: setattr(model, "forward", torch.autocast("cpu", enabled=False)(model.forward)),
    "compiled forward": lambda model: setattr(model, "forward", torch.compile(model.forward, backend="eager")),
}
WRAPPINGS = {
    "activation": with_an_activation,
    "hook": with_a_hook_of_its_own,
    "partial": lambda model: setattr(model, "forward", partial(lambda old, inputs: old(inputs), model.forward)),
    "method": lambda model: setattr(model, "forward", MethodType(lambda self, x: self[1](self[0](x)), model)),
    "parallel": nn.DataParallel,
    "parallel inside": nested(nn.DataParallel),
    "compiled": partial(torch.compile, backend="eager"),
    "compiled inside": nested(partial(torch.compile, backend="eager")),
    "compiled in place": lambda model: model.compile(backend="eager"),
    "compiled parallel": lambda model: torch.compile(nn.DataParallel(model), backend="eager"),
}


@pytest.mark.filterwarnings("ignore:guard fell back")
@pytest.mark.parametrize("method", ["eata+auto", "guard+ecp2"])
@pytest.mark.parametrize("name", WRAPPINGS)
def test_a_wrapped_model_adapts_and_saves_as_the_plain_one(name, method, factories, tmp_path):
    model, wanted = network().train(), calibrated(network(), method)
    wrapped = model if (wrapper := WRAPPINGS[name](model)) is None else wrapper
    weights, attributes = copy.deepcopy(model.state_dict()), [set(vars(layer)) for layer in model.modules()]
    predictor = calibrated(wrapped, method)
    assert_same_sets(predictor, wanted)
    predictor.save(tmp_path / "saved", factories.plain)
    assert_same_sets(eacp.load_predictor(tmp_path / "saved"), wanted)
    predictor.calibration = wanted.calibration

    torch.testing.assert_close(model.state_dict(), weights, atol=0, rtol=0)
    assert [set(vars(layer)) for layer in model.modules()] == attributes
    assert all(layer.training for layer in model.modules())
    assert all(weight.requires_grad and weight.grad is None for weight in model.parameters())


def test_a_distributed_model_needs_its_group_no_longer(tmp_path):
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    try:
        predictor = eacp.Predictor(nn.parallel.DistributedDataParallel(network()), "eacp2", adaptation=SETTINGS)
    finally:
        torch.distributed.destroy_process_group()
    assert_same_sets(predictor.calibrate(INPUTS, LABELS), calibrated(network()))


@pytest.mark.parametrize(
    "change",
    [
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
        parametrizations.weight_norm,
        parametrizations.spectral_norm,
        partial(prune.l1_unstructured, name="weight", amount=0.5),
    ],
)
def test_derived_weights_are_used_as_the_layer_has_them(change, factories, tmp_path):
    change((model := network())[1])
    model(INPUTS[:2]), model[0].reset_running_stats()
    logits = model.eval()(INPUTS)
    predictor, wanted = calibrated(model, "eata+ecp2"), calibrated(network(model[1].weight), "eata+ecp2")
    assert predictor.calibration.threshold == pytest.approx(logits.softmax(1)[range(199), LABELS].sort()[0][19].item())
    assert_same_sets(predictor, wanted)
    with pytest.raises(eacp.InputError, match=r"builds other layers.*prune\.remove"):
        predictor.save(tmp_path / "saved", factories.plain)
    assert torch.equal(model(INPUTS), logits)


def test_an_architecture_may_normalise_its_own_weights(factories, tmp_path):
    parametrizations.weight_norm((model := network())[1])
    calibrated(model).save(tmp_path / "saved", factories.normalised)
    assert_same_sets(eacp.load_predictor(tmp_path / "saved"), calibrated(network()))


def test_the_first_format_with_a_wrappers_names_still_loads(factories, tmp_path):
    (predictor := calibrated(network(), "eata")).save(folder := tmp_path / "saved", factories.parallel)
    weights = load_file(folder / "weights.safetensors")
    save_file({f"module.{name}": value for name, value in weights.items()}, folder / "weights.safetensors")
    description = json.loads((folder / "predictor.json").read_text()) | {"version": 1}
    del description["options"]["probabilities"]
    (folder / "predictor.json").write_text(json.dumps(description))
    assert_same_sets(eacp.load_predictor(folder), predictor)


def test_a_change_that_saving_would_lose_is_refused(factories, tmp_path):
    model = nn.DataParallel(network())
    model.module.register_forward_hook(lambda _, given, made: made / 2)
    predictor = calibrated(model)
    assert_same_sets(predictor, calibrated(network(network()[1].weight / 2)))
    with pytest.raises(eacp.InputError, match=r"outputs differ.*architecture="):
        predictor.save(tmp_path / "saved", factories.plain)
    assert not (tmp_path / "saved").exists()


@pytest.mark.parametrize("is_tried", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.register_forward_hook(lambda _, given, made: made * 1.02),
        lambda model: setattr(model, "temperature", 1.02),
    ],
)
def test_even_a_slight_change_is_not_lost_in_saving(change, is_tried, factories, tmp_path):
    change(model := factories.Tempered())
    predictor = calibrated(model, "ecp2", probabilities=False)
    if not is_tried:
        calibration, predictor = predictor.calibration, eacp.Predictor(model, "ecp2")
        predictor.calibration = calibration
    with pytest.raises(eacp.InputError, match="outputs differ" if is_tried else "Call predict"):
        predictor.save(tmp_path / "saved")


@pytest.mark.parametrize("method", ["splitcp", "tent"])
@pytest.mark.parametrize("is_training", [True, False])
@pytest.mark.parametrize("name", TIES)
def test_a_copy_that_would_run_on_the_original_is_refused_before_it_does(name, is_training, method):
    TIES[name](model := network().train(is_training))
    attributes = [set(vars(layer)) for layer in model.modules()]
    with pytest.raises(eacp.InputError, match=r"still run on the original's weights.*del model\.forward"):
        calibrated(model, method)
    torch.testing.assert_close(model.state_dict(), network().state_dict(), atol=0, rtol=0)
    assert [set(vars(layer)) for layer in model.modules()] == attributes


def test_a_copy_of_a_copy_is_kept_from_the_original_too():
    through_a_global(model := network().train())
    (predictor := eacp.Predictor(model)).calibration = calibrated(network(), "tent+auto").calibration
    with pytest.raises(eacp.InputError, match="still run on the original's weights"):
        predictor.predict(SHIFTED)
    assert not model[0].running_mean.any()


def test_what_a_copy_cannot_have_is_named():
    (locked := network()).lock = threading.Lock()
    with pytest.raises(eacp.InputError, match=r"Cannot copy the model .*lock.* Remove what"):
        eacp.Predictor(locked)
    (hooked := nn.DataParallel(network())).register_forward_hook(lambda _, given, made: made / 2)
    with pytest.raises(eacp.InputError, match="leaves out DataParallel, so put its hooks on the model inside"):
        eacp.Predictor(hooked)
    (compiled := torch.compile(network(), backend="eager")).forward = torch.relu
    with pytest.raises(eacp.InputError, match="forward of a compiled model was replaced"):
        eacp.Predictor(compiled)


class CompiledByItsClass(nn.Sequential):
    def forward(self, inputs):
        return torch.compile(super().forward, backend="eager")(inputs)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("convert", [torch.jit.script, lambda model: CompiledByItsClass(*model)])
def test_a_model_that_torch_runs_in_its_own_way_is_copied(convert):
    assert_same_sets(calibrated(convert(network()), "ecp2"), calibrated(network(), "ecp2"))


def test_a_forward_without_gradients_is_named():
    model = network()
    model.forward = MethodType(torch.no_grad()(nn.Sequential.forward), model)
    assert_same_sets(calibrated(model, "bn"), calibrated(network(), "bn"))
    with pytest.raises(eacp.InputError, match="no_grad"):
        calibrated(model, "tent").predict(SHIFTED)


class Returning(nn.Module):
    def __init__(self, pack):
        super().__init__()
        (self.norm, self.head), self.other, self.pack = network(), nn.Linear(10, 4), pack

    def forward(self, inputs):
        features = self.norm(inputs)
        return self.pack(self.head(features), features, self.other(features))


@pytest.mark.parametrize(
    "pack",
    [
        lambda logits, features, other: (logits, features),
        lambda logits, features, other: [logits, other[:, :1], None],
        lambda logits, features, other: (logits, logits.softmax(1)),
        lambda logits, features, other: {"features": features, "logits": logits},
        lambda logits, features, other: namedtuple("Output", "features logits")(features, logits),
    ],
)
def test_the_logits_are_found(pack):
    assert_same_sets(calibrated(Returning(pack)), calibrated(network()))


@pytest.mark.parametrize(
    ("pack", "message"),
    [
        (lambda logits, features, other: (features, logits), "item 1 could be its classifier's"),
        (lambda logits, features, other: (other, logits), "item 1 could be"),
        (lambda logits, features, other: (logits[:, :4], logits[:, 4:]), "item 1 could be"),
        (lambda logits, features, other: (other.detach(), logits.detach()), "item 1 could be"),
        (lambda logits, features, other: (nn.functional.normalize(features), None, logits), "item 2 could be"),
        (lambda logits, features, other: (logits.sum(), logits), r"a tuple of shape \(\), shape"),
        (lambda logits, features, other: {"out": logits, "aux": other}, r"'out'.*'aux'.*the name 'logits'"),
    ],
)
def test_outputs_that_could_be_misread_are_refused(pack, message):
    with pytest.raises(eacp.InputError, match=message):
        calibrated(Returning(pack))


@pytest.mark.filterwarnings("ignore:guard fell back")
@pytest.mark.parametrize("method", ["ecp2", "tent+ecp2", "eata+auto", "guard+auto"])
def test_probabilities_give_the_sets_of_their_logits(method, factories, tmp_path):
    model, wanted = nn.Sequential(*network(), nn.Softmax(1)), calibrated(network(), method)
    assert_same_sets(calibrated(model, method, probabilities=True), wanted)
    predictor = calibrated(model, method)
    predictor.save(tmp_path / "saved", factories.with_softmax)
    for each in (predictor, eacp.load_predictor(tmp_path / "saved")):
        assert_same_sets(each, wanted)
    served = eacp._load_pyfunc(str(tmp_path / "saved")).predict(SHIFTED.numpy())
    assert served["size"].tolist() == wanted.predict(SHIFTED).sizes.tolist()


def test_a_probability_of_zero_does_not_stop_learning():
    steep = network(60 * torch.eye(10))
    assert (steep.eval()(SHIFTED).softmax(1) == 0).any()
    model = nn.Sequential(*steep, nn.Softmax(1))
    tent, wanted = (calibrated(each, "tent", probabilities=each is model).predict(SHIFTED) for each in (model, steep))
    assert tent.entropy_quantile == pytest.approx(wanted.entropy_quantile, rel=1e-2)
    assert tent.entropy_quantile != pytest.approx(calibrated(steep, "bn").predict(SHIFTED).entropy_quantile, rel=0.05)


def test_probabilities_and_logits_are_not_taken_for_each_other():
    model = nn.Sequential(*network(), nn.Softmax(1))
    twice = calibrated(model, "ecp2", probabilities=False)
    (undecided := eacp.Predictor(model, "ecp2")).calibration = twice.calibration
    with pytest.raises(eacp.InputError, match="read them as logits"):
        undecided.predict(SHIFTED)
    with pytest.raises(eacp.InputError, match="read them as logits"):
        eacp.Predictor(model, "ecp2", probabilities=True).calibration = twice.calibration
    with pytest.raises(eacp.InputError, match="probabilities=False"):
        calibrated(network(), probabilities=True)


def test_a_calibration_must_be_for_the_alpha_that_was_asked_for():
    calibration = calibrated(network(), alpha=0.2).calibration
    with pytest.raises(eacp.InputError, match=r"made for alpha = 0\.2, not 0\.05"):
        eacp.Predictor(network(), alpha=0.05).calibration = calibration
    for options in ({}, {"alpha": 0.2}):
        (predictor := eacp.Predictor(network(), "eacp2", adaptation=SETTINGS, **options)).calibration = calibration
        assert_same_sets(predictor, calibrated(network(), alpha=0.2))


def test_percentages_give_the_sets_of_their_logits():
    model = Returning(lambda logits, *_: 100 * logits.softmax(1))
    assert_same_sets(calibrated(model), calibrated(network()))


def test_sigmoids_are_refused_as_multi_label():
    model = nn.Sequential(*network(), nn.Sigmoid())
    with pytest.raises(eacp.InputError, match=r"multi-label.*before any sigmoid"):
        calibrated(model, "splitcp")
    # With one label in each of the first rows, they pass for probabilities at first.
    inputs = 20 * torch.eye(10)[LABELS] - 10
    inputs[100] = 10
    with pytest.raises(eacp.InputError, match="multi-label"):
        eacp.Predictor(nn.Sigmoid(), "splitcp").calibrate(inputs, LABELS)


def test_a_first_row_of_small_logits_is_no_sigmoid():
    (predictor := eacp.Predictor(nn.Flatten(), "naive")).calibration = eacp.calibrate(INPUTS, LABELS)
    # The softmax of (0.9, 0, …, 0) is 0.21 and nine times 0.087, so 0.9 takes nine classes.
    assert predictor.predict(0.9 * torch.eye(10)[:1]).sizes.tolist() == [9]
