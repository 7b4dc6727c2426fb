"""The code generator, and the compiled loops that both products or the storage use. Nothing here knows of MPI."""
