import pytest
import torch

from smdp.systems.toy.metrics import PosteriorQ


@pytest.mark.parametrize(
    ("ends", "Q"),
    [
        ([1.0, -1.0, 1.09, -0.91], 1.0),
        ([1.0, 1.0, 1.0, -1.0], 0.5),
        ([1.0, 1.0, 1.0, -0.89], 0.0),
        ([1.0, -1.0, torch.nan, -torch.inf], 0.5),
    ],
)
def test_q_is_twice_the_share_of_the_rarer_start(ends, Q):
    samples = torch.tensor(ends).view(1, 4, 1)
    assert PosteriorQ()(samples, torch.full((4, 1), torch.nan)) == Q
