import json
from functools import partial

import numpy as np
import pytest

import eacp
from eacp.conformal.rules.online_learners import Dtaci, Magdis, Magl, Ranked, Saocp, follow

TRACES = {"saocp": "saocp_deadband", "dtaci": "faci", "magl": "magl", "magl-d": "magl_d", "magdis": "magdis"}
LEARNERS = {
    "saocp_deadband": Saocp,
    "saocp_deadband_lifetime8": partial(Saocp, lifetime=8),
    "faci": Dtaci,
    "magl": Magl,
    "magl_d": partial(Magl, discount=0.999),
    "magdis": Magdis,
}
CALIBRATION = eacp.calibrate([[0.5, 0.5]] * 9, [0] * 9, probabilities=True)


@pytest.fixture
def golden(shared):
    stored = json.loads((shared / "reference" / "online_golden.json").read_text())
    traces = {(run["method"], run["hyperparameters"]["level"]): np.array(run["thresholds"]) for run in stored["runs"]}
    return np.array(stored["scores"]), traces


@pytest.mark.parametrize("level", [0.1, 0.9])
@pytest.mark.parametrize("name", LEARNERS)
def test_learners_match_the_published_code(golden, name, level):
    scores, traces = golden
    np.testing.assert_allclose(follow(LEARNERS[name](level), scores), traces[name, level], atol=1e-9, rtol=0)


@pytest.mark.parametrize("rule", TRACES)
def test_rules_make_sets_from_those_thresholds_in_both_orientations(golden, rule):
    scores, traces = golden
    rows = np.column_stack([scores, 1 - scores])
    by_probability = CALIBRATION.predict(rows, rule, labels=[0] * 600)
    assert np.array_equal(by_probability.mask[:, 0], scores >= traces[TRACES[rule], 0.1])
    by_nonconformity = CALIBRATION.predict(rows, rule, labels=[1] * 600, online_score="nonconformity")
    assert np.array_equal(by_nonconformity.mask[:, 1], scores <= traces[TRACES[rule], 0.9])


@pytest.mark.parametrize("online_score", ["probability", "nonconformity"])
@pytest.mark.parametrize("rule", TRACES)
def test_a_set_never_depends_on_its_own_label_or_a_later_one(rule, online_score):
    rows = np.random.default_rng(0).dirichlet([1, 1], size=300)
    labels, changed = np.zeros(300, int), np.repeat([0, 1], 150)
    first, second = (
        CALIBRATION.predict(rows, rule, labels=y, online_score=online_score).mask for y in (labels, changed)
    )
    assert np.array_equal(first[:151], second[:151])
    assert not np.array_equal(first, second)


@pytest.mark.parametrize("rule", TRACES)
def test_coverage_recovers_after_a_sudden_shift(rule):
    rng = np.random.default_rng(1)
    true = np.concatenate([rng.beta(6, 2, 1500), rng.beta(3, 4, 1500)])
    sets = CALIBRATION.predict(np.column_stack([true, 1 - true]), rule, labels=[0] * 3000)
    assert sets.mask[1500:, 0].mean() == pytest.approx(0.9, abs=0.04)


def test_scores_stay_ranked_across_their_runs(monkeypatch):
    monkeypatch.setattr(Ranked, "LONGEST", 4)
    ranked, numbers = Ranked(), np.random.default_rng(0).integers(40, size=300).tolist()
    assert [ranked.add(number) for number in numbers] == [
        sum(earlier < number for earlier in numbers[:place]) for place, number in enumerate(numbers)
    ]
    assert [ranked[place] for place in range(300)] == sorted(numbers)
