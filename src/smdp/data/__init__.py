"""Trajectories: on disk, generated, split, and cut into windows."""
