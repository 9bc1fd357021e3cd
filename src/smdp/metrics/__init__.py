"""Scores of an ensemble of reconstructions. All are torchmetrics Metrics with one signature."""

from functools import partial

from smdp.metrics.base import EnsembleMetric, MetricUnavailable
from smdp.metrics.calibration import CRPS, SpreadErrorCorrelation, SpreadOverSkill, spread_and_error
from smdp.metrics.distances import MSE, MeanMSE, RelativeL2
from smdp.metrics.perceptual import LPIPS
from smdp.metrics.ranks import Coverage, RankHistogram
from smdp.metrics.spectral import SpectralError, ring_spectrum
from smdp.support.moved import moved_attribute

__getattr__ = partial(moved_attribute, __name__)

__all__ = [
    "CRPS",
    "LPIPS",
    "MSE",
    "Coverage",
    "EnsembleMetric",
    "MeanMSE",
    "MetricUnavailable",
    "RankHistogram",
    "RelativeL2",
    "SpectralError",
    "SpreadErrorCorrelation",
    "SpreadOverSkill",
    "ring_spectrum",
    "spread_and_error",
]
