"""The steps of an inversion, one to a file, in the order in which they run.

    analysis.py            from the measurement to a whole end state
    going_back.py          the paper's reverse steps: to one estimate, or as an SDE to samples
    outer_iterations.py    improving the estimate with the forward solver
    variational.py         the same by 4D-Var
    sampling.py            samples around the estimate, from a net
    refinement.py          fitting each answer to the measurement by L-BFGS

A step is any callable `step(problem, ensemble, rng) → ensemble`; see base.py.
"""
