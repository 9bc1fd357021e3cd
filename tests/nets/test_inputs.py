import numpy as np
import pytest
import torch

from smdp.nets.inputs import append_coordinates, pad_periodic


@pytest.mark.parametrize("reach", [(0, 0), (1, 2), (16, 16)])
def test_periodic_padding_wraps_as_often_as_needed(reach):
    x = torch.arange(15.0).view(1, 1, 3, 5)
    expected = np.pad(x[0, 0].numpy(), reach, mode="wrap")
    assert np.array_equal(pad_periodic(x, *reach)[0, 0], expected)


def test_coordinates_run_along_x_and_then_y():
    _, x, y = append_coordinates(torch.zeros(1, 1, 2, 3))[0]
    assert x.tolist() == [[0, 0, 0], [1, 1, 1]]
    assert y.tolist() == [[0, 0.5, 1], [0, 0.5, 1]]
