"""The inverse problem: the physics, the observation operator and the measurement."""
