import numpy as np
import pytest

from eacp.conformal.few_labels.alarm import alarms, first_alarm


def by_the_recursion(covered):
    """Shiryaev and Roberts's for a miss rate of 0.15, one label at a time, from nothing after each alarm."""
    wealth, ends = np.zeros(4), []
    for count, hit in enumerate(covered, 1):
        wealth = (wealth + 1) * (1 + np.array([0.3, 0.6, 1.2, 2.4]) * ((not hit) - 0.15))
        if wealth.mean() >= 10_000:
            wealth, ends = np.zeros(4), [*ends, count]
    return ends


@pytest.mark.parametrize("coverage", [0, 0.5, 0.7, 0.8])
def test_it_sounds_where_the_recursion_does_and_starts_afresh(coverage):
    covered = np.random.default_rng(0).random(3000) < coverage
    assert [stretch.stop for stretch in alarms(covered, 0.85)] == by_the_recursion(covered) != []


@pytest.mark.parametrize("level", [0.1, 0.5, 0.85, 0.99])
def test_at_the_level_itself_false_alarms_are_10000_labels_apart(level):
    covered = np.random.default_rng(1).random(1_000_000) < level
    assert 5 < len(alarms(covered, level)) <= 100


def test_a_fall_is_caught_soon_and_traced_to_its_start():
    rng = np.random.default_rng(2)
    found = [first_alarm(rng.random(700) < np.repeat([0.95, 0.5], [500, 200]), 0.85) for _ in range(100)]
    assert np.median([stretch.stop for stretch in found]) == pytest.approx(526, abs=5)
    assert np.median([stretch.start for stretch in found]) == pytest.approx(500, abs=2)


def test_the_ends_of_the_range_of_levels():
    assert first_alarm(np.zeros(20_000, bool), 0) is None
    assert first_alarm(np.arange(20_000) < 19_999, 1) == range(19_999, 20_000)
    assert alarms(np.zeros(0, bool), 0.85) == []
