# halomul: include this after your first rule, and link HALOMUL_C or HALOMUL_FORTRAN with HALOMUL_LIBS.
# Fortran code that uses the module needs -I$(HALOMUL), and so does C code for the header.
HALOMUL := $(patsubst %/,%,$(dir $(lastword $(MAKEFILE_LIST))))
HALOMUL_C = $(HALOMUL)/halomul_c.o
HALOMUL_FORTRAN = $(HALOMUL)/halomul_fortran.o $(HALOMUL_C)
HALOMUL_LIBS = "@LIBRARY@" -Wl,-rpath,"@LIBRARY_FOLDER@" -ldl -lm
MPICC ?= mpicc
MPIFC ?= mpifort

$(HALOMUL)/halomul_c.o: $(HALOMUL)/halomul.c $(HALOMUL)/halomul.h
	-$(CC) -shared -Wl,-soname,libmpi.so.12 -x c /dev/null -o $(HALOMUL)/mpich_alias.so
	$(MPICC) $(CFLAGS) -std=gnu11 -I"@INCLUDE@" -DHALOMUL_MPICH_ALIAS='"$(abspath $(HALOMUL))/mpich_alias.so"' -c $< -o $@

$(HALOMUL)/halomul_fortran.o: $(HALOMUL)/halomul.f90
	cd $(HALOMUL) && $(MPIFC) $(FFLAGS) -c halomul.f90 -o halomul_fortran.o
