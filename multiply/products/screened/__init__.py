"""The product that skips what is too small to matter, and finds its pattern as it goes."""
