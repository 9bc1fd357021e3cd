"""Samplers: from an estimate to samples of the posterior.

sde.py              the paper's reverse steps with noise, which fitted_noise.py can shape
crps.py             one call of a net that was trained on the CRPS
flow_matching.py    a net that carries noise to samples, and can hold several modes
prior.py            no net: draws from the prior, which a correction then fits
"""

from functools import partial

from smdp.support.moved import moved_attribute

__getattr__ = partial(moved_attribute, __name__)
