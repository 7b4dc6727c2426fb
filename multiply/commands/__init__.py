"""The command line: the product, the density matrix, bands, and how a job under MPI ends."""
