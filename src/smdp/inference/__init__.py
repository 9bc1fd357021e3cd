"""The steps of an inversion, one to a file."""
