"""The trained model: its parts, the order of its steps, its results and its file."""
