"""What every route needs to know of a spectrum: k-points, Bloch sums and operators, the Lanczos method, and bounds."""
