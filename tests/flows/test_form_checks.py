from pathlib import Path

import pytest

from eacp import InputError
from flows.deployments import FLOWS
from flows.forms.checks import check_form
from flows.forms.fields import as_field


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("clean.csv", "night.csv"):
        Path(name).write_text("p_0,p_1,label\n0.9,0.1,0\n")


def fields_named(flow, **given):
    with pytest.raises(InputError) as raised:
        check_form(FLOWS[flow].schema(), given)
    return sorted(line.partition(":")[0] for line in str(raised.value).splitlines())


@pytest.mark.parametrize(
    ("wrong", "fields"),
    [
        ({"calibration": "claen.csv", "methods": ["auto", "zzz"]}, ["Calibration data", "Methods"]),
        ({"alphas": [90], "shifts": ["a.csv", "night.csv", "b.csv"]}, ["Shifts", "Shifts", "α"]),
        ({"triage": {"max_error": 5}, "models": ["timm:no_such_net"]}, ["Models", "Triage, Max error"]),
        ({"calibration": "", "limit": 0}, ["Calibration data", "Limit"]),
    ],
)
def test_an_experiments_mistakes_come_together(wrong, fields):
    assert fields_named("evaluate", experiment={"calibration": "clean.csv", "shifts": ["night.csv"]} | wrong) == fields


def test_so_do_those_of_the_other_forms():
    common = {"calibration": "gone.csv", "method": "zzz"}
    assert fields_named("monitor", settings=common | {"folder": "gone"}) == ["Calibration data", "Folder", "Method"]
    certify = common | {"data": "gone.csv", "known": "gone.csv", "out": "sets.csv"}
    assert fields_named("certify", settings=certify) == ["Calibration data", "Data", "Labelled sheet", "Method"]
    assert fields_named("audit", settings={"sets": "gone.csv", "sample": 0}) == ["Sample", "Sets"]


def test_a_sound_form_passes():
    given = {"experiment": {"calibration": "clean.csv", "shifts": ["night.csv", ""]}}
    assert check_form(FLOWS["evaluate"].schema(), given)["experiment"].shifts == ["night.csv"]


@pytest.mark.parametrize(
    ("flow", "name", "title"),
    [
        ("evaluate", "model", "'Models'"),
        ("predict", "models", "'Model'"),
        ("evaluate", "allow_chance", "'Allow chance'"),
        ("evaluate", "error_confidence", "'Confidence'"),
        ("evaluate", "plugins", "EACP_PLUGINS"),
    ],
)
def test_a_setting_is_spelt_as_this_forms_field(flow, name, title):
    assert as_field(name, None, FLOWS[flow].fields()) == title
