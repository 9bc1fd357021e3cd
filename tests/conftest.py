import gc
import os
import signal

import pytest
import torch
from running import TINY_HEAT, skip_pictures, train


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """A data cache of the tests' own, one thread a process, and no download of LPIPS weights."""
    folder = tmp_path_factory.mktemp("cache")
    os.environ["SMDP_CACHE"] = str(folder)
    os.environ["SMDP_LPIPS_BACKBONE"] = str(folder / "absent.pt")
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    # A shell starts a background job with Ctrl-C ignored, and some tests send it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Each full collection would walk all that torch, Lightning and PhiFlow have imported.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def pictures(request, monkeypatch):
    """A run draws its report only in the tests that are marked `draws`."""
    if not request.node.get_closest_marker("draws"):
        skip_pictures(monkeypatch.setattr)


@pytest.fixture(scope="session")
def heat_run(tmp_path_factory, isolated):
    """The folder of a finished, tiny heat run. Tests must not change it."""
    return train(tmp_path_factory.mktemp("heat") / "run", *TINY_HEAT)
