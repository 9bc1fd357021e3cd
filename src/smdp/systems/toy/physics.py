"""The paper's two scalar SDEs, for states (cases, 1)."""

from torch import Tensor

from smdp.method.physics import Physics


class QuadraticDrift(Physics):
    """dx = −λ sign(x) x² dt + g dW, by Euler steps. Run backward, it explodes in finite time."""

    def __init__(self, dt: float = 0.02, diffusion: float = 0.03, rate: float = 7.0) -> None:
        super().__init__(dt, diffusion)
        self.rate = rate

    def step(self, x: Tensor, dt: float) -> Tensor:
        return x - dt * self.rate * x * x.abs()


class AffineDrift(Physics):
    """dx = −λx dt + g dW, by Euler steps.

    From a start x₀ the state is Gaussian, with mean x₀e^(−λt) and variance g²(1 − e^(−2λt))/2λ,
    so the score is known.
    """

    def __init__(self, dt: float = 0.02, diffusion: float = 0.04, rate: float = 0.5) -> None:
        super().__init__(dt, diffusion)
        self.rate = rate

    def step(self, x: Tensor, dt: float) -> Tensor:
        return x - dt * self.rate * x
