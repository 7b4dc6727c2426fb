# halomul's examples. `make check` builds them and runs them on 2 ranks. All three programs must be of one MPI.
MPIRUN ?= mpirun
CFLAGS ?= -O2 -Wall
FFLAGS ?= -O2

.PHONY: all check clean
all: example_c example_fortran

include halomul.mk

check: all
	$(MPIRUN) -n 2 ./example_c
	$(MPIRUN) -n 2 ./example_fortran

example_c: example.c $(HALOMUL_C)
	$(MPICC) $(CFLAGS) $^ $(HALOMUL_LIBS) -o $@

example_fortran: example.f90 $(HALOMUL_FORTRAN)
	$(MPIFC) $(FFLAGS) $^ $(HALOMUL_LIBS) -o $@

clean:
	rm -f *.o *.mod *.so example_c example_fortran
