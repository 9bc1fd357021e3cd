"""Training with Lightning. `fit` shows the whole of it."""
