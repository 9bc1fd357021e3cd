"""Every net is exact to float64 when asked, and otherwise keeps float64 off its device."""

from contextlib import nullcontext
from functools import partial

import pytest
import torch
from torch.overrides import TorchFunctionMode

from smdp.nets.ddpm_unet import DDPMUNet
from smdp.nets.dil_resnet import DilResNet
from smdp.nets.dropout_unet import DropoutUNet
from smdp.nets.fno import FNO
from smdp.nets.fourier_filter import FourierFilter
from smdp.nets.grid import Grid
from smdp.nets.mlp import MLP
from smdp.nets.resnet import ResNet
from smdp.nets.transport_fno import TransportFNO
from smdp.nets.unet import UNet
from smdp.support.devices import full_precision

NETS = [
    (partial(DDPMUNet, width=4, multipliers=[1, 1], heads=1, head_width=2), (6, 6)),
    (partial(DilResNet, width=2, blocks=1), (6, 6)),
    (partial(DropoutUNet, widths=[2, 2], dropout=0.0, padding=1), (6, 6)),
    (partial(FourierFilter, resolution=6, knots=4), (6, 6)),
    (partial(Grid, t_cells=7, x_cells=5), ()),
    (partial(MLP, widths=[4]), ()),
    (partial(ResNet, width=2, blocks=1, padding=1), (6, 6)),
    *((partial(FNO, dims=d, width=2, modes=2), (6,) * d) for d in (1, 2, 3)),
    *((partial(TransportFNO, dims=d, resolution=4, width=2, modes=2), (6,) * d) for d in (2, 3)),
    *((partial(UNet, widths=[2, 2], periodic=[True] * d), (6,) * d) for d in (1, 2, 3)),
]
every_net = pytest.mark.parametrize(
    ("build", "grid"), NETS, ids=[f"{build.func.__name__}-{len(grid)}D" for build, grid in NETS]
)


class Forbid(TorchFunctionMode):
    """Fails when an operation makes a tensor of one of `dtypes` on `device`."""

    def __init__(self, device, *dtypes):
        super().__init__()
        self.device, self.dtypes = device, dtypes

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.device.type == self.device:
            assert result.dtype not in self.dtypes, func
        return result


@every_net
@pytest.mark.parametrize("default", [torch.float32, torch.float64])
def test_a_net_in_float64_rounds_nothing_to_float32(build, grid, default):
    x, t = torch.rand(2, 1, *grid).double().requires_grad_(), torch.rand(2)
    torch.set_default_dtype(default)
    try:
        net = build(1, 1).double() if default == torch.float32 else build(1, 1)
        exact = t.double()
        with Forbid("cpu", torch.float32, torch.complex64):
            y = net(x, exact)
        y.sum().backward()
        assert torch.equal(net(x, t), y)
    finally:
        torch.set_default_dtype(torch.float32)
    assert y.dtype == torch.float64 and x.grad.isfinite().all()


@every_net
def test_a_net_in_float32_makes_no_float64_on_its_device(build, grid, monkeypatch):
    # The meta device stands in for a GPU. As the default device, it also gets stray tensors.
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())  # It has no autocast.
    net = build(1, 1).to("meta")
    with torch.device("meta"), Forbid("meta", torch.float64, torch.complex128):
        y = net(torch.rand(2, 1, *grid), torch.rand(2))
    assert (y.shape, y.dtype) == ((2, 1, *grid), torch.float32)


@every_net
def test_a_net_traces_as_one_graph(build, grid):
    net, x, t = build(1, 1), torch.rand(2, 1, *grid), torch.rand(2)
    torch.compiler.reset()
    traced = torch.compile(net, backend="eager", fullgraph=True)
    torch.testing.assert_close(traced(x, t), net(x, t))


@pytest.mark.skipif(torch.__version__ < "2.9", reason="Needs the flags of torch 2.9")
def test_full_precision_turns_off_tf32_convolutions_for_a_while():
    before = torch.backends.cudnn.conv.fp32_precision
    with full_precision(torch.device("cpu")):
        assert torch.backends.cudnn.conv.fp32_precision == "ieee"
    assert torch.backends.cudnn.conv.fp32_precision == before and torch.backends.cudnn.allow_tf32


def flags():
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    newer = [kind.fp32_precision for kind in (cudnn.conv, cudnn.rnn, matmul)]
    return [cudnn.allow_tf32, matmul.allow_tf32, torch.get_float32_matmul_precision(), *newer]


@pytest.mark.skipif(torch.__version__ < "2.9", reason="Needs the flags of torch 2.9")
@pytest.mark.parametrize("products", ["highest", "high", "medium"])
def test_a_net_can_read_and_set_torchs_flags_within_full_precision(products):
    torch.set_float32_matmul_precision(products)
    try:
        before = flags()
        with full_precision(torch.device("cpu")):
            assert flags() == [False, False, "highest", "ieee", "ieee", "ieee"]
            with torch.backends.cudnn.flags(enabled=False):
                assert not torch.backends.cudnn.enabled
            assert not torch.backends.cudnn.allow_tf32
        assert flags() == before
    finally:
        torch.set_float32_matmul_precision("highest")
