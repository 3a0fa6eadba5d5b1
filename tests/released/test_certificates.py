"""Certified calibrations of each format, with groups and rows of no class. Add folders; never change one.

Each was calibrated on rows(80, 1) and certified with the first 40 of rows(60, 2). The sets are those that it gave then.
"""

from pathlib import Path

import numpy as np
import pytest

import eacp


def rows(count, salt):
    whole = ((np.arange(count * 3) + 1000 * salt) ** 2 % 65521 % 251).reshape(count, 3) + 1.0
    whole[np.arange(count), (np.arange(count) + salt) % 3] *= 2.5
    return whole / whole.sum(axis=1, keepdims=True)


def load(version):
    return eacp.load_calibration(Path(__file__).parent / f"certificate-{version}" / "calibration.json")


@pytest.mark.parametrize(
    ("version", "sets", "by_group"),
    [
        (2, "02 01 02 0 12 2 012 12 2 012 01 2", "02 01 012 0 012 2 012 12 2 012 01 2"),
        (3, "02 01 012 0 012 2 012 12 2 012 01 2", "02 012 012 012 012 012 012 012 12 012 01 012"),
    ],
)
def test_a_certificate_gives_its_sets(version, sets, by_group):
    calibration, new = load(version), rows(12, 3)
    assert (calibration.n, calibration.classes, calibration.none_labels) == (78, ["cat", "dog", "fox"], ["other"])
    for groups, wanted in ((None, sets), (["north", "south"] * 6, by_group)):
        assert " ".join("".join(map(str, each)) for each in calibration.predict(new, groups=groups)) == wanted


@pytest.mark.parametrize("version", [2, 3])
def test_a_certificate_notices_other_rows(version):
    with pytest.warns(eacp.EacpWarning, match="unlike those that were certified"):
        assert load(version).predict([[0.98, 0.01, 0.01]] * 50).guarantee is None


def test_format_3_keeps_what_it_was_made_for():
    stats = load(3)._stats
    assert (stats.origin.version, stats.origin.inputs, stats.certificate.skipped.tolist()) == ("v7", ["a", "b"], [5])
    assert (stats.purpose.settings, stats.purpose.sections) == ({"non_empty": True}, {"triage": {"max_error": 0.2}})
