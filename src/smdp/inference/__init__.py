"""The steps of an inversion, one to a file, in the order in which they run.

    analysis.py            from the measurement to a whole end state
    going_back.py          the paper's reverse steps: to one estimate, or as an SDE to samples
    outer_iterations.py    improving the estimate with the forward solver
    variational.py         the same by 4D-Var
    sampling.py            samples around the estimate, from a net
    flow.py                instead of all the above: flow matching, from gridding.py's planes
    noise_level.py         an unknown noise level
    check.py               whether the case is like those of validation
    correction.py          making samples fit the measurement, with the solver's gradients
    kalman.py              the same without gradients
    importance.py          the same exactly, for a few unknowns
    refinement.py          fitting each answer to the measurement by L-BFGS
    forecast.py            running the samples on

A step is any callable `step(problem, ensemble, rng) → ensemble`; see base.py.
"""
