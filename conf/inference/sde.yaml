method: sde
C: null # null is the model's own default
noise: null # learned, fitted, plain or dropout; null is the model's own default
