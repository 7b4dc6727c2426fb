"""Every use of numba's private parts. They are checked on import, and nothing here is called unless `IS_USABLE`."""

import contextlib
import functools
import gc
import pkgutil
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

_CHECKSUM_BYTES = 4
_LIBRARY = "codegen:JITCodeLibrary"
_PARTS = (  # within numba.core
    "caching:CompileResultCacheImpl",
    "caching:FunctionCache._load_overload",
    "caching:IndexDataCacheFile._dump",
    "caching:IndexDataCacheFile._load_data",
    "base:BaseContext.active_code_library",
    "base:BaseContext.call_internal_no_propagate",
    "ccallback:CFunc",
    "compiler:Compiler.compile_extra",
    "compiler:Flags.no_cpython_wrapper",
    "compiler:compile_extra",
    "cpu:CPUTargetOptions._nrt",
    "cpu:CPUTargetOptions.forceinline",
    "cpu:CPUTargetOptions.no_cfunc_wrapper",
    "dispatcher:Dispatcher.get_call_template",
    "runtime:rtsys.initialize",
)
# Without the next, numba compiles with its own passes. That is only slower, and an older llvmlite lacks them.
_OF_LIBRARIES = "_optimize_final_module", "_finalize_final_module", "_finalize_dynamic_globals", "_ensure_finalized"
_OF_GENERATOR = "_library_class", "_pass_builder", "_tm", "set_env"


def _part(name: str) -> Any:
    with contextlib.suppress(ImportError, AttributeError):
        return pkgutil.resolve_name(f"numba.core.{name}")
    return None


@functools.cache
def _warn() -> None:
    warnings.warn(
        f"halomul does not know the private parts of numba {numba.__version__}. Its results are right, but it may "
        "compile its kernels in every run, and run its solver's loops on one thread",
        RuntimeWarning,
        stacklevel=1,
    )


IS_USABLE = all(_part(name) is not None for name in _PARTS)
if not IS_USABLE:
    _warn()


