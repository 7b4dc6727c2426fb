/* That halomul leaves its host as it was, reports errors on all ranks, and leaks nothing. */
#define _GNU_SOURCE
#include <assert.h>
#include <fenv.h>
#include <malloc.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "halomul.h"

static size_t held(void) { return mallinfo2().uordblks + mallinfo2().hblkhd; }

/* Two atoms with a hopping of -1. Each rank has a row. */
static void step(halomul *solver, int rank, double distance) {
    double positions[6] = {0, 0, 0, distance, 0, 0}, hopping = -1, k, w, energy;
    int orbitals[2] = {1, 1}, row = rank + 1, column = 2 - rank;
    assert(!halomul_set_atoms(solver, 2, positions, orbitals, NULL, NULL, NULL));
    assert(!halomul_set_entries(solver, "bond", 1, &row, &column, NULL, 1));
    assert(!halomul_set_matrix(solver, "H", "bond", &hopping, HALOMUL_REAL) && !halomul_solve(solver));
    assert(!halomul_get_matrix(solver, "K", "bond", &k, HALOMUL_REAL) && fabs(k - 0.5) < 1e-9);
    assert(!halomul_get_matrix(solver, "W", "bond", &w, HALOMUL_REAL) && fabs(w + 0.5) < 1e-9);
    assert(!halomul_get_result(solver, "energy", &energy) && fabs(energy + 2) < 1e-9);
}

int main(int argc, char **argv) {
    halomul *solver;
    assert(halomul_start(MPI_COMM_WORLD, &solver) == HALOMUL_BAD_INPUT && strstr(halomul_message(), "MPI_Init"));
    int rank;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm reversed;
    MPI_Comm_split(MPI_COMM_WORLD, 0, -rank, &reversed);
    struct sigaction before, after;
    sigaction(SIGINT, NULL, &before);
    feenableexcept(FE_INVALID | FE_DIVBYZERO);

    for (int round = 0; round < 2; round++) {
        assert(!halomul_start(reversed, &solver));
        assert(halomul_solve(solver) == HALOMUL_BAD_INPUT && strstr(halomul_message(), "no matrix called 'H'"));
        assert(!halomul_set_option(solver, "electrons", 2));
        step(solver, rank, 1);
        int far = rank ? 7 : 1;
        assert(halomul_set_entries(solver, "bad", 1, &far, &far, NULL, 1) == HALOMUL_BAD_INPUT);
        assert(strstr(halomul_message(), "from 1 to 2, not 7"));
        assert(halomul_get_matrix(solver, "K", "bond", rank ? NULL : &after, HALOMUL_REAL) == HALOMUL_BAD_INPUT);
        assert(halomul_set_text(solver, NULL, "\xff") == HALOMUL_BAD_INPUT);
        assert(!halomul_set_option(solver, "electrons", 1) && halomul_solve(solver) == HALOMUL_NOT_CONVERGED);
        assert(!halomul_set_option(solver, "electrons", 2));
        size_t early = 0;
        for (int n = 0; n < 200 * round; n++) {
            step(solver, rank, 1 + 1e-3 * n);
            early = n == 50 ? held() : early;
        }
        assert(!round || held() < early + 300000);
        assert(!halomul_set_option(solver, "cutoff", 5));
        step(solver, rank, 1);
        step(solver, rank, 1.01);
        assert(!halomul_finish(solver));
    }
    MPI_Errhandler handler;
    MPI_Comm_get_errhandler(MPI_COMM_WORLD, &handler);
    sigaction(SIGINT, NULL, &after);
    assert(handler == MPI_ERRORS_ARE_FATAL && after.sa_handler == before.sa_handler);
    assert(fegetexcept() == (FE_INVALID | FE_DIVBYZERO));
    fedisableexcept(FE_ALL_EXCEPT);
    MPI_Finalize();
    return 0;
}
