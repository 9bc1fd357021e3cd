"""Break one sensor of a thermal camera, and let the check of the result find it."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.colors import CenteredNorm

import smdp
from smdp.systems.shared.gaussian_fields import PowerLawField

model = smdp.load("pretrained:heat")
truth, _ = PowerLawField().draw(range(1), np.random.default_rng(0))
# This system has process noise, which smdp.simulate includes and model.simulate does not.
readings = torch.tensor(smdp.simulate(model.physics, truth, frames=33).state.values[:, -1])
sound = model.invert(readings)

readings[0, 0, 20, 9] += 0.2  # One of the 32 × 32 sensors reads too high.
broken = model.invert(readings)  # It gives a SuspectWarning that names the sensor.
worst = divmod(int(broken.residuals.abs().argmax()), 32)
print(f"The largest residual is at {worst}.")

panels = {
    "Readings, with the fault": (readings, None, "temperature"),
    f"Residuals without it: p = {sound.p_value[0]:.1g}": (sound.residuals, 0.1, "residual"),
    f"Residuals with it: p = {broken.p_value[0]:.1g}": (broken.residuals, 0.1, "residual"),
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for ax, (title, (values, limit, label)) in zip(axes, panels.items(), strict=True):
    colours = CenteredNorm(halfrange=limit)
    image = ax.imshow(values[0, 0].T, origin="lower", cmap="RdBu_r", norm=colours)
    figure.colorbar(image, label=label, shrink=0.75)
    ax.set(title=title, xlabel="x", ylabel="y")
figure.savefig("broken_sensor.png")
