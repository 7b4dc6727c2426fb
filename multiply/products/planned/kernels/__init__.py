"""The compiled loops and the generated kernels of the three paths: runs, lists and panels."""
