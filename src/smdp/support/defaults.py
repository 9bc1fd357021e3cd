"""What `smdp.fit` and `experiment=custom` share. The YAML reads these as ${default:NAME}."""

UPDATE, SEES_BEFORE, BALANCE = "separate", True, True
LR, GROW = 1e-3, (0.1, 0.4)
SURROGATE_LR, SURROGATE_GROW = 5e-3, (0.25, 0.8)
SIDE_LR, PASSES = 3e-3, 2  # of the stages that fill in, and that finish
FLOW_LR = 4e-3
WEIGHT_DECAY, EPS, GRADIENT_CLIP = 0.01, 1e-12, 1.0
C_FOR_ODE = (1.0, 0.5)  # the conditional mean, the probability flow
VALIDATION_CASES, CALIBRATION_ROUNDS = 100, 3
CORRECT_CASES, CHECK_CASES, CALIBRATION_RUNS = 12, 128, 50_000
METHODS, TEST_CASES = ("ode", "sde", "physics_only", "linear", "copy"), 200
EVALUATION_RUNS = 20_000
