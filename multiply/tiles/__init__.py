"""Tiles, which are compact groups of orbitals: the way there and back, and the solver's own matrices on them."""
