"""Atoms in space: cells, partitions, periodic images and neighbours."""
