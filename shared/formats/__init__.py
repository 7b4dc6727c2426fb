"""Other programs' files, and our own matrix file. Nothing here knows of MPI."""
