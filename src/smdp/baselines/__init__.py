"""Rivals and yardsticks. Direct nets are ordinary models, with `update: direct`."""
