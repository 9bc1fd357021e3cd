"""Ridge regression."""

import torch
from torch import Tensor

_RIDGES = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)


class LinearMap:
    """Ridge regression on (cases, channels, *grid), with the ridge that leave-one-out prefers."""

    def __init__(self, starts: Tensor, ends: Tensor) -> None:
        y = starts.flatten(1).double()
        x = ends.flatten(1).double()
        self.start_mean = y.mean(0)
        self.end_mean = x.mean(0)
        y = y - self.start_mean
        x = x - self.end_mean
        U, sigma, self.Vh = torch.linalg.svd(x, full_matrices=False)
        projected = U.T @ y

        def left_out_error(ridge: float) -> float:
            kept = sigma**2 / (sigma**2 + ridge)
            leverage = U**2 @ kept + 1 / len(x)
            residual = y - U @ (kept[:, None] * projected)
            return float((residual / (1 - leverage[:, None])).square().mean().nan_to_num(torch.inf))

        unit = max(float(sigma[0]) ** 2, 1e-200)
        ridge = min((unit * r for r in _RIDGES), key=left_out_error)
        self.weights = (sigma / (sigma**2 + ridge))[:, None] * projected

    def __call__(self, ends: Tensor) -> Tensor:
        x = ends.flatten(1).double() - self.end_mean
        return (x @ self.Vh.T @ self.weights + self.start_mean).to(ends).view_as(ends)
