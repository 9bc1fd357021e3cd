"""Run your own solver backward: find the waves that steepened into fronts."""

import os

import matplotlib.pyplot as plt
import torch

import smdp

STEPS, CASES = int(os.getenv("STEPS", "150")), int(os.getenv("CASES", "400"))
x = torch.arange(64) / 64


class Burgers(smdp.Physics):
    """∂u/∂t = −u ∂u/∂x + ν ∂²u/∂x² on a ring. States are (cases, 1, 64)."""

    dt = 0.05

    def step(self, u, dt, viscosity=0.01):
        h = 1 / u.shape[-1]
        for _ in range(8):  # One explicit step of the whole dt would be unstable.
            left, right = u.roll(1, -1), u.roll(-1, -1)
            advection = (right - left) * (left + u + right) / (6 * h)
            u = u + dt / 8 * (viscosity * (left - 2 * u + right) / h**2 - advection)
        return u

    def reverse_step(self, u, dt):
        # Viscosity blows up when it runs backward, so the net learns that part.
        return self.step(u, -dt, viscosity=0)


torch.manual_seed(0)
physics, k = Burgers(), torch.arange(1, 5)[:, None]
waves = torch.sin(2 * torch.pi * (k * x + torch.rand(CASES, 4, 1)))
frames = [(0.6 * torch.rand(CASES, 4, 1) * waves / k.sqrt()).sum(1, keepdim=True)]
for _ in range(4):
    frames.append(physics.step(frames[-1], physics.dt))
data = torch.stack(frames, dim=1)  # (cases, time, channels, x)

model = smdp.fit(data[1:], physics, max_steps=STEPS)
truth, end = data[:1, 0], data[:1, -1]  # a case that the model has not seen
estimate = model.invert(end).mean

figure, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
ax.plot(x, end[0, 0], color="C1", label="end state")
ax.plot(x, estimate[0, 0], color="C0", linewidth=3, label="estimated initial state")
ax.plot(x, truth[0, 0], "k--", label="true initial state")
ax.set(xlabel="x", ylabel="u")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("own_solver.png")
