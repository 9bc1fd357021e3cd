"""Questions to the shipped models. v3/shipped.npz holds the answers of the second release."""

import numpy as np
import torch

import smdp
from smdp.systems.buoyancy.scenes import SmokeScenes
from smdp.systems.kolmogorov import KolmogorovStarts
from smdp.systems.shared.gaussian_fields import MaternField, PowerLawField
from smdp.systems.sparse_flow import SparseFlowStarts
from smdp.systems.turbulence import Turbulence

ESTIMATE, SAMPLES = {"method": "ode"}, {"method": "sde", "samples": 2, "seed": 3}
FITTED = SAMPLES | {"noise": "fitted"}
QUESTIONS = {
    "toy": [ESTIMATE, SAMPLES],
    "heat": [ESTIMATE, SAMPLES, SAMPLES | {"noise": "plain"}, {"steps": 5, "refine": 1}],
    "lorenz": [ESTIMATE, SAMPLES, FITTED],
    "turbulence": [SAMPLES, FITTED, {"method": "physics_only"}],
    "buoyancy": [ESTIMATE, SAMPLES, FITTED, SAMPLES | {"passes": 1}],
    "buoyancy_camera": [ESTIMATE, SAMPLES, FITTED],
    "sparse_flow": [ESTIMATE, SAMPLES],
    "kolmogorov": [SAMPLES | {"passes": 2}],
}


def measurement(name, model):
    """The arguments of `invert` for a case like those of training."""
    rng, given = np.random.default_rng(5), {}
    if name == "toy":
        return {"end_state": torch.tensor([[0.02], [-0.05]])}
    if name == "lorenz":
        states = [torch.tensor([[-5.0, -7.0, 20.0]])]
        for _ in range(48):
            states.append(model.simulate(states[-1], steps=1))
        return {"end_state": model.observe(torch.stack(states, 1), 0)}
    if name == "turbulence":
        end = Turbulence().step(MaternField(64).draw(range(1), rng)[0], 10.0)
        return {"end_state": end}
    starts = {"heat": PowerLawField, "sparse_flow": SparseFlowStarts}.get(name, SmokeScenes)
    start, context = (KolmogorovStarts if name == "kolmogorov" else starts)().draw(range(1), rng)
    if name == "kolmogorov":
        given["sigma"] = 1.0
    end = model.simulate(start, context)
    return given | {"end_state": model.observe(end, 0, **given), "context": context}


def answers(name, **options):
    """A few hundred values of the samples for each question."""
    model = smdp.load(f"pretrained:{name}", device="cpu")
    given = measurement(name, model)
    for number, question in enumerate(QUESTIONS[name]):
        values = model.invert(**given, **question, **options).samples.flatten().numpy()
        yield f"{name}_{number}", values[:: 1 + len(values) // 211]
