/* A plug-in that multiplies, and prints on how many cores its own thread may run, and how many any other may. */
#define _GNU_SOURCE
#include <assert.h>
#include <dirent.h>
#include <omp.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "halomul.h"

enum { ATOMS = 2, SIZE = 600, BLOCKS = ATOMS * ATOMS, VALUES = BLOCKS * SIZE * SIZE };
static double a[VALUES], c[VALUES];

static int cores_of(int thread) {
    cpu_set_t cores;
    return sched_getaffinity(thread, sizeof cores, &cores) ? 0 : CPU_COUNT(&cores);
}

int run(void) {
    double positions[3 * ATOMS] = {0, 0, 0, 1, 0, 0};
    int granted, most = 0, orbitals[ATOMS] = {SIZE, SIZE}, rows[BLOCKS] = {0, 0, 1, 1}, columns[BLOCKS] = {0, 1, 0, 1};
    halomul *handle;
    MPI_Init_thread(NULL, NULL, MPI_THREAD_FUNNELED, &granted);
#pragma omp parallel for
    for (int n = 0; n < VALUES; n++) a[n] = 0.5;
    if (halomul_start(MPI_COMM_WORLD, &handle)) return puts(halomul_message());
    assert(!halomul_set_atoms(handle, ATOMS, positions, orbitals, NULL, NULL, NULL));
    assert(!halomul_set_blocks(handle, "all", BLOCKS, rows, columns, NULL, 0, HALOMUL_COLUMN_MAJOR));
    assert(!halomul_multiply_arrays(handle, "all", a, "all", a, "all", c, NULL, NULL, 0, HALOMUL_REAL));
    assert(c[0] == ATOMS * SIZE / 4 && c[VALUES - 1] == c[0]);

    DIR *threads = opendir("/proc/self/task");
    for (struct dirent *entry; (entry = readdir(threads));)
        if (atoi(entry->d_name) && cores_of(atoi(entry->d_name)) > most) most = cores_of(atoi(entry->d_name));
    printf("%d %d\n", cores_of(0), most);
    assert(!halomul_finish(handle));
    return MPI_Finalize();
}
