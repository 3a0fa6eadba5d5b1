"""What every registered rule must do."""

import inspect

import numpy as np
import pytest

import eacp
from eacp.conformal import rules
from eacp.conformal.rules.base import Rule, RuleSettings

# test_certified.py has the contract of the rules that spend a few labels.
RULES = {name: rule for name, rule in rules.RULES.items() if not rule.uses_known}
WITHOUT_LABELS = [name for name, rule in RULES.items() if isinstance(rule, Rule)]
EXACT = ("splitcp", "aps", "raps", "saps", "wcp")


def draw(seed, n):
    rng = np.random.default_rng(seed)
    logits = 3 * rng.normal(size=(n, 13))
    return {"logits": logits, "labels": (logits + rng.gumbel(size=(n, 13))).argmax(1), "features": logits[:, :4] + 1}


@pytest.mark.parametrize("n", [1, 150])
@pytest.mark.parametrize("name", RULES)
@pytest.mark.filterwarnings("ignore:1 labelled examples are too few")
def test_shapes_repeats_blocks_and_inputs(name, n, monkeypatch):
    old, new = draw(0, 200), draw(1, n)
    first = eacp.calibrate(**old).predict(**new, rule=name, seed=7)
    monkeypatch.setattr("eacp.conformal.outputs.BLOCK_ENTRIES", 7 * 13)
    second = eacp.calibrate(**old).predict(**new, rule=name, seed=7)
    assert (first.mask.shape, first.mask.dtype) == ((n, 13), bool)
    assert np.array_equal(first.mask, second.mask)
    np.testing.assert_equal((old, new), (draw(0, 200), draw(1, n)))


@pytest.mark.parametrize("name", WITHOUT_LABELS)
def test_test_labels_cannot_reach_the_rule(name):
    assert list(inspect.signature(RULES[name].fit).parameters) == ["calibration", "outputs", "settings"]
    calibration, new = eacp.calibrate(**draw(0, 200)), draw(1, 100)
    blind = calibration.predict(**new | {"labels": None}, rule=name)
    assert np.array_equal(calibration.predict(**new, rule=name).mask, blind.mask)


@pytest.mark.parametrize("name", RULES)
def test_only_calibrated_rules_heed_the_calibration(name):
    sound, noisy = draw(0, 300), draw(1, 300)
    noisy["labels"][:60] = 0
    first, second = (eacp.calibrate(**each).predict(**draw(9, 2000), rule=name) for each in (sound, noisy))
    assert np.array_equal(first.mask, second.mask) != RULES[name].calibrated


@pytest.mark.parametrize("name", [name for name, rule in RULES.items() if rule.calibrated])
def test_the_target_is_met_without_shift(name):
    coverages = []
    for seed in range(40):
        new = draw([seed, 1], 500)
        coverages.append(eacp.calibrate(**draw(seed, 199)).predict(**new, rule=name, seed=seed).coverage(new["labels"]))
    error = 3 * np.std(coverages) / np.sqrt(40)
    assert 0.9 - error <= np.mean(coverages) <= (0.905 + error if name in EXACT else 1)


@pytest.mark.parametrize("name", WITHOUT_LABELS)
def test_a_rule_says_whether_it_pools_rows(name):
    calibration, new = eacp.calibrate(**draw(0, 300)), draw(1, 900)
    flatter = new | {key: np.concatenate([new[key][:300], new[key][300:] / 9]) for key in ("logits", "features")}
    first, second = (calibration.predict(**each, rule=name).mask[:300] for each in (new, flatter))
    assert np.array_equal(first, second) != RULES[name].pools_rows


@pytest.mark.parametrize("name", [name for name in WITHOUT_LABELS if RULES[name].calibrated])
@pytest.mark.filterwarnings("ignore:8 labelled examples are too few")
def test_too_few_calibration_rows_give_full_sets(name):
    assert eacp.calibrate(**draw(0, 8)).predict(**draw(1, 50), rule=name).mask.all()


@pytest.mark.parametrize("name", WITHOUT_LABELS)
def test_a_saved_calibration_serves_as_well_or_the_rule_says_that_it_cannot(name, tmp_path):
    calibration = eacp.calibrate(**draw(0, 200))
    calibration.save(tmp_path / "saved.json")
    loaded = eacp.load_calibration(tmp_path / "saved.json")
    if not RULES[name].can_be_saved(RuleSettings()):
        with pytest.raises(eacp.InputError, match="a saved calibration lacks"):
            loaded.predict(**draw(1, 300), rule=name)
        return
    first, second = (each.predict(**draw(1, 300), rule=name) for each in (loaded, calibration))
    assert np.array_equal(first.mask, second.mask)
