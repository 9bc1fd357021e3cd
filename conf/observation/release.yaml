defaults:
  - stations
  - _self_

readings: 4
times: [0.25, 1.0]
sigma: { low: 0.01, high: 0.05 }
