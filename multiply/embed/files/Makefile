# halomul's examples. `make check` builds them and runs them on 2 ranks. Unless MPIRUN is set, each is started by the
# mpirun beside its compiler. `make run_replay` replays the products of a run of CONQUEST.
CFLAGS ?= -O2 -Wall
FFLAGS ?= -O2
RANKS ?= 2

.PHONY: all check run_replay clean
all: example_c example_fortran replay

include halomul.mk

launcher = $(or $(MPIRUN),$(if $(findstring mpicc,$(1)),$(subst mpicc,mpirun,$(1)),mpirun))

check: all
	$(call launcher,$(MPICC)) -n $(RANKS) ./example_c
	$(call launcher,$(HALOMUL_FORTRAN_CC)) -n $(RANKS) ./example_fortran

run_replay: replay
	$(call launcher,$(HALOMUL_FORTRAN_CC)) -n $(RANKS) ./replay $(REPLAY)

example_c: example.c $(HALOMUL_C)
	$(MPICC) $(CFLAGS) $^ $(HALOMUL_LIBS) -o $@

example_fortran: example.f90 $(HALOMUL_FORTRAN)
	$(MPIFC) $(FFLAGS) $^ $(HALOMUL_LIBS) -o $@

replay: replay.f90 $(HALOMUL_FORTRAN)
	$(MPIFC) $(FFLAGS) $^ $(HALOMUL_LIBS) -o $@

clean:
	rm -f *.o *.mod *.so example_c example_fortran replay
