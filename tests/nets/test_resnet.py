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


def test_a_net_that_starts_at_zero_passes_its_input_through_the_bottleneck():
    torch.manual_seed(0)
    net = ResNet(2, 2, width=8, circular=True, time=False, zero_output=True)
    x = torch.randn(1, 2, 8, 8)
    assert not net(x).any()
    assert (net.encoder(x) - x).norm() < 0.05 * x.norm()
