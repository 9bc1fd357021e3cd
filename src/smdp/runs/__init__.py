"""Whole runs, from plain settings to files: what the four commands do."""
