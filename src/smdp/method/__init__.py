"""The method. Read physics, step, window, losses and samplers in that order, and then model."""
