import pytest
import torch
from torch import nn


class ChannelNorm(nn.LayerNorm):
    def forward(self, maps):
        return super().forward(maps.movedim(1, -1)).movedim(-1, 1)


NORMS = {"batch": nn.BatchNorm2d, "layer": ChannelNorm, "group": lambda width: nn.GroupNorm(2, width)}


@pytest.fixture(params=NORMS)
def normed_network(request, make_network):
    """With each kind of norm, at the places 1, 4 and 7."""
    model = make_network()
    with torch.no_grad():
        for place in (1, 4, 7):
            model[place] = NORMS[request.param](model[place].num_features)
    return model.eval()
