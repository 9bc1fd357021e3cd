method: physics_only
C: null # null is the model's own default
noise: null
