import json

import pytest
import torch
from torch import nn

import eacp
from eacp.adaptation import make_adapter, resolve_settings
from eacp.adaptation.base import run_batch
from eacp.adaptation.guard import GuardState, Signals
from eacp.adaptation.settings import AdapterSettings
from eacp.models.hardware import Hardware
from eacp.models.network import Network

LOGITS = 3 * torch.randn(64, 10, generator=torch.Generator().manual_seed(0))
ONE_CLASS = 20 * torch.eye(10)[0]


@pytest.mark.parametrize(
    ("adapted", "verdict"),
    [
        (LOGITS, GuardState.UNCLEAR),
        (1.02 * LOGITS, GuardState.UNCLEAR),
        (LOGITS.roll(1, dims=0), GuardState.UNCLEAR),
        (2 * LOGITS, GuardState.HELPS),
        (0.5 * LOGITS, GuardState.HURTS),
        (LOGITS + ONE_CLASS, GuardState.HURTS),
        (LOGITS * torch.nan, GuardState.HURTS),
    ],
    ids=["same", "barely surer", "as sure", "surer", "less sure", "collapsed", "overflowed"],
)
def test_verdicts(adapted, verdict):
    assert Signals().judge(LOGITS, adapted) is verdict


def test_a_verdict_needs_enough_images_and_follows_a_change():
    signals = Signals()
    verdicts = [signals.judge(rows, 2 * rows) for rows in LOGITS.split(4)]
    assert (set(verdicts[:3]), verdicts[-1]) == ({GuardState.UNCLEAR}, GuardState.HELPS)
    signals.judge(LOGITS, LOGITS * torch.nan)
    assert [signals.judge(LOGITS, 0.5 * LOGITS) for _ in range(3)][-1] is GuardState.HURTS
    assert [signals.judge(LOGITS, 2 * LOGITS) for _ in range(6)][-1] is GuardState.HELPS


def task(rows=640):
    """Each input is its class's logit plus noise, and the stored statistics are the clean data's."""
    labels = torch.arange(10).repeat_interleave(rows // 10)
    inputs = 4 * torch.eye(10)[labels] + torch.randn(rows, 10, generator=torch.Generator().manual_seed(1))
    model = nn.BatchNorm1d(10).eval()
    model.running_mean, model.running_var = inputs.mean(0), inputs.var(0)
    nn.init.constant_(model.weight, 2)
    return model, inputs, labels


def test_it_keeps_the_frozen_accuracy_where_eta_loses_it_and_says_so():
    model, inputs, labels = task()
    in_class_order, frozen = list(inputs.split(64)), (model(inputs).argmax(1) == labels).float().mean().item()
    eta, guard = (
        eacp.Predictor(model, name, adaptation={"blend": 1, "entropy_margin": 2}).calibrate(inputs, labels)
        for name in ("eta", "guard")
    )
    assert eta.predict(in_class_order).accuracy(labels) < 0.3
    with pytest.warns(eacp.EacpWarning, match="fell back on the frozen model for 640 of 640 rows"):
        assert guard.predict(in_class_order).accuracy(labels) == pytest.approx(frozen)


def test_it_adapts_where_that_helps():
    model, inputs, labels = task()
    faded = 0.2 * inputs + torch.linspace(0, 1.5, 10)
    frozen, guard = (
        eacp.Predictor(model, name, adaptation={"blend": 1}).calibrate(inputs, labels).predict(faded).accuracy(labels)
        for name in ("splitcp", "guard")
    )
    assert frozen < 0.7 < 0.9 < guard


def test_a_collapse_sends_the_weights_back_to_the_start():
    model, inputs, _ = task()
    settings = resolve_settings("guard", AdapterSettings(), 10, "default")
    guard = make_adapter("guard", Network(task()[0], Hardware("cpu", "fp32", 0)), settings)
    guard.network.model.bias.data += ONE_CLASS
    torch.testing.assert_close(run_batch(guard, inputs[::10], learn=True).logits, model(inputs[::10]))
    assert not guard.network.model.bias.any()
    assert (guard.counts["hurt"], guard.counts["helped"]) == (64, 0)


def transformer():
    torch.manual_seed(0)
    return nn.Sequential(nn.TransformerEncoderLayer(10, 1, 8), nn.LayerNorm(10))


@pytest.fixture
def rates(monkeypatch):
    """Those of the optimisers that are made."""
    found, sgd = [], torch.optim.SGD
    monkeypatch.setattr(
        torch.optim, "SGD", lambda weights, rate, *rest: found.append(rate) or sgd(weights, rate, *rest)
    )
    return found


@pytest.mark.parametrize(
    ("build", "method", "named", "rate"),
    [
        (transformer, "guard+auto", None, 0.001),
        (transformer, "guard+auto", 0.00025, 0.00025),
        (transformer, "tent+auto", None, 0.00025),
        (lambda: nn.BatchNorm1d(10), "guard+auto", None, 0.00025),
        (lambda: nn.GroupNorm(2, 10), "guard+auto", None, 0.00025),
    ],
)
@pytest.mark.filterwarnings("ignore:guard fell back")
def test_the_rate_goes_by_the_model_and_is_recorded(build, method, named, rate, rates, tmp_path):
    predictor = eacp.Predictor(build(), method, adaptation={"learning_rate": named})
    predictor.calibrate(LOGITS, LOGITS.argmax(1)).predict(LOGITS)
    predictor.calibration.save(tmp_path / "calibration.json")
    assert rates == [rate, rate]
    assert f'"learning_rate": {rate}' in (tmp_path / "calibration.json").read_text()


def test_a_calibration_keeps_its_rate_unless_another_is_named(rates):
    def predictor(**adaptation):
        return eacp.Predictor(transformer(), "guard+auto", adaptation=adaptation)

    calibration = predictor(learning_rate=0.00025).calibrate(LOGITS, LOGITS.argmax(1)).calibration
    (later := predictor()).calibration = calibration
    later.predict(LOGITS)
    later.calibrate(LOGITS, LOGITS.argmax(1))
    assert rates == [0.00025, 0.00025, 0.001]
    with pytest.raises(eacp.InputError, match=r"learning_rate 0\.00025, not 0\.001"):
        predictor(learning_rate=0.001).calibration = calibration


@pytest.mark.parametrize("method", ["guard+ecp2", "guard+auto"])
def test_a_saved_predictor_keeps_its_rate(method, rates, tmp_path):
    for name, rate in (("new", None), ("released", 0.00025)):
        predictor = eacp.Predictor(transformer(), method, adaptation={"learning_rate": rate})
        predictor.calibrate(LOGITS, LOGITS.argmax(1)).save(tmp_path / name, transformer)
    description = json.loads((file := tmp_path / "released" / "predictor.json").read_text())
    description["options"]["adaptation"] = {}  # as a release wrote it
    file.write_text(json.dumps(description))
    for name in ("new", "released"):
        eacp.load_predictor(tmp_path / name).predict(LOGITS)
    assert rates[-2:] == [0.001, 0.00025]
