"""Recover earlier smoke from one noisy picture, which shows nothing of the velocity."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import PowerNorm

import smdp
from smdp.systems.buoyancy.scenes import Box, Disc, Scene, SmokeScenes

model = smdp.load("pretrained:buoyancy_camera")

obstacles = (Disc(38, 56, 9), Box(x=(56, 88), y=(68, 75)))  # in a 100 × 100 room
scene = Scene(obstacles, source=Disc(46, 11, 5))
truth, context = SmokeScenes().simulate([scene])  # smoke, u and v: (1, 3, 64, 64)
end = model.simulate(truth, context=context)

seen = model.observe(end, seed=0)  # noisy smoke, and NaN for u and v
estimate = model.invert(seen, context=context).mean  # It knows the obstacles, but not the source.

panels = {
    "Measurement: a noisy picture": seen,
    "Estimate: 30 steps earlier": estimate,
    "Truth": truth,
}
fine = np.linspace(0, 100, 400)
distance = np.min([obstacle.distance(fine, fine[:, None]) for obstacle in obstacles], axis=0)
colours = PowerNorm(0.7, vmin=0, vmax=truth[0, 0].max(), clip=True)  # It lifts the faint smoke.
style = {"cmap": "magma", "norm": colours, "extent": (0, 100, 0, 100), "interpolation": "bicubic"}
figure, axes = plt.subplots(1, 3, figsize=(9.6, 3.4), sharey=True, layout="constrained")
for ax, (title, state) in zip(axes, panels.items(), strict=True):
    image = ax.imshow(state[0, 0].T, origin="lower", **style)  # Grids are (x, y), images (y, x).
    ax.contourf(fine, fine, distance, levels=[-100, 0], colors="lightsteelblue")
    ax.set(title=title, xlabel="x", ylabel="y")
    ax.label_outer()
figure.colorbar(image, ax=axes, label="smoke density", shrink=0.85)
figure.savefig("camera.png")
