"""Architectures, one a file. Each maps x (cases, channels, *grid) and t (cases,) to a field."""
