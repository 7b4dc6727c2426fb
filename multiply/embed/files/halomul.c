/* halomul's C interface. It starts Python inside the host, and hands each call to multiply/embed/host.py. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <dlfcn.h>
#include <fenv.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>

#include "halomul.h"

#ifndef HALOMUL_PYTHON
#define HALOMUL_PYTHON "@PYTHON@"
#endif
#define ADDRESS(pointer) ((unsigned long long)(uintptr_t)(pointer))

struct halomul {
    MPI_Comm comm;
    PyObject *host;
};

enum { SIGNALS = 32 };
static _Thread_local char message[4096];

/* What Python and its libraries might change in the host. Its floating-point traps would also stop them. */
struct surroundings {
    fenv_t floating_point;
    struct sigaction handlers[SIGNALS];
#ifdef __linux__
    cpu_set_t cores;
    int is_bound;
#endif
};

#ifdef __linux__
/* With OMP_PROC_BIND, OpenMP binds the calling thread to one place, and our threads would all inherit that place.
 * So for the time of a call it gets the cores of all the places. Returns whether it was bound. */
static int use_all_places(cpu_set_t *before) {
    int (*places)(void) = (int (*)(void))dlsym(RTLD_DEFAULT, "omp_get_num_places");
    int (*size_of)(int) = (int (*)(int))dlsym(RTLD_DEFAULT, "omp_get_place_num_procs");
    void (*cores_of)(int, int *) = (void (*)(int, int *))dlsym(RTLD_DEFAULT, "omp_get_place_proc_ids");
    if (!places || !size_of || !cores_of || places() < 2 || sched_getaffinity(0, sizeof *before, before)) return 0;
    cpu_set_t all = *before;
    for (int place = 0; place < places(); place++) {
        int size = size_of(place), cores[size + 1];
        cores_of(place, cores);
        for (int n = 0; n < size; n++) CPU_SET(cores[n], &all);
    }
    return !sched_setaffinity(0, sizeof all, &all);
}
#endif

static void save(struct surroundings *saved) {
#ifdef __linux__
    saved->is_bound = use_all_places(&saved->cores);
#endif
    feholdexcept(&saved->floating_point);
    for (int n = 1; n < SIGNALS; n++) sigaction(n, NULL, &saved->handlers[n]);
}

static void restore(const struct surroundings *saved) {
    for (int n = 1; n < SIGNALS; n++) sigaction(n, &saved->handlers[n], NULL);
    fesetenv(&saved->floating_point);
#ifdef __linux__
    if (saved->is_bound) sched_setaffinity(0, sizeof saved->cores, &saved->cores);
#endif
}

static int said(int status, const char *text) {
    snprintf(message, sizeof message, "%s", text ? text : "an unknown failure");
    return status;
}

static int python_failure(void) {
    PyObject *kind, *error, *trace;
    PyErr_Fetch(&kind, &error, &trace);
    PyObject *text = error ? PyObject_Str(error) : NULL;
    said(HALOMUL_FAILED, text ? PyUnicode_AsUTF8(text) : NULL);
    PyErr_Clear();
    Py_XDECREF(text);
    Py_XDECREF(kind);
    Py_XDECREF(error);
    Py_XDECREF(trace);
    return HALOMUL_FAILED;
}

/* The worst status of any rank. Ranks that had a better one take the message too. */
static int agreed(MPI_Comm comm, int status) {
    struct { int status, rank; } own = {status, 0}, worst;
    MPI_Comm_rank(comm, &own.rank);
    MPI_Allreduce(&own, &worst, 1, MPI_2INT, MPI_MAXLOC, comm);
    if (worst.status != HALOMUL_OK) MPI_Bcast(message, sizeof message, MPI_CHAR, worst.rank, comm);
    return worst.status;
}

/* Python is never ended, as numpy cannot be loaded twice. */
static int start_python(void) {
    if (Py_IsInitialized()) return HALOMUL_OK;
    Dl_info python; /* Python's own extensions need its symbols, which are hidden if the host is a plug-in */
    if (dladdr((void *)Py_IsInitialized, &python)) dlopen(python.dli_fname, RTLD_NOW | RTLD_GLOBAL | RTLD_NOLOAD);
    PyPreConfig early;
    PyPreConfig_InitPythonConfig(&early);
    early.configure_locale = 0;
    early.utf8_mode = 1;
    PyStatus status = Py_PreInitialize(&early);
    if (PyStatus_Exception(status)) return said(HALOMUL_FAILED, status.err_msg);

    PyConfig config;
    PyConfig_InitPythonConfig(&config);
    config.install_signal_handlers = config.configure_c_stdio = config.parse_argv = 0;
    status = PyConfig_SetBytesString(&config, &config.executable, HALOMUL_PYTHON);
    if (!PyStatus_Exception(status)) status = Py_InitializeFromConfig(&config);
    PyConfig_Clear(&config);
    if (PyStatus_Exception(status)) return said(HALOMUL_FAILED, status.err_msg);
    PyEval_SaveThread();
    return HALOMUL_OK;
}

