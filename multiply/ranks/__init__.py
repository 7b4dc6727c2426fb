"""The ranks and their messages. All of MPI is here."""
