"""python -m tools.kernel_list: writes the list of the kernels that usual jobs call, for compiling them ahead."""

import contextlib
import io
import json
import runpy
import sys
import tempfile
from collections import defaultdict

from numba.extending import is_jitted

from multiply.ranks.launcher import launcher_rank
from shared.base import ahead, numba_internals
from tools import launch

_PRODUCT = "multiply slab.xyz --ra 6 --rb 5"
_SOLVE = "multiply density water.H.h5 --accuracy 1meV --method"
# Each name begins with that of its command. The values are the ranks, and the module with its arguments.
JOBS = {
    "balance": (1, "balance slab.xyz --ranks 4 --ra 6 --rb 5"),
    "multiply": (1, _PRODUCT),
    "multiply on ranks": (2, _PRODUCT),
    "multiply large blocks": (1, f"{_PRODUCT} --block-size 9"),
    "multiply large blocks on ranks": (2, f"{_PRODUCT} --block-size 9"),
    "density, diagonalised": (1, f"{_SOLVE} diagonalise --gamma"),
    "density, screened": (1, f"{_SOLVE} screened"),
    "density, screened on ranks": (2, f"{_SOLVE} screened"),
}
_EXAMPLES = "slab --atoms 800", "water --atoms 600 --matrices"


def _record(arguments: list[str]) -> None:
    """Run a command, and print its kernels with the lengths of their code."""
    sys.argv = arguments
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
        runpy.run_module(arguments[0], run_name="__main__")
    ours = [module for name, module in sys.modules.items() if name.split(".")[0] in ("balance", "multiply", "shared")]
    found = {value for module in ours for value in vars(module).values() if is_jitted(value)}
    kernels = [
        (
            ahead.name_of(kernel.py_func),
            list(map(ahead.spelled, signature)),
            numba_internals.bitcode_length(code),
        )
        for kernel in found
        if kernel.targetoptions.get("nogil")
        for signature, code in kernel.overloads.items()
    ]
    if not launcher_rank():
        print(json.dumps(kernels))


def recorded(names: list[str]) -> list[ahead.Kernel]:
    jobs, lengths = defaultdict(list), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in _EXAMPLES:
            launch.run_json(1, "example", *example.split())
        for job in names:
            for *kernel, length in launch.run_python(JOBS[job][0], "-m", "tools.kernel_list", *JOBS[job][1].split()):
                jobs[key := json.dumps(kernel)].append(job)
                lengths[key] = length
    by_size = sorted(jobs, key=lambda key: (-lengths[key].bit_length(), key))  # coarsely, so that the order lasts
    return [ahead.Kernel(json.loads(key)[0], jobs[key], json.loads(key)[1]) for key in by_size]


if __name__ == "__main__":
    if sys.argv[1:]:
        _record(sys.argv[1:])
    else:
        ahead.LIST.write_text("[\n" + ",\n".join(map(json.dumps, recorded(list(JOBS)))) + "\n]\n")
