"""What every metric promises."""

import pytest
import torch

from smdp import metrics
from smdp.support.errors import SmdpError

GENERAL = [
    metrics.MSE,
    metrics.MeanMSE,
    metrics.RelativeL2,
    metrics.CRPS,
    metrics.SpreadOverSkill,
    metrics.Coverage,
    metrics.RankHistogram,
]
ON_GRIDS = [metrics.SpectralError, metrics.Divergence, metrics.SmokeInObstacles]


def batch(grid=(7, 10)):
    torch.manual_seed(0)
    context = (torch.rand(6, 1, *grid) > 0.3).float()
    return torch.randn(4, 6, 3, *grid), torch.randn(6, 3, *grid), context


@pytest.mark.parametrize("kind", [*GENERAL, *ON_GRIDS, metrics.PosteriorQ])
def test_the_split_into_batches_does_not_matter(kind):
    samples, truth, context = batch()
    metric = kind()
    for cases in (slice(0, 1), slice(1, 6)):
        metric.update(samples[:, cases], truth[cases], context[cases])
    assert metric.compute().dtype == torch.float64
    torch.testing.assert_close(metric.compute(), kind()(samples, truth, context))


@pytest.mark.parametrize("kind", GENERAL)
@pytest.mark.parametrize("grid", [(), (9,), (5, 8)])
def test_a_channel_scores_as_if_it_were_alone(kind, grid):
    samples, truth, _ = batch(grid)
    torch.testing.assert_close(
        kind(channel=1)(samples, truth), kind()(samples[:, :, 1:2], truth[:, 1:2])
    )


@pytest.mark.parametrize("kind", [*GENERAL, *ON_GRIDS])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_diverged_sample_gives_nan_until_reset(kind, value):
    samples, truth, context = batch()
    diverged = samples.clone()
    diverged[0, 0, 0, 0, 0] = value
    metric = kind()
    metric.update(diverged, truth, context)
    metric.update(samples, truth, context)
    assert metric.compute().isnan().all()
    metric.reset()
    metric.update(samples, truth, context)
    assert metric.compute().isfinite().all()


def test_half_precision_does_not_overflow():
    samples = torch.full((1, 2, 1), 1000.0, dtype=torch.float16)
    assert metrics.MSE()(samples, torch.zeros(2, 1)) == 1e6


def test_bad_input_names_the_fix():
    samples, truth, _ = batch()
    with pytest.raises(SmdpError, match=r"estimate\[None\]"):
        metrics.MSE().update(samples[0], truth)
    with pytest.raises(SmdpError, match="at least 2 samples"):
        metrics.CRPS().update(samples[:1], truth)
    with pytest.raises(SmdpError, match="from 0 to 2"):
        metrics.MSE(channel=3).update(samples, truth)
    with pytest.raises(SmdpError, match="channel must be"):
        metrics.MSE(channel=-1)


def test_the_sums_stay_on_the_cpu_in_float64_when_the_metric_is_moved():
    samples, truth, _ = batch()
    moved = torch.nn.ModuleList([metrics.MSE()]).to("meta", torch.float16)[0]
    assert torch.equal(moved(samples, truth), metrics.MSE()(samples, truth))


def test_the_sums_are_gathered_over_a_process_group():
    samples, truth, _ = batch()
    expected = metrics.CRPS()(samples, truth)
    store = torch.distributed.HashStore()
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        metric = metrics.CRPS()
        metric.update(samples, truth)
        assert torch.equal(metric.compute(), expected)
    finally:
        torch.distributed.destroy_process_group()
