import torch

from smdp.nets.resnet import ResNet


def test_circular_convolutions_are_shift_equivariant():
    torch.manual_seed(0)
    net = ResNet(1, 1, width=4, blocks=2, circular=True).double()
    x, t = torch.randn(2, 1, 7, 10).double(), torch.rand(2)
    torch.testing.assert_close(net(x.roll((2, 5), (2, 3)), t), net(x, t).roll((2, 5), (2, 3)))


def test_padding_that_covers_the_receptive_field_equals_circular_convolutions():
    torch.manual_seed(0)
    padded = ResNet(1, 1, width=4, blocks=1, padding=11).double()
    circular = ResNet(1, 1, width=4, blocks=1, circular=True).double()
    circular.load_state_dict(padded.state_dict())
    x, t = torch.randn(2, 1, 7, 10).double(), torch.rand(2)
    torch.testing.assert_close(padded(x, t), circular(x, t), rtol=0, atol=1e-12)
