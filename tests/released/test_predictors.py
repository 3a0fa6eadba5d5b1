"""Saved predictors of each format, whose model only hands on its inputs. Add a folder for a new one; never change one.

Each was calibrated for splitcp on rows whose true class had the probabilities 0.05, 0.1, ... 0.95, so its threshold is
the second of them. The first was given logits, and the second probabilities.
"""

from pathlib import Path

import numpy as np
import pytest

import eacp


@pytest.mark.parametrize(("name", "as_inputs"), [("predictor-1", np.log), ("predictor-2", np.asarray)])
def test_a_saved_predictor_gives_its_sets(name, as_inputs):
    predictor = eacp.load_predictor(Path(__file__).parent / name)
    assert predictor.calibration.threshold == pytest.approx(0.1)
    assert list(predictor.predict(as_inputs([[0.09, 0.91], [0.11, 0.89]]))) == [[1], [0, 1]]
