"""The Fourier neural operator of Li et al. (2021)."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional as F

from smdp.nets.inputs import append_coordinates, append_time, check_input, crop
from smdp.nets.spectral_conv import SpectralConv
from smdp.support.errors import SmdpError, require_count


class FNO(nn.Module):
    """Layers h ↦ GELU(A h + F⁻¹(Wₖ F h)), between a linear lift and a two-layer head.

    A acts cell by cell and Wₖ mode by mode. The last layer has no GELU. With one channel in and
    out and `time=False` it has the paper's 465,377 parameters.

    Args:
        dims: the axes of the grid, 1, 2 or 3.
        width: the channels of every layer.
        modes: the wavenumbers kept, for all axes or for each. A small grid uses those it has.
        layers: how many there are.
        head: the hidden channels of the head.
        coordinates: whether each cell's coordinates are an input. Without them, and without
            padding, the net is exactly shift-equivariant.
        padding: cells of zeros added to each axis, to part the ends of non-periodic data.
        time: whether t is an input.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        dims: int = 2,
        width: int = 20,
        modes: int | Sequence[int] = 12,
        layers: int = 4,
        head: int = 128,
        coordinates: bool = True,
        padding: int = 0,
        time: bool = True,
    ) -> None:
        super().__init__()
        if dims not in (1, 2, 3):
            raise SmdpError(f"An FNO needs 1, 2 or 3 axes, not dims={dims!r}. Use another net.")
        per_axis = list(modes) if isinstance(modes, Sequence) else [modes] * dims
        if len(per_axis) != dims:
            raise SmdpError(f"modes must be one number, or one for each of {dims} axes: {modes!r}.")
        per_axis = [require_count("modes", m) for m in per_axis]
        self.in_channels = require_count("in_channels", in_channels)
        require_count("out_channels", out_channels)
        require_count("width", width)
        require_count("layers", layers)
        require_count("head", head)
        self.padding = require_count("padding", padding, minimum=0)
        self.dims = dims
        self.coordinates = coordinates
        self.time = time

        self.lift = nn.Linear(in_channels + time + dims * coordinates, width)
        self.layers = nn.Sequential(_Layer(width, per_axis))
        for _ in range(layers - 1):
            self.layers.extend([nn.GELU(), _Layer(width, per_axis)])
        self.head = nn.Sequential(nn.Linear(width, head), nn.GELU(), nn.Linear(head, out_channels))

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """(cases, in_channels, *grid) and (cases,) to (cases, out_channels, *grid)."""
        check_input(self, x, self.in_channels, self.dims)
        h = append_time(x, t) if self.time else x
        h = append_coordinates(h) if self.coordinates else h
        if self.padding:
            h = F.pad(h, (0, self.padding) * self.dims)
        # Grid axes first and channels last, so that every product below is a plain matrix product.
        h = self.head(self.layers(self.lift(h.movedim((0, 1), (-2, -1)).contiguous())))
        return crop(h.movedim((-2, -1), (0, 1)), x.shape[2:]).contiguous()


class _Layer(nn.Module):
    """A h + F⁻¹(Wₖ F h), on (*grid, cases, width)."""

    def __init__(self, width: int, modes: Sequence[int]) -> None:
        super().__init__()
        self.pointwise = nn.Linear(width, width)
        self.spectral = SpectralConv(width, modes)

    def forward(self, h: Tensor) -> Tensor:
        return self.pointwise(h) + self.spectral(h)
