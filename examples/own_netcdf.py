"""Train on a NetCDF file, without a solver: trace a spill in a bay back to where it began."""

import os

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import smdp

STEPS, CASES = int(os.getenv("STEPS", "120")), int(os.getenv("CASES", "100"))

# A stand-in for your file: spills that drift east and spread, along a coast. Land is NaN.
rng = np.random.default_rng(0)
grid = {name: (name, np.arange(n), {"units": "km"}) for name, n in [("x", 24), ("y", 16)]}
bay = xr.Dataset(coords={"time": [0.0, 1.5, 3.0], **grid})
x0, y0 = (xr.DataArray(rng.uniform(*span, CASES), dims="case") for span in [(4, 11), (6, 12)])
variance = 2 + 1.5 * bay.time
distance = np.hypot(bay.x - x0 - 3 * bay.time, bay.y - y0)
sea = bay.y > 2 + 2.5 * np.cos(bay.x / 3.5)
dye = (10 / variance * np.exp(-(distance**2) / (2 * variance))).where(sea)
bay["dye"] = dye.transpose("case", "time", "y", "x")
bay["dye"].attrs = {"units": "mg/l"}
bay.isel(case=slice(1, None)).to_netcdf("bay.nc")

model = smdp.fit("bay.nc", max_steps=STEPS)

spill = bay.isel(case=0)  # not in the file
start = model.invert(spill.isel(time=-1), samples=16, seed=0).to_xarray()
start.to_netcdf("start.nc")  # dye, dye_std and dye_samples, with the input's coordinates and units

panels = {"End state": spill.dye[-1], "Estimated start": start.dye, "True start": spill.dye[0]}
figure, axes = plt.subplots(1, 3, figsize=(9, 2.5), sharey=True, layout="constrained")
for ax, (title, field) in zip(axes, panels.items(), strict=True):
    image = field.plot(ax=ax, x="x", vmin=0, vmax=5, cmap="Blues", add_colorbar=False)
    ax.set(title=title, aspect="equal", facecolor="tan")
    ax.label_outer()
figure.colorbar(image, ax=axes, label="dye [mg/l]", shrink=0.8)
figure.savefig("own_netcdf.png")
