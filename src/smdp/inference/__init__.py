"""Running backward: the reverse step, the samplers, refinement, and the model."""
