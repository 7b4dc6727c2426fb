/* halomul: sparse matrix products and density matrices for a C program. docs/embedding.md is the manual.
 *
 * Every call but halomul_message is made by all ranks of the communicator, and returns the same status on all.
 * Arrays are copied, so they need not outlive a call. Lengths are in angstrom, and energies in the unit of H.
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

/* "electrons", "electrons_down", "chemical_potential", "accuracy", "temperature", "cutoff", "electrons_per_state",
 * "gamma" or "verbose". NAN takes an option back. */
int halomul_set_option(halomul *handle, const char *name, double value);

/* "method", or "bundles" for the path of a bundle file. "" takes an option back. */
int halomul_set_text(halomul *handle, const char *name, const char *value);

/* All atoms, on every rank: 3 coordinates and a number of orbitals for each. The cell is three vectors in turn, and
 * NULL for a molecule. `periodic` has three flags, and is NULL for all axes. `numbers` may be NULL.
 * Entries and matrices are forgotten. The last solve is kept as the next start. */
int halomul_set_atoms(halomul *handle, int count, const double *positions, const int *orbitals, const double *cell,
                      const int *periodic, const int *numbers);

/* Name this rank's entries, in any order. Rows and columns are orbitals, counted from `base`, which is 0 or 1.
 * `shifts` has three cells for each entry, or is NULL. */
int halomul_set_entries(halomul *handle, const char *entries, int64_t count, const int *rows, const int *columns,
                        const int *shifts, int base);

/* The same for whole blocks between atoms. Their values lie one block after another, each in the given order. */
int halomul_set_blocks(halomul *handle, const char *entries, int64_t count, const int *rows, const int *columns,
                       const int *shifts, int base, int order);

/* Give a matrix of any name, or read one, on named entries. `kind` is HALOMUL_REAL or HALOMUL_COMPLEX. */
int halomul_set_matrix(halomul *handle, const char *matrix, const char *entries, const void *values, int kind);
int halomul_get_matrix(halomul *handle, const char *matrix, const char *entries, void *values, int kind);

/* From "H", and from "S" and "H_down" if they are set, find "K" and "W". Two spins add "K_up", "W_down" and so on. */
int halomul_solve(halomul *handle);

/* "energy", "fermi_level", "error", "electrons", "homo", "lumo" or "entropy_term": one value, NAN if there is none.
 * "populations": one for each atom. */
int halomul_get_result(halomul *handle, const char *name, double *value);

/* C = A B, within a cut-off and above a threshold. Either may be 0 for none. */
int halomul_multiply(halomul *handle, const char *c, const char *a, const char *b, double cutoff, double threshold);

#ifdef __cplusplus
}
#endif
#endif
