"""What dimensions, coordinates, units and missing values mean."""
