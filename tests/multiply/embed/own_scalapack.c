/* A host that is linked with ScaLAPACK, and keeps a BLACS grid of its own through a solve of an open chain. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <math.h>
#include <stdio.h>

#include "halomul.h"

enum { ATOMS = 1200 };
static int factors;

void Cblacs_get(int, int, int *), Cblacs_gridinit(int *, const char *, int, int), Cblacs_gridexit(int);
void Cdgsum2d(int, const char *, const char *, int, int, double *, int, int, int);

/* It counts the calls that reach the host's library. */
void pdpotrf_(char *side, int *size, double *a, int *row, int *column, int *descriptor, int *info, size_t length) {
    factors++;
    ((__typeof__(&pdpotrf_))dlsym(RTLD_NEXT, "pdpotrf_"))(side, size, a, row, column, descriptor, info, length);
}

static double known_k(int i, int j) {
    double sum = 0, step = acos(-1) / (ATOMS + 1);
    for (int n = 1; n <= ATOMS / 2; n++) sum += 2 * sin(n * step * (i + 1)) * sin(n * step * (j + 1)) / (ATOMS + 1);
    return sum;
}

int main(int argc, char **argv) {
    static double positions[ATOMS][3], h[2 * ATOMS], k[2 * ATOMS];
    static int orbitals[ATOMS], rows[2 * ATOMS], columns[2 * ATOMS];
    int rank, ranks, grid, count = 0, status = 0;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    Cblacs_get(0, 0, &grid);
    Cblacs_gridinit(&grid, "R", ranks, 1);

    for (int atom = 0; atom < ATOMS; atom++) {
        positions[atom][0] = atom, orbitals[atom] = 1;
        for (int other = atom - 1; other <= atom + 1 && atom % ranks == rank; other += 2)
            if (other >= 0 && other < ATOMS) rows[count] = atom, columns[count] = other, h[count++] = -1;
    }
    halomul *solver;
    status = status || halomul_start(MPI_COMM_WORLD, &solver);
    status = status || halomul_set_atoms(solver, ATOMS, positions[0], orbitals, NULL, NULL, NULL);
    status = status || halomul_set_entries(solver, "mine", count, rows, columns, NULL, 0);
    status = status || halomul_set_option(solver, "electrons", ATOMS);
    status = status || halomul_set_text(solver, "method", "diagonalise");
    status = status || halomul_set_matrix(solver, "H", "mine", h, HALOMUL_REAL);
    status = status || halomul_solve(solver);
    status = status || halomul_get_matrix(solver, "K", "mine", k, HALOMUL_REAL);
    status = status || halomul_finish(solver);

    double error = 0, members = 1;
    for (int n = 0; n < count; n++) error = fmax(error, fabs(k[n] - known_k(rows[n], columns[n])));
    Cdgsum2d(grid, "A", " ", 1, 1, &members, 1, -1, -1);
    Cblacs_gridexit(grid);
    int is_right = !status && factors && error < 1e-11 && members == ranks;
    if (!is_right) fprintf(stderr, "%d factors, error %g, %g members. %s\n", factors, error, members, halomul_message());
    MPI_Finalize();
    return !is_right;
}
