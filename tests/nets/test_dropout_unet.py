import pytest
import torch

from smdp.nets.dropout_unet import DropoutUNet
from smdp.support.errors import SmdpError


def test_it_samples_in_training_mode_only():
    torch.manual_seed(0)
    net, x = DropoutUNet(1, 1, head_channels=3, time=False), torch.randn(1, 1, 9, 5)
    assert net(x).shape == x.shape
    assert not torch.equal(net(x), net(x))
    net.eval()
    assert torch.equal(net(x), net(x))


@pytest.mark.parametrize("setting", [{"dropout": 1.0}, {"widths": [8]}, {"head_channels": 1}])
def test_bad_settings_are_named(setting):
    with pytest.raises(SmdpError, match=next(iter(setting))):
        DropoutUNet(1, 2, **setting)
