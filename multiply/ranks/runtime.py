"""Starting MPI, and what the launcher has told this process."""

import functools
import os
import sys
from types import TracebackType
from typing import Any

from shared.base.errors import InputError

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def _from_launcher(variables: tuple[str, ...]) -> tuple[str, int] | None:
    return next(((name, int(os.environ[name])) for name in variables if os.environ.get(name, "").isdigit()), None)


def launcher_rank() -> int:
    """This process's rank according to whatever started it, for when MPI cannot say."""
    found = _from_launcher(_LAUNCHER_RANKS)
    return found[1] if found else 0


def launched_on_node() -> int:
    found = _from_launcher(("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE"))
    return found[1] if found else 1


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _load() -> Any:
    """The library, not yet started unless the program has done that itself."""
    import mpi4py

    settings = mpi4py.rc.initialize, mpi4py.rc.finalize
    mpi4py.rc.initialize, mpi4py.rc.finalize = False, settings[0] if settings[1] is None else settings[1]
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "no MPI library could be loaded. On a cluster, load the site's MPI module; elsewhere run "
            f"`pip install mpich` (mpi4py said: {str(error).splitlines()[0]})"
        ) from None
    finally:
        mpi4py.rc.initialize, mpi4py.rc.finalize = settings
    return MPI


@functools.cache
def mpi() -> Any:
    """mpi4py's `MPI`, started on first use."""
    library = _load()
    vendor = library.get_vendor()[0]
    variable, launched = _from_launcher(_LAUNCHER_SIZES) or ("", 1)
    # MPICH would abort under Open MPI's launcher, with a message that does not say why.
    if not library.Is_initialized() and not (launched > 1 and variable.startswith("OMPI") and vendor == "MPICH"):
        library.Init_thread()
    size = library.COMM_WORLD.size if library.Is_initialized() else 1
    if launched > 1 and size == 1:
        raise InputError(
            f"the launcher started {launched} processes ({variable}={launched}) but MPI sees only 1, so each would "
            f"run the whole job alone. The launcher belongs to another MPI than the library in use ({vendor}): "
            "use that library's mpirun, or point MPI4PY_LIBMPI at the launcher's library"
        )
    if size > 1:
        _abort_on_uncaught_exceptions()
    return library


def _abort_on_uncaught_exceptions() -> None:
    """A rank that dies of an exception would wait in MPI_Finalize while the others wait for it."""
    from mpi4py.run import set_abort_status

    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        set_abort_status(1)

    sys.excepthook = hook
