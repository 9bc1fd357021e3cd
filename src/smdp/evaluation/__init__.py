"""Scoring a model and its rivals on test cases, and drawing the result."""
