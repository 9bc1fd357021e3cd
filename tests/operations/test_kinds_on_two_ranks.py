"""Each kind of model trains, calibrates and saves on two ranks, where rank 0 calibrates alone."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from operations.rig import free_port
from running import skip_pictures
from safetensors.torch import load_file, save_file

import smdp

PATIENCE = 400  # seconds, after which the ranks count as hung


class Fading(smdp.Physics):
    def step(self, x, dt):
        return x * self.case_parameters.get("rate", 0.9) ** dt


def fade(state, dt):
    return state * 0.9**dt


def pair_sums(x):
    return x[..., ::2] + x[..., 1::2]


def kinds():
    """The arguments of `smdp.fit` for each kind."""
    rng = np.random.default_rng(0)
    starts = rng.normal(size=(20, 1, 8)).cumsum(2).astype(np.float32)
    plain = {"data": np.stack([starts, 0.9 * starts], 1), "physics": Fading()}
    with_rates = smdp.simulate(Fading(), starts, 2, {"rate": rng.uniform(0.5, 1, 20)})
    sensors = smdp.Observation(sensors=4, sigma=0.01)
    return {
        "whole": plain,
        "sensors": plain | {"observation": sensors},
        "stations": plain | {"observation": smdp.Stations(3, sigma=0.01)},
        "operator": plain | {"observation": smdp.Operator(pair_sums, sigma=0.01)},
        "unknown": plain | {"data": with_rates, "observation": sensors, "unknown": ["rate"]},
        "simulator": plain
        | {"physics": smdp.Simulator(fade, dt=1, batched=True), "observation": sensors},
    }


def train_all():
    """The work of one rank."""
    for kind, arguments in kinds().items():
        model = smdp.fit(**arguments, max_steps=2, output_dir=kind, accelerator="cpu")
        weights = {name: x.contiguous().clone() for name, x in model.state_dict().items()}
        save_file(weights, f"{kind}-{os.environ['RANK']}.safetensors")


def run_two_ranks():
    """As torchrun starts them."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    shared |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    ranks = []
    try:
        for rank in "01":
            variables = os.environ | shared | {"RANK": rank, "LOCAL_RANK": rank}
            with Path(f"{rank}.txt").open("w") as log:
                line = [sys.executable, __file__]
                ranks.append(subprocess.Popen(line, env=variables, stdout=log, stderr=log))
        for rank, process in enumerate(ranks):
            assert process.wait(PATIENCE) == 0, Path(f"{rank}.txt").read_text()
    except subprocess.TimeoutExpired:
        pytest.fail(f"The ranks hang after:\n{Path('0.txt').read_text()}")
    finally:
        for process in ranks:
            process.kill()
            process.wait()


@pytest.mark.filterwarnings("ignore")
def test_each_kind_of_model_trains_calibrates_and_saves_on_two_ranks():
    run_two_ranks()
    for kind, arguments in kinds().items():
        given = {"physics": arguments["physics"]}
        if kind == "operator":
            given["observation"] = arguments["observation"]
        model = smdp.load(kind, device="cpu", **given)
        # The file holds the calibrated model, and both ranks have returned it.
        for rank in "01":
            returned = load_file(f"{kind}-{rank}.safetensors")
            torch.testing.assert_close(returned, dict(model.state_dict()), rtol=0, atol=0)
        assert Path(kind, "metrics.json").exists()


if __name__ == "__main__":
    skip_pictures(setattr)
    train_all()
