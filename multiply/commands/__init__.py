"""The command line: the product, the density matrix, and how a job under MPI ends."""
