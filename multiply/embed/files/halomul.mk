# halomul: include this, and link HALOMUL_C or HALOMUL_FORTRAN with HALOMUL_LIBS.
# Fortran code that uses the module needs -I$(HALOMUL), and so does C code for the header.
HALOMUL := $(patsubst %/,%,$(dir $(lastword $(MAKEFILE_LIST))))
HALOMUL_GOAL := $(.DEFAULT_GOAL)
HALOMUL_C = $(HALOMUL)/halomul_c.o
HALOMUL_FORTRAN = $(HALOMUL)/halomul_fortran.o $(HALOMUL)/halomul_c_for_fortran.o
HALOMUL_LIBS = "@LIBRARY@" -Wl,-rpath,"@LIBRARY_FOLDER@" -ldl -lm

# The first mpicc on the path may be of an MPI that has no Fortran, such as pip's. So unless MPICC is set, a Fortran
# program takes the first mpifort that works, and the mpicc beside it.
ifdef MPICC
HALOMUL_FORTRAN_CC = $(MPICC)
MPIFC ?= $(if $(findstring mpicc,$(MPICC)),$(subst mpicc,mpifort,$(MPICC)),mpifort)
else
MPICC = mpicc
HALOMUL_FORTRAN_CC = $(if $(findstring mpifort,$(MPIFC)),$(subst mpifort,mpicc,$(MPIFC)),$(MPICC))
MPIFC ?= $(eval MPIFC := $(shell sh $(HALOMUL)/find_mpifort.sh))$(or $(MPIFC),$(error \
    no mpifort on the path can build a program with "use mpi". Install an MPI with Fortran, such as Debian's \
    libopenmpi-dev, or set MPIFC, MPICC and MPIRUN to the three programs of one))
endif

HALOMUL_CFLAGS = -std=gnu11 -fPIC -I"@INCLUDE@" -DHALOMUL_MPICH_ALIAS='"$(abspath $(HALOMUL))/mpich_alias.so"'

$(HALOMUL)/mpich_alias.so:
	-$(CC) -shared -Wl,-soname,libmpi.so.12 -x c /dev/null -o $@

$(HALOMUL)/halomul_c.o: $(HALOMUL)/halomul.c $(HALOMUL)/halomul.h | $(HALOMUL)/mpich_alias.so
	$(MPICC) $(CFLAGS) $(HALOMUL_CFLAGS) -c $< -o $@

$(HALOMUL)/halomul_c_for_fortran.o: $(HALOMUL)/halomul.c $(HALOMUL)/halomul.h | $(HALOMUL)/mpich_alias.so
	$(HALOMUL_FORTRAN_CC) $(CFLAGS) $(HALOMUL_CFLAGS) -c $< -o $@

$(HALOMUL)/halomul_fortran.o: $(HALOMUL)/halomul.f90
	cd $(HALOMUL) && $(MPIFC) $(FFLAGS) -fPIC -c halomul.f90 -o halomul_fortran.o

# Plain `make` goes on building the first target of the file that includes this one.
.DEFAULT_GOAL := $(HALOMUL_GOAL)
