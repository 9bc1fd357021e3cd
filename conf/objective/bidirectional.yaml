defaults:
  - multi_step
  - _self_

bidirectional: true
C:
  ode: 1.0
  sde: 2.0
