"""The C and Fortran interface: the files that a host builds, and the Python that they call."""
