"""Logged models for outputs, in each format. Add a folder for a new one; never change one.

The first is for ecp2 with beta = 0.5. It was calibrated on probabilities of cat, dog and fox, where the true class had
0.05, 0.1, ... 0.95, so its threshold is the second of them. The copy of the library is left out.
"""

import sys
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.stats import entropy


def test_mlflow_opens_a_model_for_outputs(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    model = mlflow.pyfunc.load_model(str(Path(__file__).parent / "outputs-model-1"))
    rows = [[0.08, 0.9, 0.02], [0.6, 0.305, 0.095], *[[0.4, 0.35, 0.25]] * 11, *[[1 / 3] * 3] * 7]
    served = model.predict(pd.DataFrame(rows, columns=["fox", "cat", "dog"]))
    assert served["classes"][:2].tolist() == [["cat"], ["fox", "cat", "dog"]]
    # Only one of the 19 calibration rows was surer.
    assert served["p_value"][0] == pytest.approx(19 / 20)
    assert set(served["rule"]) == {"ecp2"}
    assert served["threshold"].to_numpy(float) == pytest.approx(np.full(20, 0.1 / entropy(rows[2]) ** 2))
