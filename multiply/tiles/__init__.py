"""Moving a matrix between atom blocks and tiles."""
