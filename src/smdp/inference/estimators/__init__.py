"""Estimators: from a measurement to one estimate of the initial state.

reverse_steps.py    the paper's method, with what a partial measurement needs around it:
  analysis.py           from the measurement to a whole end state
  going_back.py         the reverse steps themselves
  outer_iterations.py   improving the estimate with the forward solver
  variational.py        the same by 4D-Var
regression.py       a linear map, where reverse physics does not help
posterior_mean.py   no net: the mean of corrected draws from the prior
"""
