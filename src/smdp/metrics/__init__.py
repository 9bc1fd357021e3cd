"""Scores of an ensemble of reconstructions. All are torchmetrics Metrics with one signature."""

from smdp.metrics.base import EnsembleMetric, MetricUnavailable
from smdp.metrics.calibration import CRPS, SpreadOverSkill
from smdp.metrics.constraints import Divergence, SmokeInObstacles
from smdp.metrics.distances import MSE, MeanMSE, RelativeL2
from smdp.metrics.perceptual import LPIPS
from smdp.metrics.posterior import PosteriorQ
from smdp.metrics.ranks import Coverage, RankHistogram
from smdp.metrics.spectral import SpectralError, ring_spectrum

__all__ = [
    "CRPS",
    "LPIPS",
    "MSE",
    "Coverage",
    "Divergence",
    "EnsembleMetric",
    "MeanMSE",
    "MetricUnavailable",
    "PosteriorQ",
    "RankHistogram",
    "RelativeL2",
    "SmokeInObstacles",
    "SpectralError",
    "SpreadOverSkill",
    "ring_spectrum",
]
