"""Ranks and threads. All of MPI is here."""
