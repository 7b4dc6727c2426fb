/* An example for halomul: a self-consistent tight-binding chain of two kinds of atom, with rows dealt out in turn. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "halomul.h"

enum { ATOMS = 200, POINTS = 500 };
static const double SPACING = 2.0, HOPPING = -1.0, LEVEL = 1.0, HUBBARD = 0.4;

static void check(int status) {
    if (status == HALOMUL_OK) return;
    fprintf(stderr, "halomul: %s\n", halomul_message());
    MPI_Finalize(); /* every rank has the same status */
    exit(1);
}

/* For each atom, from the two bands of the infinite chain. */
static double known_energy(void) {
    double charge = 0, energy = 0;
    for (int step = 0; step < 100; step++) {
        double level = LEVEL - HUBBARD * charge;
        charge = energy = 0;
        for (int k = 0; k < POINTS; k++) {
            double band = hypot(level, 2 * HOPPING * cos(acos(-1) * k / POINTS));
            charge += level / band / POINTS;
            energy -= band / POINTS;
        }
    }
    return energy;
}

int main(int argc, char **argv) {
    static double positions[ATOMS][3], h[3 * ATOMS], k[3 * ATOMS], square[3 * ATOMS];
    static int orbitals[ATOMS], rows[3 * ATOMS], columns[3 * ATOMS], shifts[3 * ATOMS][3];
    const double cell[9] = {SPACING * ATOMS, 0, 0, 0, 10, 0, 0, 0, 10};
    const int periodic[3] = {1, 0, 0};
    int rank, ranks, level, count = 0;
    MPI_Init_thread(&argc, &argv, MPI_THREAD_FUNNELED, &level); /* halomul has threads, but only this one calls MPI */
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);

    for (int atom = 0; atom < ATOMS; atom++) {
        positions[atom][0] = SPACING * atom;
        orbitals[atom] = 1;
        for (int other = atom - 1; other <= atom + 1 && atom % ranks == rank; other++, count++) {
            rows[count] = atom;
            columns[count] = (other + ATOMS) % ATOMS;
            shifts[count][0] = (other - columns[count]) / ATOMS;
        }
    }
    halomul *solver;
    check(halomul_start(MPI_COMM_WORLD, &solver));
    check(halomul_set_atoms(solver, ATOMS, positions[0], orbitals, cell, periodic, NULL));
    check(halomul_set_entries(solver, "mine", count, rows, columns, shifts[0], 0));
    check(halomul_set_option(solver, "electrons", ATOMS));
    check(halomul_set_option(solver, "accuracy", 1e-6));

    double energy = 0;
    for (int step = 0; step < 10; step++) {
        for (int n = 0; n < count; n++) {
            double charge = step ? 2 * k[n] - 1 : 0;
            h[n] = rows[n] != columns[n] ? HOPPING : (rows[n] % 2 ? LEVEL : -LEVEL) + HUBBARD * charge;
        }
        check(halomul_set_matrix(solver, "H", "mine", h, HALOMUL_REAL));
        check(halomul_solve(solver));
        check(halomul_get_matrix(solver, "K", "mine", k, HALOMUL_REAL));
        check(halomul_get_result(solver, "energy", &energy));
    }
    check(halomul_multiply(solver, "KK", "K", "K", 1.5 * SPACING, 0));
    check(halomul_get_matrix(solver, "KK", "mine", square, HALOMUL_REAL));
    check(halomul_finish(solver));

    int is_right = fabs(energy / ATOMS - known_energy()) < 1e-5;
    for (int n = 0; n < count; n++) is_right &= fabs(square[n] - k[n]) < 1e-4;
    MPI_Allreduce(MPI_IN_PLACE, &is_right, 1, MPI_INT, MPI_LAND, MPI_COMM_WORLD);
    if (!rank) printf("C: %.6f for each atom, against %.6f: %s\n", energy / ATOMS, known_energy(), is_right ? "passed" : "FAILED");
    MPI_Finalize();
    return !is_right;
}
