"""The arithmetic. Nothing here knows of MPI, and nothing here checks an index."""
