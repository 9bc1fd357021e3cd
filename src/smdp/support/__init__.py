"""Errors, files, memory, the console, and names that have moved."""
