import json
import pickle
from pathlib import Path

import pytest

from eacp import InputError
from eacp.models.cards import make_card
from eacp.models.names import parse_model
from flows.deployments import FLOWS
from flows.runs.plans import check_all

SOUND = {"calibration": "a", "shifts": ["b"]}


@pytest.mark.parametrize("flow", FLOWS.values(), ids=FLOWS)
def test_every_box_of_a_form_has_a_title_and_a_description(flow):
    schema = flow.parameters.model_dump_for_openapi()
    assert flow.description
    for section in (schema, *schema["definitions"].values()):
        for key, field in section.get("properties", {}).items():
            assert "_" not in field.get("title", ""), key
            assert field.get("description") or "$ref" in json.dumps(field), key


def test_a_tasks_own_fields_come_first():
    fields = [*FLOWS["certify"].parameters.definitions["CertifySettings"]["properties"]]
    assert fields[:3] == ["data", "known", "out"]
    assert fields.index("keep_as") < fields.index("protocol")


def test_closed_sets_are_choices():
    fields = FLOWS["evaluate"].parameters.definitions["Experiment"]["properties"]
    assert {"ecp2", "eacp2", "guard+auto"} < set(fields["methods"]["items"]["enum"])
    assert "table1" in FLOWS["preset"].parameters.properties["name"]["enum"]


def test_cleared_boxes_stand_for_the_defaults():
    typed = SOUND | {"name": "", "limit": None, "shifts": ["b", ""]}
    experiment = FLOWS["evaluate"].validate_parameters({"experiment": typed})["experiment"]
    assert (experiment.name, experiment.shifts) == ("eacp", ["b"])


def test_the_boxes_for_a_budget_take_what_the_form_sends():
    fields = FLOWS["evaluate"].parameters.definitions["Experiment"]["properties"]
    assert (fields["budgets"]["items"]["type"], fields["budgets"]["default"]) == ("integer", [50])
    assert (fields["confidence"]["type"], fields["draws"]["type"]) == ("number", "integer")
    untouched = SOUND | {"budgets": [50], "confidence": None, "draws": None}
    assert FLOWS["evaluate"].validate_parameters({"experiment": untouched})  # though no method takes labels
    typed = SOUND | {"methods": ["certified"], "budgets": [20, None, 50], "confidence": None, "draws": 30}
    experiment = FLOWS["evaluate"].validate_parameters({"experiment": typed})["experiment"]
    assert (experiment.budgets, experiment.confidence, experiment.draws) == ([20, 50], None, 30)


@pytest.mark.parametrize(
    "typed",
    [
        {"plugins": ["{script}"]},
        {"methods": ["{script}"]},
        {"models": ["{script}"]},
        {"calibration": {"$ref": {"block_document_id": "0"}}},
        {"calibration": "{pickled}", "shifts": ["{pickled}"]},
        {"models": ["demo:narrow@{pickled}"]},
    ],
)
def test_no_parameter_runs_a_files_code(typed, tmp_path, make_photos, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        make_photos(tmp_path / name, 2)

    class Marking:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    Path("mine.py").write_text("open('ran', 'w')")
    Path("mine.pt").write_bytes(pickle.dumps(Marking(), protocol=2))
    text = json.dumps(SOUND | typed).replace("{script}", "mine.py").replace("{pickled}", "mine.pt")

    def start():
        experiment = FLOWS["evaluate"].validate_parameters({"experiment": json.loads(text)})["experiment"]
        check_all([experiment])
        for source in experiment.sources:
            source.read(experiment.tables)
        for name in experiment.models:
            make_card(parse_model(name))

    with pytest.raises(InputError):
        start()
    assert not Path("ran").exists()
