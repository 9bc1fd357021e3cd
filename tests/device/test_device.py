"""Runs `checks.py` in a process of its own, because the stand-in changes torch for good."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

REAL = torch.cuda.is_available() or torch.backends.mps.is_available()


@pytest.mark.skipif(not REAL and torch.__version__ < "2.14", reason="The stand-in needs torch 2.14")
def test_the_checks_pass_on_a_gpu_or_on_the_stand_in():
    checks = Path(__file__).with_name("checks.py")
    line = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(checks)]
    done = subprocess.run(line, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
