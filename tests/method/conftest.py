import pytest
import torch

from smdp.model.description import Description
from smdp.model.model import Model

AFFINE = {"_target_": "smdp.systems.toy.AffineDrift", "dt": 0.1, "diffusion": 0.3, "rate": 0.5}
MLP = {"_target_": "smdp.nets.mlp.MLP", "in_channels": 1, "out_channels": 1, "widths": [8]}


class Formula(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x, t):
        return self.function(x, t[:, None])


@pytest.fixture
def affine_model():
    """Builds a model of dx = −0.5x dt + 0.3 dW whose correction is the function `score`."""

    def build(score, dt=0.1, span=4, **settings):
        model = Model(Description(AFFINE, MLP, [1], dt, span, **settings))
        model.score.net = Formula(score)
        return model

    return build
