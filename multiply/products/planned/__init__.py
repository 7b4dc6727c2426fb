"""The product on fixed patterns, as in the paper: planned once, and then run on any values."""