/* mpi4py must use the MPI that the host is linked with, and no other that it might find. */
static void name_the_mpi_library(void) {
    Dl_info found;
    void *function = dlsym(RTLD_DEFAULT, "PMPI_Initialized");
    if (!function || !dladdr(function, &found)) return;
    setenv("MPI4PY_LIBMPI", found.dli_fname, 0);
#ifdef HALOMUL_MPICH_ALIAS
    /* mpi4py's wheel asks for libmpi.so.12, and some systems call MPICH otherwise. An empty library answers to it. */
    if (!dlopen("libmpi.so.12", RTLD_LAZY | RTLD_NOLOAD)) dlopen(HALOMUL_MPICH_ALIAS, RTLD_LAZY);
#endif
}

static int import_host(PyObject **module) {
    name_the_mpi_library();
    int status = start_python();
    if (status != HALOMUL_OK) return status;
    PyGILState_STATE lock = PyGILState_Ensure();
    *module = PyImport_ImportModule("multiply.embed.host");
    status = *module ? said(HALOMUL_OK, "") : python_failure();
    PyGILState_Release(lock);
    return status;
}

static int make_host(PyObject *module, halomul *handle) {
    MPI_Errhandler world, self; /* which mpi4py replaces */
    MPI_Comm_get_errhandler(MPI_COMM_WORLD, &world);
    MPI_Comm_get_errhandler(MPI_COMM_SELF, &self);
    PyGILState_STATE lock = PyGILState_Ensure();
    handle->host = PyObject_CallMethod(module, "Host", "l", (long)MPI_Comm_c2f(handle->comm));
    int status = handle->host ? HALOMUL_OK : python_failure();
    Py_DECREF(module);
    PyGILState_Release(lock);
    MPI_Comm_set_errhandler(MPI_COMM_WORLD, world);
    MPI_Comm_set_errhandler(MPI_COMM_SELF, self);
    MPI_Errhandler_free(&world);
    MPI_Errhandler_free(&self);
    return status;
}

static int mpi_is_running(void) {
    int has_started, has_ended;
    MPI_Initialized(&has_started);
    MPI_Finalized(&has_ended);
    return has_started && !has_ended;
}

static void release(halomul *handle) {
    if (handle->host) {
        PyGILState_STATE lock = PyGILState_Ensure();
        Py_DECREF(handle->host);
        PyGC_Collect();
        PyGILState_Release(lock);
    }
    MPI_Comm_free(&handle->comm);
}

int halomul_start(MPI_Comm comm, halomul **handle) {
    if (!handle) return said(HALOMUL_BAD_INPUT, "the place for the handle is a null pointer");
    *handle = NULL;
    if (!mpi_is_running()) return said(HALOMUL_BAD_INPUT, "call MPI_Init before halomul_start");
    if (comm == MPI_COMM_NULL) return said(HALOMUL_BAD_INPUT, "the communicator is MPI_COMM_NULL");
    halomul made = {MPI_COMM_NULL, NULL}, *kept = malloc(sizeof *kept);
    MPI_Comm_dup(comm, &made.comm);
    MPI_Comm_set_errhandler(made.comm, MPI_ERRORS_RETURN);

    struct surroundings saved;
    PyObject *module = NULL;
    save(&saved);
    int status = agreed(made.comm, kept ? import_host(&module) : said(HALOMUL_FAILED, "out of memory"));
    if (status == HALOMUL_OK) status = agreed(made.comm, make_host(module, &made));
    restore(&saved);
    if (status == HALOMUL_OK) {
        *kept = made;
        *handle = kept;
    } else {
        release(&made);
        free(kept);
    }
    return status;
}

int halomul_start_fortran(MPI_Fint comm, halomul **handle) {
    return halomul_start(mpi_is_running() ? MPI_Comm_f2c(comm) : MPI_COMM_NULL, handle);
}

int halomul_finish(halomul *handle) {
    if (!handle) return said(HALOMUL_OK, "");
    if (!mpi_is_running()) return said(HALOMUL_BAD_INPUT, "call halomul_finish before MPI_Finalize");
    release(handle);
    free(handle);
    return said(HALOMUL_OK, "");
}

const char *halomul_message(void) { return message; }

