"""Score matching via differentiable physics (Holzschuh, Vegetti and Thuerey, NeurIPS 2023).

The equation numbers in this folder are the paper's:

    (1)        the system dx = P(x) dt + g dW      physics.py
    (2)        the reverse step                    step.py
    (3) - (5)  the 1-step and multi-step losses    window.py, losses.py
    (6)        the score matching objective        losses.py
    (8), (9)   the ODE and the SDE of inference    samplers.py

surrogate.py is the learned reverse physics of the paper's turbulence experiment.
"""

from functools import partial

from smdp.support.moved import moved_attribute

__getattr__ = partial(moved_attribute, __name__)
