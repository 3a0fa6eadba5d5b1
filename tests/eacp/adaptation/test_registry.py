import re
import subprocess
import sys

import pytest
import torch

import eacp
from eacp.adaptation import ADAPTERS, heeded_settings
from eacp.adaptation.settings import AdapterSettings


def test_the_registry_loads_neither_torch_nor_pydantic():
    code = "import sys, eacp.adaptation; print(*{'torch', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_every_adapter_is_listed():
    listing = subprocess.check_output([sys.executable, "-m", "eacp", "ls", "methods"], text=True)
    assert re.findall(r"(\S+) +adapter:", listing) == list(ADAPTERS)


def test_every_setting_is_heeded_by_some_adapter():
    assert {key for entry in ADAPTERS.values() for key in entry.settings} == set(AdapterSettings.model_fields)


def test_what_is_given_wins_over_an_adapters_own_default():
    def blend(**given):
        return heeded_settings("guard", AdapterSettings(**given), 10, "default")["blend"]

    assert (blend(), blend(blend=0), blend(blend=1)) == (0.25, 0, 1)


def test_an_adapters_own_setting_is_checked_as_the_shared_ones_are():
    with pytest.raises(eacp.InputError, match=r"fisher_weight: .* greater than or equal to 0"):
        eacp.Predictor(torch.nn.LayerNorm(3), "eata", adaptation={"fisher_weight": -1})