/* `format` describes the arguments, as for Py_BuildValue. */
static int call(halomul *handle, const char *name, const char *format, ...) {
    if (!handle) return said(HALOMUL_BAD_INPUT, "the handle is a null pointer: halomul_start has not succeeded");
    if (!mpi_is_running()) return said(HALOMUL_BAD_INPUT, "MPI has been finalised");
    struct surroundings saved;
    save(&saved);
    PyGILState_STATE lock = PyGILState_Ensure();
    va_list given;
    va_start(given, format);
    PyObject *arguments = Py_VaBuildValue(format, given);
    va_end(given);
    PyObject *answer = arguments ? PyObject_CallMethod(handle->host, "call", "sO", name, arguments) : NULL;
    int status;
    const char *text;
    status = answer && PyArg_ParseTuple(answer, "is", &status, &text) ? said(status, text) : python_failure();
    Py_XDECREF(answer);
    Py_XDECREF(arguments);
    PyGILState_Release(lock);
    restore(&saved);
    return agreed(handle->comm, status);
}

int halomul_set_option(halomul *handle, const char *name, double value) {
    return call(handle, "set_option", "(yd)", name, value);
}

int halomul_set_text(halomul *handle, const char *name, const char *value) {
    return call(handle, "set_option", "(yy)", name, value ? value : "");
}

int halomul_set_atoms(halomul *handle, int count, const double *positions, const int *orbitals, const double *cell,
                      const int *periodic, const int *numbers) {
    return call(handle, "set_atoms", "(iKKKKK)", count, ADDRESS(positions), ADDRESS(orbitals), ADDRESS(cell),
                ADDRESS(periodic), ADDRESS(numbers));
}

int halomul_set_own_atoms(halomul *handle, int count, const int *atoms, int base, const double *positions,
                          const int *orbitals, const double *cell, const int *periodic, const int *numbers) {
    return call(handle, "set_own_atoms", "(iKiKKKKK)", count, ADDRESS(atoms), base, ADDRESS(positions),
                ADDRESS(orbitals), ADDRESS(cell), ADDRESS(periodic), ADDRESS(numbers));
}

int halomul_set_kgrid(halomul *handle, const int *counts, const double *shift) {
    return call(handle, "set_kgrid", "(KK)", ADDRESS(counts), ADDRESS(shift));
}

int halomul_set_rows(halomul *handle, int count, const int *atoms, int base) {
    return call(handle, "set_rows", "(iKi)", count, ADDRESS(atoms), base);
}

int halomul_set_entries(halomul *handle, const char *entries, int64_t count, const int *rows, const int *columns,
                        const int *shifts, int base) {
    return call(handle, "set_entries", "(yLKKKi)", entries, (long long)count, ADDRESS(rows), ADDRESS(columns),
                ADDRESS(shifts), base);
}

int halomul_set_blocks(halomul *handle, const char *entries, int64_t count, const int *rows, const int *columns,
                       const int *shifts, int base, int order) {
    return halomul_set_blocks_ex(handle, entries, count, rows, columns, shifts, NULL, NULL, NULL, base, order);
}

int halomul_set_blocks_ex(halomul *handle, const char *entries, int64_t count, const int *rows, const int *columns,
                          const int *shifts, const double *displacements, const int *row_orbitals,
                          const int *column_orbitals, int base, int order) {
    return call(handle, "set_blocks", "(yL(KK)(KK)(KK)ii)", entries, (long long)count, ADDRESS(rows), ADDRESS(columns),
                ADDRESS(shifts), ADDRESS(displacements), ADDRESS(row_orbitals), ADDRESS(column_orbitals), base, order);
}

int halomul_multiply_arrays(halomul *handle, const char *a_entries, const void *a, const char *b_entries, const void *b,
                            const char *c_entries, void *c, const void *alpha, const void *beta, int transpose,
                            int kind) {
    return call(handle, "multiply_arrays", "((yyy)(KKK)(KK)ii)", a_entries, b_entries, c_entries, ADDRESS(a),
                ADDRESS(b), ADDRESS(c), ADDRESS(alpha), ADDRESS(beta), transpose, kind);
}

int halomul_set_matrix(halomul *handle, const char *matrix, const char *entries, const void *values, int kind) {
    return call(handle, "set_matrix", "(yyKi)", matrix, entries, ADDRESS(values), kind);
}

int halomul_get_matrix(halomul *handle, const char *matrix, const char *entries, void *values, int kind) {
    return call(handle, "get_matrix", "(yyKi)", matrix, entries, ADDRESS(values), kind);
}

int halomul_solve(halomul *handle) { return call(handle, "solve", "()"); }

int halomul_get_result(halomul *handle, const char *name, double *value) {
    return call(handle, "get_result", "(yK)", name, ADDRESS(value));
}

int halomul_multiply(halomul *handle, const char *c, const char *a, const char *b, double cutoff, double threshold) {
    return call(handle, "multiply", "(yyydd)", c, a, b, cutoff, threshold);
}
