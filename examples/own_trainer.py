"""Train under your own Lightning Trainer, with its logger, callbacks and checkpoints."""

import os

import lightning as L
import matplotlib.pyplot as plt
import pandas as pd
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import smdp

STEPS, CASES = int(os.getenv("STEPS", "600")), int(os.getenv("CASES", "500"))


class Pendulum(smdp.Physics):
    """States are (cases, 2): the angle and its rate."""

    dt = 0.2

    def step(self, x, dt):
        angle, rate = x.unbind(1)
        rate = rate - dt * angle.sin()
        return torch.stack([angle + dt * rate, rate], dim=1)


# The data has a friction that the solver lacks, and the net must make up for.
torch.manual_seed(0)
physics, frames = Pendulum(), [2 * torch.rand(CASES, 2) - 1]
for _ in range(8):
    frames.append(physics.step(frames[-1], physics.dt) * torch.tensor([1, 0.9]))
data = torch.stack(frames, dim=1)  # (cases, time, channels)

best, logger = ModelCheckpoint(monitor="val/mse"), CSVLogger("logs")
trainer = L.Trainer(max_steps=STEPS, logger=logger, callbacks=[smdp.GrowWindow(S_max=5), best])
trainer.fit(smdp.ReverseModule(physics), datamodule=smdp.WindowData(data))

model = smdp.ReverseModule.load_from_checkpoint(best.best_model_path, physics=physics).model
test = data[-(CASES // 10) :]  # WindowData holds back the last tenth.
truth, end = test[:, 0], test[:, -1]
error = (model.invert(end).mean - truth).square().mean()
uncorrected = (model.invert(end, method="physics_only").mean - truth).square().mean()
print(f"test MSE {error:.2g}, and {uncorrected:.2g} without the correction")

log = pd.read_csv(f"{logger.log_dir}/metrics.csv").dropna(subset="val/mse")
figure, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
ax.axhline(uncorrected, color="0.5", linestyle="--", label="reverse physics alone (test)")
ax.semilogy(log["step"], log["val/mse"], ".-", label="with the learned correction (validation)")
ax.set(xlabel="training step", ylabel="MSE of the initial state")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("own_trainer.png")
