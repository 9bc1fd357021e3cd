"""The reference posterior of the Lorenz task's initial state, from a particle filter."""

import warnings

import torch
from torch import Tensor

from smdp.method.physics import Physics
from smdp.support.errors import SmdpError, require_count
from smdp.systems.lorenz.attractor import noisy_frame, on_attractor

_FEWEST_STARTS = 10


@torch.no_grad()
def particle_filter(
    physics: Physics,
    measurements: Tensor,
    sigma: float | Tensor,
    samples: int,
    generator: torch.Generator,
    particles: int = 20_000,
) -> Tensor:
    """Samples (samples, cases, 3) of the start, given all the measurements.

    This is a bootstrap filter in which each particle remembers its start. The prior is the
    attractor of `physics`, and all cases share one draw from it. It runs on the generator's device.
    It warns of cases whose particles descend from so few starts that they are no posterior.

    Args:
        measurements: (cases, frames, 3), from the start on, with NaN where nothing was measured.
        sigma: the standard deviation of their noise: a number, or one for each channel.
    """
    require_count("samples", samples)
    require_count("particles", particles)
    if measurements.ndim != 3 or measurements.shape[2] != 3 or measurements.isinf().any():
        raise SmdpError(
            "The particle filter needs measurements of shape (cases, frames, 3) that are finite "
            f"or NaN. These have the shape {tuple(measurements.shape)}."
        )
    device = generator.device
    sigma = torch.as_tensor(sigma, dtype=torch.float32, device=device)
    measured = ~measurements.isnan().flatten(0, 1).all(0).to(device)
    if sigma.shape not in ((), (1,), (3,)) or not (sigma.expand(3)[measured] > 0).all():
        raise SmdpError(
            "The particle filter needs a positive sigma, or one for each of the 3 channels, "
            f"not {sigma.tolist()}."
        )

    def noise() -> Tensor:
        return torch.randn(particles, 3, generator=generator, device=device)

    prior = on_attractor(physics, noise)
    starts = prior.new_empty(samples, len(measurements), 3)
    collapsed = 0
    # One case's particles fill the cache, so a batch of cases would be slower.
    for case, frames in enumerate(measurements.to(prior)):
        x, ancestors = prior, torch.arange(particles, device=device)
        for frame, values in enumerate(frames):
            x = noisy_frame(physics, x, noise) if frame else x
            seen = ~values.isnan()
            if seen.any():
                misfit = (x[:, seen] - values[seen]) / sigma.expand(3)[seen]
                survivors = _resample(-misfit.square().sum(1) / 2, generator)
                x, ancestors = x.index_select(0, survivors), ancestors[survivors]
        collapsed += len(ancestors.unique()) < min(_FEWEST_STARTS, particles)
        drawn = torch.randint(particles, (samples,), generator=generator, device=device)
        starts[:, case] = prior[ancestors[drawn]]
    if collapsed:
        warnings.warn(
            f"In {collapsed} of {len(measurements)} cases the particle filter kept fewer than "
            f"{_FEWEST_STARTS} different starts, so the reference posterior is too narrow there. "
            "It needs more particles, or noisier measurements.",
            stacklevel=2,
        )
    return starts.to(measurements)


def _resample(log_weights: Tensor, generator: torch.Generator) -> Tensor:
    """Systematic resampling: the particles that evenly spaced points hit in the total weight."""
    count = len(log_weights)
    offset = torch.rand((), generator=generator, device=generator.device)
    total = log_weights.softmax(0).cumsum(0)
    hits_so_far = (total / total[-1] * count + offset).long().clamp(max=count)
    return torch.repeat_interleave(hits_so_far.diff(prepend=hits_so_far.new_zeros(1)))
