"""Corrections: steps that make samples agree with the readings, through the solver."""
