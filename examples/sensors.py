"""Recover a whole field, with error bars, from a few noisy sensors that read it later."""

import os

import matplotlib.pyplot as plt
import torch

import smdp

STEPS, CASES = int(os.getenv("STEPS", "150")), int(os.getenv("CASES", "1000"))
x, k = torch.arange(64) / 64, torch.arange(33)


class Pipe(smdp.Physics):
    """Heat that flows around a ring at unit speed, and diffuses."""

    dt = 0.05

    def step(self, u, dt):
        # Backward, only the flow is undone: diffusion would blow up.
        exponent = -2j * torch.pi * k * dt - 0.1 * k**2 * max(dt, 0)
        return torch.fft.irfft(torch.fft.rfft(u) * exponent.exp())


torch.manual_seed(0)
physics = Pipe()
white = torch.fft.rfft(torch.randn(CASES, 1, 64))
frames = [torch.fft.irfft(3 * white * torch.exp(-(k**2) / 20))]
for _ in range(4):
    frames.append(physics.step(frames[-1], physics.dt))
data = torch.stack(frames, dim=1)  # (cases, time, channels, x)

# Training draws new places for each case, so that the model serves any placement.
sensors = smdp.Observation(sensors=16, sigma=0.05)
model = smdp.fit(data[1:], physics, observation=sensors, max_steps=STEPS)

truth, end = data[:1, 0], data[:1, -1]  # a case that the model has not seen
seen = model.observe(end, seed=0)  # like `end`, with NaN where there is no sensor
result = model.invert(seen, samples=64, seed=0)
mean, std = result.mean[0, 0], result.std[0, 0]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
left.plot(x, end[0, 0], color="0.75", label="hidden field")
left.plot(x, seen[0, 0], "o", color="C1", label="sensors")
left.set(title="End", xlabel="x", ylabel="temperature")
right.fill_between(x, mean - 2 * std, mean + 2 * std, alpha=0.25, label="± 2 std")
right.plot(x, mean, label="estimate")
right.plot(x, truth[0, 0], "k--", label="truth")
right.set(title="Start", xlabel="x")
figure.legend(loc="outside lower center", ncols=5, frameon=False)
figure.savefig("sensors.png")
