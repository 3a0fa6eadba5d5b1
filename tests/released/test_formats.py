"""What users stored with a release must open in every later one. Add a folder for a new format; never change one.

format-1 was made by `eacp calibrate` and `eacp run` from the pictures and network below, which are formulas.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import eacp
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.experiment.results import Findings
from eacp.inference.cached.engine import open_pass
from eacp.inference.cached.filling import cache_pass
from eacp.inference.cached.passes import Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.models.hardware import Hardware
from eacp.models.sources.demo import build
from eacp.report.page import render_page
from eacp.store import upkeep

STORED = Path(__file__).parent / "format-1"
ROWS, CLASSES = 19, 4


def scrambled(count, salt):
    """Whole numbers from 0 to 250."""
    return (np.arange(count) + 1000 * salt) ** 2 % 65521 % 251


def write_inputs(folder):
    network = build("narrow", CLASSES).eval()
    for salt, parameter in enumerate(network.parameters()):
        parameter.data = torch.tensor(scrambled(parameter.numel(), salt) - 125).view_as(parameter) / 256
        if parameter.ndim == 1:
            parameter.data = parameter.data / 16 + (salt in (1, 4, 7))  # the norms' scales stay near 1
    network[-1].weight.data /= 8
    save_file(network.state_dict(), folder / "net.safetensors")
    pixels = scrambled(ROWS * 3 * 6 * 3, 99).astype(np.uint8).reshape(ROWS, 3, 6, 3).repeat(8, 1).repeat(8, 2)
    (folder / "pictures").mkdir()
    for row, picture in enumerate(pixels):
        (folder / "pictures" / f"{row:02}.ppm").write_bytes(b"P6 48 24 255\n" + picture.tobytes())
    listed = "".join(f"{row:02}.ppm,{row % CLASSES}\n" for row in range(ROWS))
    (folder / "pictures" / "labels.csv").write_text("file,label\n" + listed)
    return network(torch.tensor(pixels).permute(0, 3, 1, 2) / 255).detach().double()


@pytest.fixture
def logits(tmp_path):
    return write_inputs(tmp_path)


@pytest.mark.parametrize("adapter", ["none", "eta"])
def test_a_cache_entry_is_found_and_read(adapter, logits, tmp_path, home):
    shutil.copytree(STORED / "outputs", home / "cache" / "outputs")
    model = ModelRef.fetch("net", f"demo:narrow@{tmp_path / 'net.safetensors'}")
    data = DataRef.of(DataSource(str(tmp_path / "pictures")).read(TableSettings()).with_digests())
    cached = cache_pass(Pass(model, data, "fp32", adapter=adapter), Hardware("cpu", "fp32", 0))
    assert (cached.rows_computed, cached.counts.get("seen", ROWS)) == (0, ROWS)
    assert [(each.status, upkeep.damaged_files(each)) for each in upkeep.survey()] == [("complete", [])] * 2
    opened = open_pass(cached)
    assert opened.outputs.features().shape == (ROWS, 64)
    if adapter == "none":
        np.testing.assert_allclose(
            np.concatenate(opened.outputs.read_chunks()), logits[opened.outputs.places], atol=1e-4
        )


def test_a_saved_calibration_gives_its_sets(logits):
    calibration, probabilities = eacp.load_calibration(STORED / "calibration.json"), logits.softmax(1).numpy()
    assert calibration.threshold == pytest.approx(
        np.sort(probabilities[range(ROWS), np.arange(ROWS) % CLASSES])[1], 1e-4
    )
    assert (calibration.model, calibration.alpha, calibration.n) == ("demo:narrow@net.safetensors", 0.1, ROWS)
    assert calibration._stats.adapted.origin.adapter["name"] == "eta"
    fresh = eacp.calibrate(logits, np.arange(ROWS) % CLASSES)
    for rule in ("ecp2", "aps", "qtc", "mass"):
        loaded, wanted = (list(each.predict(0.7 * logits, rule, randomise=False)) for each in (calibration, fresh))
        assert loaded == wanted


def test_a_calibration_of_format_2_keeps_numbers_as_names():
    """Its 19 rows are all of class 5, to which they give 11/40 to 29/40."""
    calibration = eacp.load_calibration(STORED.with_name("format-2") / "calibration.json")
    assert (calibration.classes, calibration.threshold) == ([5, -1, 8], 12 / 40)
    assert calibration.predict([0.3, 0.29, 0.41], "splitcp", classes=[-1, 5, 8]).names(0) == [-1, 8]


def test_results_make_their_report(logits):
    findings = Findings.from_json((STORED / "results.json").read_text(encoding="utf-8"), "results.json")
    assert [result.cell.method for result in findings.results] == ["splitcp", "eacp2"]
    accuracy = (logits.argmax(1).numpy() == np.arange(ROWS) % CLASSES).mean()
    assert findings.results[0].metrics["accuracy"] == pytest.approx(accuracy)
    assert "eacp2" in render_page(findings)


def test_results_of_format_2_keep_their_budgets():
    findings = Findings.from_json((STORED.with_name("format-2") / "results.json").read_text("utf-8"), "results.json")
    assert [(result.cell.method, result.cell.budget) for result in findings.results] == [
        ("splitcp", 0),
        ("certified", 20),
    ]
    assert "What a label is worth" in render_page(findings)


def test_results_of_format_2_keep_their_models_groups_and_decisions():
    """Two models' outputs for 80 rows, of which two belong to no class, with a limit on errors."""
    text = (STORED.with_name("format-2-models") / "results.json").read_text("utf-8")
    findings = Findings.from_json(text, "results.json")
    assert json.loads(findings.to_json())["results"] == json.loads(text)["results"]
    assert {result.cell.model for result in findings.results} == {"small", "large"}
    assert all(result.pairing and result.tables["group"].names == ["north", "south"] for result in findings.results)
    assert all(said in render_page(findings) for said in ("Accept or review", "0.821", "certified[30]"))
