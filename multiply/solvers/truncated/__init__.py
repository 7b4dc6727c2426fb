"""The solvers that keep every block within a cut-off that the user chooses."""
