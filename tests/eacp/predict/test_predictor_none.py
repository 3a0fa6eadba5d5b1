"""Predictor with rows of no class, and its p-values under an adapter."""

import numpy as np
import pytest
import torch
from torch import nn

import eacp


@pytest.fixture
def world():
    torch.manual_seed(0)
    model, inputs = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, 3)).eval(), torch.randn(200, 4)
    with torch.no_grad():
        labels = model(inputs).argmax(1)
    labels[::4] = -1
    return model, inputs, labels


@pytest.mark.filterwarnings("ignore:Adapting with")
@pytest.mark.parametrize(
    ("method", "count", "window"),
    [("auto", 60, 256), ("auto", 3, 256), ("bn+ecp2", 60, 256), ("bn+auto", 60, 0), ("bn+certified", 60, 256)],
)
def test_p_values_compare_the_frozen_model_with_itself(world, method, count, window):
    model, inputs, labels = world
    predictor = eacp.Predictor(model, method, window=window)
    with pytest.warns(UserWarning, match="Left out 50 of the 200"):
        predictor.calibrate(inputs, labels, none_labels=[-1], allow_chance=True)
    new = 2 * torch.randn(count, 4) + 1
    with torch.no_grad():
        before, now = (model(each).double().softmax(1).amax(1).numpy() for each in (inputs[labels >= 0], new))
    known = dict(enumerate(labels[:30].tolist())) if "certified" in method else None
    if "bn" in method:
        with pytest.raises(eacp.EacpError, match="p_values=True"):
            _ = predictor.predict(new, known=known).p_values
    else:
        predictor.predict(inputs)  # which fills the window
    sets = predictor.predict(new, known=known, p_values="bn" in method)
    assert sets.p_values == pytest.approx((1 + np.sum(before <= now[:, None], axis=1)) / 151)
    assert sets.count_none(labels[:count]).rows == (labels[30 if known else 0 : count] == -1).sum()
