import json

import numpy as np
import pytest

import eacp
from eacp.conformal.few_labels.drawing import draw_rows
from eacp.conformal.rules.base import RuleSettings
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.experiment.measures.cells import evaluate_pass
from eacp.experiment.measures.studies import Request
from eacp.experiment.results import rows_as_json
from eacp.inference.cached.passes import CachedPass, Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.predict.calibration_refs import CalibrationPasses


def rows(n, seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=n)
    return 2 * np.eye(3)[labels] + rng.normal(size=(n, 3)), labels, rng.choice(["north", "south"], n)


@pytest.fixture
def run(tmp_path):
    def read(name, logits, labels, sites):
        np.savez(file := tmp_path / f"{name}.npz", logits=logits, labels=labels, site=sites)
        data = DataRef.of(DataSource(name, str(file)).read(TableSettings(group_column="site")).with_digests())
        return CachedPass(Pass(ModelRef.of("model", data.classes(["-1"])), data, "fp32"))

    def evaluate(data, method, **choices):
        clean = CalibrationPasses(read("clean", *rows(200, 0)))
        (result,) = evaluate_pass(read("night", *data), clean, Request([method], [0.1], **choices)).results
        return json.loads(rows_as_json([result]))[0]

    return evaluate


@pytest.mark.parametrize(("method", "choices"), [("splitcp", {"repeats": 3}), ("certified", {"draws": 4})])
def test_each_class_and_group_has_the_figures_of_its_own_rows(method, choices, run):
    logits, labels, sites = rows(200, 1)
    labels[::10] = -1
    found = run((logits, labels, sites), method, **choices)
    calibration = eacp.calibrate(*rows(200, 0)[:2], none_labels=-1)
    masks, counted = [], np.tile(labels >= 0, (choices.get("draws", 1), 1))
    for seed in range(len(counted)):
        drawn = draw_rows(200, 50, seed) if method == "certified" else []
        masks.append(calibration.predict(logits, method, known={row: labels[row] for row in drawn} or None).mask)
        counted[seed, drawn] = False
    covered, sizes = np.array(masks)[:, range(200), labels], np.sum(masks, axis=2)
    for kind, key, column in (("class", "classes", labels.astype(str)), ("group", "groups", sites)):
        expected = {name: covered[counted & (column == name)].mean() for name in set(column[labels >= 0])}
        assert {row["name"]: row["coverage"] for row in found[key]} == pytest.approx(expected, abs=1e-4)
        for row in found[key]:
            own = column == row["name"]
            assert row["n"] == np.sum(own & (labels >= 0))
            assert row["mean_size"] == pytest.approx(sizes[counted & own].mean(), abs=1e-4)
        assert found[f"worst_{kind}"] == min(expected, key=expected.get)
        assert [found[f"worst_{kind}_coverage"], found[f"{kind}_coverage_gap"]] == pytest.approx(
            [min(expected.values()), np.mean([abs(each - 0.9) for each in expected.values()])], abs=1e-4
        )


def test_the_luck_of_few_draws_is_not_taken_for_a_short_class(run):
    """Each class has its guarantee, but a mean of three draws strays much further than 500 rows explain."""
    data = rows(1500, 1)
    runs = [run(data, "certified", draws=3, settings=RuleSettings(by_class=True, seed=seed)) for seed in range(4)]
    classes = [row for each in runs for row in each["classes"]]
    assert min(row["coverage"] for row in classes) < 0.9 - 3 * np.sqrt(0.09 / 500)
    assert not any(row["is_short"] for row in classes)
