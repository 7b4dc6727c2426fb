"""Starting MPI, and what the launcher has told this process."""

import functools
import os
import re
import sys
from types import TracebackType
from typing import Any

from shared.base.ending import last_of_all
from shared.base.errors import InputError
from shared.base.notice import compiling_notice

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_NO = "0", "false", "no", "n", "off"
_LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def _from_launcher(variables: tuple[str, ...]) -> tuple[str, int] | None:
    return next(((name, int(os.environ[name])) for name in variables if os.environ.get(name, "").isdigit()), None)


def launcher_rank() -> int:
    """This process's rank according to whatever started it, for when MPI cannot say."""
    found = _from_launcher(_LAUNCHER_RANKS)
    return found[1] if found else 0


def _slurm_tasks_on_node() -> int:
    """Reads a list such as 32(x3),16. Only srun sets it: SLURM_NTASKS_PER_NODE is in a batch script too."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    _, node = _from_launcher(("SLURM_NODEID",)) or ("", 0)
    return by_node[node] if node < len(by_node) else 1


def launched_on_node() -> int:
    found = _from_launcher(("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"))
    return min(found[1] if found else _slurm_tasks_on_node(), mpi().COMM_WORLD.size)


def _launched() -> tuple[str, int]:
    """How many processes run this program, and the variable that says so."""
    variable, count = _from_launcher(_LAUNCHER_SIZES) or ("", 1)
    # What is typed at the shell of `srun --pty` inherits that step's variables, but is not one of its tasks.
    is_typed = "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_TASK_PID") != str(os.getpid())
    return variable, 1 if variable.startswith("SLURM") and is_typed and not launcher_rank() else count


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


def _start(library: Any) -> None:
    """Starts MPI at the thread level that mpi4py itself would ask for."""
    import mpi4py

    def setting(name: str) -> str:
        return str(os.environ.get(f"MPI4PY_RC_{name.upper()}") or getattr(mpi4py.rc, name)).lower()

    if setting("initialize") in _NO:  # mpi4py then leaves the end to whoever started it
        last_of_all(_finalise)
    if setting("threads") in _NO:
        library.Init()
    else:
        library.Init_thread(getattr(library, f"THREAD_{setting('thread_level').upper()}", library.THREAD_MULTIPLE))


def _foreign_launcher(variable: str, launched: int, vendor: str) -> InputError:
    remedy = (
        f"srun did not give the library in use ({vendor}) an interface that it knows: try `srun --mpi=pmix` or "
        "`--mpi=pmi2`, of those that `srun --mpi=list` shows, or use that library's mpirun"
        if variable.startswith("SLURM")
        else f"The launcher belongs to another MPI than the library in use ({vendor}): use that library's mpirun, "
        "or point MPI4PY_LIBMPI at the launcher's library"
    )
    return InputError(
        f"the launcher started {launched} processes ({variable}={launched}) but MPI sees only 1, so each would "
        f"run the whole job alone. {remedy}"
    )


@functools.cache
def thread_level() -> str:
    levels = {getattr(mpi(), f"THREAD_{name}"): name for name in ("SINGLE", "FUNNELED", "SERIALIZED", "MULTIPLE")}
    return levels[mpi().Query_thread()]


def check_thread() -> None:
    """Checks that this thread may call MPI."""
    if thread_level() in ("SINGLE", "FUNNELED") and not mpi().Is_thread_main():
        raise InputError(
            f"MPI was started at thread level {thread_level()}, so only its main thread may use halomul: set "
            "MPI4PY_RC_THREAD_LEVEL=multiple, with a library that provides it"
        )


@functools.cache
def mpi() -> Any:
    """mpi4py's `MPI`, started on first use."""
    library = _load()
    vendor, (variable, launched) = library.get_vendor()[0], _launched()
    # MPICH would abort under Open MPI's launcher, with a message that does not say why.
    if not library.Is_initialized() and not (launched > 1 and variable.startswith("OMPI") and vendor == "MPICH"):
        _start(library)
    size = library.COMM_WORLD.size if library.Is_initialized() else 1
    if launched > 1 and size == 1:
        raise _foreign_launcher(variable, launched, vendor)
    if size > 1:
        _abort_on_uncaught_exceptions()
    if library.COMM_WORLD.rank:
        compiling_notice.is_wanted = False
    return library


def _finalise() -> None:
    """A rank that has died of an exception must abort instead."""
    if not mpi().Is_finalized() and not hasattr(sys, "last_value"):
        mpi().Finalize()


def _abort_on_uncaught_exceptions() -> None:
    """A rank that dies of an exception would wait in MPI_Finalize while the others wait for it."""
    from mpi4py.run import set_abort_status

    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        set_abort_status(1)

    sys.excepthook = hook
