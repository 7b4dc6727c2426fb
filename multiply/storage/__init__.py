"""How a matrix is held across ranks, and how blocks get in and out."""
