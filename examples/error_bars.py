"""Judge the error bars: on cases whose initial state is known, does the spread match the error?"""

import os

import matplotlib.pyplot as plt
import numpy as np

import smdp
from smdp.metrics import Coverage, RankHistogram, SpreadOverSkill, spread_and_error
from smdp.systems.buoyancy.scenes import SmokeScenes

CASES, SAMPLES = int(os.getenv("CASES", "64")), 8

model = smdp.load("pretrained:buoyancy")
truth, context = SmokeScenes().draw(range(CASES), np.random.default_rng(1))
end = model.simulate(truth, context=context)
samples = model.invert(end, samples=SAMPLES, seed=0, context=context).samples

ratio = SpreadOverSkill()(samples, truth)  # 1 is right, and less is overconfident.
coverage = Coverage(0.75)(samples, truth)  # how often the central 75% holds the truth
ranks = RankHistogram()(samples, truth)  # Flat is right, and a U is overconfident.
spread, error = spread_and_error(samples, truth)  # one of each for a case
print(f"spread over skill {ratio:.2f}, coverage {coverage:.0%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.bar(range(SAMPLES + 1), ranks.numpy())
left.axhline(1 / (SAMPLES + 1), color="k", linestyle="--", label="calibrated")
left.set(xlabel="samples below the truth", ylabel="share of cells")
left.set_title(f"The 75% interval covers {coverage:.0%}")
right.plot(spread, error, "o", label="a scene")
right.axline((0, 0), slope=1, color="k", linestyle="--", label="calibrated")
right.set(xlabel="spread of the samples", ylabel="error of their mean")
right.set_title(f"Spread over skill is {ratio:.2f}")
right.legend(frameon=False)
figure.savefig("error_bars.png")
