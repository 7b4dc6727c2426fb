"""The two products of matrices, each with its exchange and its loops."""
