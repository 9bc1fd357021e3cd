"""A learned, time-dependent filter: the net for linear, isotropic systems on a periodic grid."""

import torch
from torch import Tensor, nn


class FourierFilter(nn.Module):
    """ŷ(k) = W(t, |k|) x̂(k), for fields (cases, channels, resolution, resolution).

    W is a table that starts at zero: one channel-mixing matrix for each distinct |k| and each of
    `knots` evenly spaced times in [0, 1], interpolated linearly in time.
    """

    radius_index: Tensor

    def __init__(
        self, in_channels: int, out_channels: int, resolution: int = 32, knots: int = 33
    ) -> None:
        super().__init__()
        kx = torch.fft.fftfreq(resolution, 1 / resolution).round()
        ky = torch.arange(resolution // 2 + 1)
        radii, index = torch.unique(kx[:, None] ** 2 + ky**2, return_inverse=True)
        self.register_buffer("radius_index", index.flatten(), persistent=False)
        self.table = nn.Parameter(torch.zeros(knots, out_channels, in_channels, len(radii)))

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        knots = torch.arange(len(self.table), device=t.device)
        hats = (1 - (t.to(x).clamp(0, 1)[:, None] * (len(knots) - 1) - knots).abs()).clamp(min=0)
        weights = torch.tensordot(hats, self.table, dims=1).index_select(-1, self.radius_index)
        modes = torch.fft.rfft2(x)
        filtered = (weights.unflatten(-1, modes.shape[-2:]) * modes[:, None]).sum(2)
        return torch.fft.irfft2(filtered, s=x.shape[-2:])
