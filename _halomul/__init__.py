"""The `halomul` command, and the guard on our four plain package names. Nothing here is public."""

import atexit
import gc
import importlib.util
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def collect_garbage_seldom() -> None:
    """Speeds up a command. Imports and compiling make many objects that last, which Python would keep searching."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def require_own(*packages: str) -> None:
    """Checks that an import would find these packages of ours, and not something else of the same name."""
    for name in packages:
        spec = importlib.util.find_spec(name)
        if spec is None or spec.origin is None:
            continue
        found = Path(spec.origin).resolve()
        if found != ROOT / name / "__init__.py":
            raise ImportError(f"{found} hides halomul's package `{name}`: rename it, or take it off the import path")
        if name != "shared" and b"_halomul" not in found.read_bytes():
            raise ImportError(
                f"{found} is from another project's `{name}`, which has overwritten halomul's: "
                "install the two in separate environments"
            )
