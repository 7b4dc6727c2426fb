/* halomul: sparse matrix products and density matrices for a C program. docs/embedding.md is the manual.
 *
 * Every call but halomul_message is made by all ranks of the communicator, and returns the same status on all.
 * No array need outlive a call. Lengths are in angstrom unless "length_unit" is set, and energies in the unit of H.
 */
#ifndef HALOMUL_H
#define HALOMUL_H

#include <mpi.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct halomul halomul;

enum { HALOMUL_OK, HALOMUL_BAD_INPUT, HALOMUL_NOT_CONVERGED, HALOMUL_FAILED };
enum { HALOMUL_REAL, HALOMUL_COMPLEX }; /* a complex value is two doubles */
enum { HALOMUL_ROW_MAJOR, HALOMUL_COLUMN_MAJOR };

/* After MPI_Init. On failure the handle is set to NULL. */
int halomul_start(MPI_Comm comm, halomul **handle);
int halomul_start_fortran(MPI_Fint comm, halomul **handle);

/* Before MPI_Finalize. It frees all that the handle holds. */
int halomul_finish(halomul *handle);

/* Why this thread's last call failed, or its warnings, or "". It lasts until the next call. */
const char *halomul_message(void);

/* "electrons", "electrons_down", "chemical_potential", "accuracy", "temperature", "cutoff", "tolerance",
 * "electrons_per_state", "gamma" or "verbose". NAN takes an option back. */
int halomul_set_option(halomul *handle, const char *name, double value);

/* "method", "bundles" for the path of a bundle file, or "length_unit", which is "angstrom" or "bohr".
 * "" takes an option back. */
int halomul_set_text(halomul *handle, const char *name, const char *value);

/* Diagonalise on just this grid of k-points: three counts, and its offset from Gamma in steps, 0 or 0.5 along each
 * axis. `shift` may be NULL, and NULL for `counts` takes the grid back. */
int halomul_set_kgrid(halomul *handle, const int *counts, const double *shift);

/* The atoms whose rows this rank has, counted from `base`. From the next halomul_set_atoms on, halomul keeps them on
 * this rank too. A negative count takes that back. */
int halomul_set_rows(halomul *handle, int count, const int *atoms, int base);

/* All atoms, on every rank: 3 coordinates and a number of orbitals for each. The cell is three vectors in turn, and
 * NULL for a molecule. `periodic` has three flags, and is NULL for all axes. `numbers` may be NULL.
 * Entries and matrices are forgotten. The last solve is kept as the next start. */
int halomul_set_atoms(halomul *handle, int count, const double *positions, const int *orbitals, const double *cell,
                      const int *periodic, const int *numbers);

/* The same for atoms that are spread over the ranks in any way. Each rank gives some, or none, with their numbers among
 * all, counted from `base`. No rank then holds them all. */
int halomul_set_own_atoms(halomul *handle, int count, const int *atoms, int base, const double *positions,
                          const int *orbitals, const double *cell, const int *periodic, const int *numbers);

/* Name this rank's entries, in any order. Rows and columns are orbitals, counted from `base`, which is 0 or 1.
 * `shifts` has three cells for each entry, or is NULL. */
int halomul_set_entries(halomul *handle, const char *entries, int64_t count, const int *rows, const int *columns,
                        const int *shifts, int base);

/* The same for whole blocks between atoms. Their values lie one block after another, each in the given order. */
int halomul_set_blocks(halomul *handle, const char *entries, int64_t count, const int *rows, const int *columns,
                       const int *shifts, int base, int order);

/* The same with more choices, each of which may be NULL. `displacements` has, in place of `shifts`, the vector from
 * each row's atom to its column's. The orbitals give every atom's block size along that side, and may be 0. */
int halomul_set_blocks_ex(halomul *handle, const char *entries, int64_t count, const int *rows, const int *columns,
                          const int *shifts, const double *displacements, const int *row_orbitals,
                          const int *column_orbitals, int base, int order);

/* C = alpha A B + beta C, or with the transpose of B, on your own arrays. Each lies on named entries, and C may be A or
 * B. `alpha` and `beta` point to values of this `kind`, or are NULL for 1 and 0. The plan is kept for later calls. */
int halomul_multiply_arrays(halomul *handle, const char *a_entries, const void *a, const char *b_entries, const void *b,
                            const char *c_entries, void *c, const void *alpha, const void *beta, int transpose,
                            int kind);

/* Give a matrix of any name, or read one, on named entries. `kind` is HALOMUL_REAL or HALOMUL_COMPLEX. */
int halomul_set_matrix(halomul *handle, const char *matrix, const char *entries, const void *values, int kind);
int halomul_get_matrix(halomul *handle, const char *matrix, const char *entries, void *values, int kind);

/* From "H", and from "S" and "H_down" if they are set, find "K" and "W". Two spins add "K_up", "W_down" and so on.
 * With a "cutoff" it also finds "L", and starts from the "L" that was set since the last solve, if any. */
int halomul_solve(halomul *handle);

/* "energy", "fermi_level", "error", "electrons", "homo", "lumo" or "entropy_term": one value, NAN if there is none.
 * "populations": one for each atom. "own_populations": one for each atom that this rank gave, in that order.
 * "transfer_time" and "product_time": this rank's seconds for these atoms. */
int halomul_get_result(halomul *handle, const char *name, double *value);

/* C = A B, within a cut-off and above a threshold. Either may be 0 for none. */
int halomul_multiply(halomul *handle, const char *c, const char *a, const char *b, double cutoff, double threshold);

#ifdef __cplusplus
}
#endif
#endif
