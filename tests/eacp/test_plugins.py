import copy
import importlib
from unittest.mock import patch

import numpy as np
import pytest
import torch

import eacp
from eacp.adaptation import ADAPTERS
from eacp.conformal.rules import RULES
from eacp.predict.method import parse_method

ROWS = [[0.7, 0.2, 0.1], [0.1, 0.5, 0.4], [0.3, 0.3, 0.4]]


@pytest.fixture(autouse=True)
def registries():
    with patch.dict(RULES), patch.dict(ADAPTERS):
        yield


def predict(function, **options):
    eacp.register_rule("mine")(function)
    return list(eacp.calibrate(ROWS, [0, 1, 0], 0.5, probabilities=True).predict(ROWS, "mine", **options))


def test_a_rule_may_return_one_threshold_or_one_for_each_row():
    assert predict(lambda threshold, alpha: threshold * alpha) == [[0], [1, 2], [0, 1, 2]]
    assert predict(lambda probabilities: probabilities.max(axis=1)) == [[0], [1], [2]]


def test_only_a_rule_that_asks_for_labels_gets_them_and_is_marked():
    assert predict(lambda labels: np.eye(3, dtype=bool)[labels], labels=[2, 0, 1]) == [[2], [0], [1]]
    assert parse_method("mine").sees_labels
    assert predict(lambda calibration_labels: np.eye(3, dtype=bool)[calibration_labels]) == [[0], [1], [0]]
    assert not parse_method("mine").sees_labels


@pytest.mark.parametrize("answer", [None, np.nan, np.ones((3, 3)), np.ones((3, 2), bool)])
def test_a_wrong_answer_is_explained(answer):
    with pytest.raises(eacp.EacpError, match="must return booleans of shape"):
        predict(lambda: answer)


def test_an_error_in_a_rule_names_its_line():
    with pytest.raises(eacp.InputError, match=r"'mine' failed in .*test_plugins.py, line \d+: IndexError"):
        predict(lambda probabilities: probabilities[9])


def test_an_adapter_may_train_and_draw_lots_yet_repeats_and_spares_the_caller(make_network):
    @eacp.register_adapter("mine")
    def noisy_descent(model):
        optimiser = torch.optim.SGD(model.requires_grad_().parameters(), lr=1e-4)

        def step(inputs):
            model(inputs + torch.randn_like(inputs)).square().mean().backward()
            optimiser.step()
            return model(inputs)

        return step

    model, inputs = make_network(), torch.rand(40, 3, 24, 48, generator=torch.Generator().manual_seed(0))
    before = copy.deepcopy(model.state_dict())
    adapted, frozen = (
        eacp.Predictor(model, method, batch_size=20).calibrate(inputs, model(inputs).argmax(1))
        for method in ("mine+naive", "naive")
    )
    first = adapted.predict(inputs)
    torch.manual_seed(123)
    assert adapted.predict(inputs).entropy_quantile == first.entropy_quantile != frozen.predict(inputs).entropy_quantile
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


def test_an_adapter_may_return_probabilities(make_network):
    eacp.register_adapter("mine")(lambda model: lambda inputs: model(inputs).softmax(1))
    model, inputs = make_network(), torch.rand(40, 3, 24, 48, generator=torch.Generator().manual_seed(0))
    adapted, frozen = (
        eacp.Predictor(model, method).calibrate(inputs, torch.arange(40) % 10, allow_chance=True).predict(inputs)
        for method in ("mine+ecp2", "ecp2")
    )
    assert adapted.entropy_quantile == pytest.approx(frozen.entropy_quantile, rel=1e-4)


def test_editing_a_module_that_an_adapter_imports_changes_its_key(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_rates.py").write_text("RATE = 1")
    (tmp_path / "own_steps.py").write_text("import own_rates\ndef step(model): return model")
    (tmp_path / "own_plugin.py").write_text(
        "import eacp, torch\nfrom own_steps import step\ndef mine(m): return step(m)"
    )
    function, keys = importlib.import_module("own_plugin").mine, []
    for file in ("unrelated.py", "own_rates.py", "unrelated.py"):
        (tmp_path / file).write_text(f"RATE = {len(keys) + 2}")
        eacp.register_adapter("mine")(function)
        keys.append(ADAPTERS["mine"].code_digest)
    assert keys[0] != keys[1] == keys[2]
