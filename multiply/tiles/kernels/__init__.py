"""The compiled loops and the generated kernels for tiles."""