class _WithoutMachineCode:
    """Stands for numba's code generator, which would otherwise write to a variable of the machine code."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def set_env(self, name: str, environment: object) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)


class _Library(_part(_LIBRARY) or object):  # type: ignore[misc]
    """LLVM's passes for our functions, which take less time than numba's.

    numba optimises every function three times and makes machine code for it, even one that is only ever folded into
    its callers. It also optimises the wrapper that unpacks Python's arguments, which is often longer than the function.
    The passes that remain are all needed: without unrolling, or without the first round, annealing is a tenth slower.
    """

    _has_wrapper = False

    @property
    def _is_called(self) -> bool:
        """Whether Python or C calls it. Any other function is linked into its callers, and is optimised there."""
        return self._has_wrapper or bool(self._object_caching_enabled and self._compiled_object)

    @property
    def codegen(self) -> Any:
        return _WithoutMachineCode(self._codegen) if self._finalized and not self._has_wrapper else self._codegen

    def add_ir_module(self, module: Any) -> None:
        self._has_wrapper |= module.name in ("wrapper", "cfunc_wrapper")
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _builder(self, level: int) -> Any:
        options = binding.create_pipeline_tuning_options(level)
        options.loop_vectorization, options.slp_vectorization = True, False
        return binding.create_pass_builder(self._codegen._tm, options)

    def _optimize_final_module(self) -> None:
        """Reference counts can be pruned only once the helpers are folded in and their variables are in registers."""
        passes = binding.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(self._final_module, self._builder(0))
        if self._has_wrapper:
            passes = (builder := self._builder(3)).getModulePassManager()
            passes.add_refprune_pass()
            passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        if self._is_called:
            self._has_wrapper = True
            super()._finalize_final_module()
        else:
            self._finalize_dynamic_globals()
            self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return int(super().get_pointer_to_function(name)) if self._has_wrapper else 0


@contextlib.contextmanager
def _with_our_passes(generator: Any) -> Iterator[None]:
    """numba holds its lock meanwhile, so no other function is touched. It makes many objects, but little garbage."""
    before, collects = generator._library_class, gc.isenabled()
    generator._library_class = _Library
    gc.disable()
    try:
        yield
    finally:
        generator._library_class = before
        if collects:
            gc.enable()


def _has_passes(generator: Any) -> bool:
    parts = [(_part(_LIBRARY), name) for name in _OF_LIBRARIES] + [(generator, name) for name in _OF_GENERATOR]
    return all(hasattr(*part) for part in [*parts, (getattr(binding, "ModulePassManager", None), "add_sroa_pass")])


class _Pipeline(_part("compiler:Compiler") or object):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        generator = self.state.targetctx.codegen()
        with _with_our_passes(generator) if _has_passes(generator) else contextlib.nullcontext():
            return super().compile_extra(function)


# Options of `numba.njit`: for all our functions, for those that Python never calls, and for those that are folded in.
OPTIONS = {"no_cfunc_wrapper": True, "pipeline_class": _Pipeline} if IS_USABLE else {}
OF_CALLEE = {"no_cpython_wrapper": True} if IS_USABLE else {}
OF_INNER = OF_CALLEE | {"forceinline": True, "_nrt": False} if IS_USABLE else {}


def widen_integers(dispatcher: Any) -> None:
    """Keeps a function from being compiled again for every constant and every width of integer that it is given."""
    template = dispatcher.get_call_template

    def widened(arguments: Any, keywords: Any) -> Any:
        return template([numba.int64 if isinstance(a, numba.types.Integer) else a for a in arguments], keywords)

    dispatcher.get_call_template = widened


def uncompiled_c_function(function: Callable[..., Any], signature: Any) -> Any:
    return _part("ccallback:CFunc")(function, (signature.args, signature.return_type), {}, {})


def call_within(context: Any, builder: Any, function: Callable[..., None], kinds: Any, arguments: list[Any]) -> Any:
    """Compiles a function as part of an intrinsic, emits a call, and returns whether that has failed.

    A `callee` would be optimised twice.
    """
    flags, library = _part("compiler:Flags")(), context.active_code_library
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.nrt = True
    flags.error_model = "numpy"
    compile_now = _part("compiler:compile_extra")
    compiled = compile_now(context.typing_context, context, function, kinds, numba.void, flags, {}, library)
    return context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, arguments)[0].is_error


def bitcode_length(compiled: Any) -> int:
    return len(compiled.library._get_module_for_linking().as_bitcode())


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES)


class _CheckedFile(_part("caching:IndexDataCacheFile") or object):  # type: ignore[misc]
    """The checksum follows numba's data, where its own reader never looks."""

    def _dump(self, content: Any) -> bytes:
        data = super()._dump(content)
        return data + _checksum(data)

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        is_whole = _checksum(data[:-_CHECKSUM_BYTES]) == data[-_CHECKSUM_BYTES:]
        return super()._load_data(name) if is_whole else None


class _Cache(_part("caching:FunctionCache") or object):  # type: ignore[misc]
    """It leaves out numba's search for a folder, which tries a write for every function."""

    def __init__(self, path_of: Callable[[Any], Path], on_miss: Callable[[Any], None]) -> None:
        self._path_of, self._on_miss, self._enabled, self._cache_path = path_of, on_miss, True, None
        self._impl = object.__new__(_part("caching:CompileResultCacheImpl"))

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return signature, codegen.magic_tuple()

    def _select(self, signature: Any) -> None:
        path = self._path_of(signature)
        self._cache_file = _CheckedFile(str(path.parent), path.name, source_stamp=0)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # numba's own way first loads all that its compiler needs, which takes a third of a second.
            _part("runtime:rtsys").initialize(context)
            self._select(signature)
            if found := self._load_overload(signature, context):
                return found
            self._on_miss(signature)
            self._select(signature)  # another variant may have been compiled meanwhile
            return self._load_overload(signature, context)
        except Exception:  # a damaged entry is compiled again and replaced
            with contextlib.suppress(Exception):
                self._cache_file.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if self._impl.check_cachable(compiled):
                self._path_of(signature).parent.mkdir(parents=True, exist_ok=True)
                self._select(signature)
                self._cache_file.save(self._index_key(signature, compiled.codegen), self._impl.reduce(compiled))
        except OSError:  # a full disk costs the next run time, no more
            pass
        except Exception:
            _warn()


def attach_cache(compiled: Any, path_of: Callable[[Any], Path], on_miss: Callable[[Any], None]) -> None:
    """`path_of` gives the stem of a signature's files. After `on_miss`, they are sought once more."""
    compiled._cache = _Cache(path_of, on_miss)
