#!/bin/sh
# halomul: prints the first mpifort on the path that can build a program, or nothing.
scratch=$(mktemp -d) || exit
trap 'rm -rf "$scratch"' EXIT
printf 'use mpi\ncall mpi_init(n)\nend\n' >"$scratch/probe.f90"
IFS=:
for folder in $PATH; do
    for compiler in "$folder/mpifort" "$folder/mpifort.openmpi" "$folder/mpifort.mpich"; do
        if [ -x "$compiler" ] && "$compiler" "$scratch/probe.f90" -o "$scratch/probe" >/dev/null 2>&1; then
            echo "$compiler"
            exit
        fi
    done
done
