import socket
import sys
from unittest.mock import Mock
from urllib.error import URLError

import pytest
import torch
from torchvision.models import AlexNet_Weights

from smdp.metrics import LPIPS, MetricUnavailable, backbone
from smdp.support.errors import SmdpError

LAYERS = {0: (64, 3, 11), 3: (192, 64, 5), 6: (384, 192, 3), 8: (256, 384, 3), 10: (256, 256, 3)}


@pytest.fixture(scope="module")
def weights():
    """A stand-in with the layout of torchvision's AlexNet."""
    torch.manual_seed(0)
    state = {}
    for index, (outputs, inputs, size) in LAYERS.items():
        state[f"features.{index}.weight"] = 0.05 * torch.randn(outputs, inputs, size, size)
        state[f"features.{index}.bias"] = torch.zeros(outputs)
    return state


@pytest.fixture(scope="module")
def file(weights, tmp_path_factory):
    path = tmp_path_factory.mktemp("lpips") / "alexnet.pt"
    torch.save(weights, path)
    return path


@pytest.fixture(autouse=True)
def download(monkeypatch):
    """Replaces torchvision's download by one that fails, and keeps its result out of the caches."""
    mock = Mock(side_effect=URLError("no route"))
    monkeypatch.setattr(AlexNet_Weights, "get_state_dict", mock)
    monkeypatch.delenv(backbone.BACKBONE_VARIABLE, raising=False)
    backbone._download.cache_clear()
    yield mock
    if mock.called:
        backbone._download.cache_clear()
        backbone.load_lpips.cache_clear()


def fields(grid=(9, 12)):
    torch.manual_seed(0)
    return torch.rand(2, 2, 3, *grid), torch.rand(2, 3, *grid)


def test_it_ignores_scale_offset_and_other_channels(file):
    samples, truth = fields()
    rescaled = 4 * truth.double()[None] - 1
    rescaled[:, :, 1:] = 0
    assert LPIPS(backbone=file)(rescaled, truth) == pytest.approx(0, abs=1e-6)
    assert LPIPS(backbone=file)(samples, truth) > 1e-3


def test_constant_fields_are_scored_and_diverged_ones_give_nan(file):
    samples, truth = fields()
    assert LPIPS(backbone=file)(0 * samples, truth).isfinite()
    samples[0, 0, 0, 0, 0] = torch.inf
    assert LPIPS(backbone=file)(samples, truth).isnan()


def test_the_file_and_the_download_give_the_same_network(file, weights, download, monkeypatch):
    samples, truth = fields()
    download.side_effect = [weights]
    random_state = torch.get_rng_state()
    metric = LPIPS()
    downloaded = metric(samples, truth)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert not metric.state_dict()
    monkeypatch.setenv(backbone.BACKBONE_VARIABLE, str(file))
    assert LPIPS()(samples, truth) == downloaded
    assert download.call_count == 1


def test_construction_imports_and_downloads_nothing(download, monkeypatch):
    monkeypatch.delitem(sys.modules, "lpips", raising=False)
    LPIPS()
    assert "lpips" not in sys.modules
    assert not download.called


def test_a_failed_download_is_reported_and_tried_once(download):
    timeout = socket.getdefaulttimeout()
    for metric in 2 * [LPIPS(), LPIPS()]:
        with pytest.raises(MetricUnavailable, match=r"no route.*SMDP_LPIPS_BACKBONE"):
            metric.update(*fields())
    assert download.call_count == 1
    assert socket.getdefaulttimeout() == timeout


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.write_text("<html>"), "not a readable state dict"),
        (lambda path: torch.save(torch.nn.ReLU(), path), "not a readable state dict"),
        (lambda path: torch.save({"features.0.bias": torch.zeros(64)}, path), "AlexNet's layers"),
    ],
)
def test_a_bad_file_never_falls_back_to_other_weights(write, reason, tmp_path, download):
    write(tmp_path / "bad.pt")
    with pytest.raises(MetricUnavailable, match=reason):
        LPIPS(backbone=tmp_path / "bad.pt").update(*fields())
    assert not download.called


def test_it_needs_a_two_dimensional_grid():
    with pytest.raises(SmdpError, match="compares pictures"):
        LPIPS().update(*fields(grid=(16,)))
