"""The four parts of a model, in the order in which they run.

    estimators/     a measurement → one estimate: reverse steps, or a regression
    samplers/       the estimate → samples: the SDE, the CRPS net, flow matching, the prior
    corrections/    samples → samples that fit: SMC, RML, ES-MDA, and heuristics
    check/          is this answer to be trusted?

A step is any callable `step(problem, ensemble, rng) → ensemble`; see base.py. part.py has what an
estimator and a sampler have in common, and stage.py what trains them.
"""
