"""What Numba, PyTensor and PyMC do not make public, and what takes its place in a version that lacks it.

PyTensor is imported only on request, since the kernels must load without it.
"""

import contextlib
import hashlib
import itertools
import operator
import pickle
import pkgutil
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import cgutils

_REMEDY = "Upgrade pymc-intrepid, or install PyMC 6.5 with Numba 0.68, on which it was tested."
_COMPILE_SOURCE = "pytensor.link.numba.cache:compile_numba_function_src"

# Each name that was looked for in vain, and whether the user has been told of it.
_missing: dict[str, bool] = {}


def private(name: str, substitute: Any = None) -> Any:
    """The object called "module:attribute", or `substitute` if this version of its library has none."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        _missing.setdefault(name, False)
        return substitute


def _has(library: str, owner: Any, *attributes: str) -> bool:
    """Whether an object of that library has all these attributes."""
    if owner is None or owner is object:  # It stands for a name that is missing itself.
        return False
    for attribute in attributes:
        try:
            operator.attrgetter(attribute)(owner)
        except AttributeError:
            kind = owner if isinstance(owner, type) else type(owner)
            _missing.setdefault(f"{library}:{kind.__name__}.{attribute}", False)
            return False
    return True


def must_use_pytensor() -> bool:
    """Whether PyTensor or PyMC lacks a private name. Their graphs may then differ in ways that we cannot see."""
    private(_COMPILE_SOURCE)
    _blas_setting()
    _shows_its_function(pkgutil.resolve_name("pytensor.compile.ops:FromFunctionOp")(abs, [], [], None))
    return any(not name.startswith("numba") for name in _missing)


def warn_of_missing_names() -> None:
    """Warn once in a process, however many names are missing and however many models are compiled."""
    if must_use_pytensor():
        effect = "models are evaluated by PyTensor's own function, at about 20 µs more for each call"
    else:
        effect = "compiling or sampling takes longer"
    if _missing and not any(_missing.values()):
        _missing.update(dict.fromkeys(_missing, True))
        warnings.warn(
            f"The installed libraries lack {', '.join(_missing)}, so {effect}. The results are as reliable. "
            f"{_REMEDY}",
            UserWarning,
            stacklevel=3,
        )


_Compiler: Any = private("numba.core.compiler:Compiler", object)
_Library: Any = private("numba.core.codegen:JITCodeLibrary", object)
_Cache: Any = private("numba.core.caching:FunctionCache", object)
_CacheFormat: Any = private("numba.core.caching:CompileResultCacheImpl", object)
_Identity = private("numba.core.bytecode:FunctionIdentity", object)
_Options = private("numba.core.cpu:CPUTargetOptions", object)
_dumps = private("numba.core.serialize:dumps")
_unliteral = private("numba.core.types:unliteral")

# Some names belong to objects, and not to their classes.
_dispatcher: Any = numba.njit(lambda: None)
_codegen: Any = _dispatcher.targetctx.codegen() if _has("numba", _dispatcher, "targetctx.codegen") else None

_CAN_CHOOSE_LIBRARY = (
    _has("numba", _Compiler, "compile_extra")
    and _has("numba", _codegen, "create_library", "set_env")
    and _has("numba", _Library, "_optimize_final_module", "_finalize_final_module", "enable_object_caching")
    and _has("numba", _codegen.create_library("probe"), "_final_module", "_finalized", "codegen")
)
_CAN_CACHE = (
    _has("numba", _Cache, "_impl_class", "load_overload", "save_overload", "flush")
    and _has("numba", _CacheFormat, "get_filename_base", "reduce", "rebuild")
    and _has("numba", _dispatcher, "_cache")
    and _has("numba", _codegen, "magic_tuple")
    and _has("numba", _Identity, "_unique_ids")
    and _dumps is not None
)


def jit_options(**options: Any) -> dict[str, Any]:
    """Those of these undocumented options of `numba.njit` that this version has. They only save time."""
    return {name: value for name, value in options.items() if _has("numba", _Options, name)}


class _SelfContainedLibrary(_Library):
    def _optimize_final_module(self) -> None:
        # LLVM may change how an internal function is called, and yet lends it by name to later libraries.
        suffix = uuid.uuid4().hex
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage, function.name = Linkage.internal, f"{function.name}.{suffix}"
        super()._optimize_final_module()


class _LinkedOnlyLibrary(_Library):
    # Numba would write the function's environment into machine code, of which there is none.
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _WithLibrary(_Compiler):
    library_class: type

    def compile_extra(self, func: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _SelfContained(_WithLibrary):
    """A `pipeline_class` for `numba.njit`, whose function calls only its own copies of its callees.

    Otherwise the process that compiles it calls the callees' own machine code, and one that loads it from the
    cache calls the copies. With fastmath the two round differently, so a seed would not fix the draws.
    """

    library_class = _SelfContainedLibrary


class _LinkedOnly(_WithLibrary):
    """A `pipeline_class` for a function that gets no machine code of its own, but only within its callers.

    Numba would otherwise optimise and emit it once by itself, and again in each caller on the way up.
    """

    library_class = _LinkedOnlyLibrary


SELF_CONTAINED = {"pipeline_class": _SelfContained} if _CAN_CHOOSE_LIBRARY else {}
LINKED_ONLY = {"pipeline_class": _LinkedOnly} if _CAN_CHOOSE_LIBRARY else {}


class _CheckedFormat(_CacheFormat):
    """Cached code with a checksum, in files of its own for each processor and each version of Numba."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        # Numba numbers the files as it goes, so two kinds of processor could take the same number at once.
        machine = repr((_codegen.magic_tuple(), numba.__version__))
        digest = hashlib.sha256(machine.encode()).hexdigest()[:12]
        return f"{super().get_filename_base(fullname, abiflags)}.{digest}"

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        data = _dumps(super().reduce(compiled))
        return data, hashlib.sha256(data).digest()

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        data, checksum = payload
        if hashlib.sha256(data).digest() != checksum:  # Damaged machine code would load, and then run.
            raise ValueError("The cached code is damaged.")
        return super().rebuild(target_context, pickle.loads(data))


class _DiskCache(_Cache):
    """A cache that takes a damaged file for a miss, and leaves in memory what cannot be saved."""

    _impl_class = _CheckedFormat

    def __init__(self, function: Any, on_miss: Callable[[], None]) -> None:
        super().__init__(function)
        self._on_miss = on_miss

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):  # Unpickling a damaged file can raise anything.
            loaded = super().load_overload(sig, target_context)
            # Two processes that save different signatures at once can also take the same number.
            if loaded is not None and tuple(loaded.signature.args) == tuple(getattr(sig, "args", sig)):
                return loaded
        self._on_miss()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            try:
                super().save_overload(sig, data)
            except Exception:  # Saving reads the index first, so a damaged one has to go.
                self.flush()
                super().save_overload(sig, data)


def cache_on_disk(dispatcher: Any, on_miss: Callable[[], None] = lambda: None) -> None:
    """Like `cache=True`, but it does without a folder that can be written to. `on_miss` precedes compiling."""
    if _CAN_CACHE:
        try:
            dispatcher._cache = _DiskCache(dispatcher.py_func, on_miss)
        except RuntimeError:  # Numba found no such folder.
            dispatcher._cache.load_overload = lambda sig, target_context: on_miss()


def save_to_disk(dispatcher: Any) -> None:
    """Cache what a function has already compiled."""
    cache_on_disk(dispatcher)
    for compiled in dispatcher.overloads.values() if _CAN_CACHE else ():
        dispatcher._cache.save_overload(compiled.signature, compiled)


def ignore_literals(dispatcher: Any) -> None:
    """Otherwise Numba compiles the function again for each constant that it is called with."""
    if _unliteral and _has("numba", dispatcher, "get_call_template"):
        resolve = dispatcher.get_call_template
        dispatcher.get_call_template = lambda types, keywords: resolve(
            tuple(map(_unliteral, types)), keywords
        )


def machine_address(dispatcher: Any, signature: Any) -> int:
    """The address of a function's code. It has Numba's own calling convention, for which nothing can stand in."""
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature.args]
    calls = ("get_function_type", "call_function", "return_status_propagate", "return_exc", "return_user_exc")
    if not (
        _has("numba", compiled, "library.get_pointer_to_function", "fndesc.llvm_func_name")
        and _has("numba", dispatcher, *(f"targetctx.call_conv.{name}" for name in calls))
    ):
        raise RuntimeError(
            f"Numba {numba.__version__} lacks {', '.join(_missing)}, so the sampler cannot call a model. {_REMEDY}"
        )
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def without_dispatch(dispatcher: Any) -> Any:
    """The function without the inspection of its arguments' types, if it was compiled for one signature."""
    compiled = list(dispatcher.overloads.values())
    if len(compiled) == 1 and _has("numba", compiled[0], "entry_point"):
        return compiled[0].entry_point
    return dispatcher


def use_unique_symbols() -> None:
    """Numba names symbols by a counter. Code cached by two processes could share a name, and be confused."""
    if _CAN_CACHE and isinstance(_Identity._unique_ids, itertools.count):
        _Identity._unique_ids = itertools.count(uuid.uuid4().int)


def emit_call(context: Any, builder: Any, address: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    """Call a `machine_address`, and pass on any exception."""
    convention, result = context.call_conv, signature.return_type
    function = builder.inttoptr(address, convention.get_function_type(result, signature.args).as_pointer())
    status, value = convention.call_function(builder, function, result, signature.args, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return value


def emit_raise(
    context: Any, builder: Any, error: type[BaseException] | None = None, message: str = ""
) -> None:
    """Without an `error`, it is the one that Python has set."""
    if error is None:
        context.call_conv.return_exc(builder)
    else:
        context.call_conv.return_user_exc(builder, error, (message,))


def function_from_source(source: str, name: str, namespace: dict[str, Any], key: str | None = None) -> Any:
    """With a `key`, Numba can cache the function in PyTensor's compile directory."""
    if compile_source := private(_COMPILE_SOURCE):
        return compile_source(source, name, namespace, cache_key=key)
    exec(source, namespace)
    return namespace[name]


def _blas_setting() -> Any:
    settings = private("pytensor:config._config_var_dict")
    return settings["blas__ldflags"] if settings and _has("pytensor", settings["floatX"], "val") else None


@contextlib.contextmanager
def c_compiler_hidden(config: Any) -> Iterator[None]:
    """Hide the C compiler from PyTensor, if it can then be made to forget that it found no BLAS."""
    if (setting := _blas_setting()) is None:
        yield
        return
    settled = hasattr(setting, "val")
    try:
        with config.change_flags(cxx=""):
            yield
    finally:
        if not settled and hasattr(setting, "val"):
            del setting.val


def _shows_its_function(op: Any) -> bool:
    return _has("pytensor", op, "_FromFunctionOp__fn", "_FromFunctionOp__infer_shape")


def wrapped_function_parts(op: Any) -> tuple[Any, ...]:
    """The arguments that made a `FromFunctionOp`, or others that make one with the same results."""
    if _shows_its_function(op):
        return op._FromFunctionOp__fn, op.itypes, op.otypes, op._FromFunctionOp__infer_shape
    # The function holds the Op's state and not the Op, which would be pickled by name.
    kind, state = type(op), {key: value for key, value in vars(op).items() if key != "__reduce_ex__"}

    def performed(*inputs: Any) -> list[Any]:
        twin = object.__new__(kind)
        vars(twin).update(state)
        storage: list[list[Any]] = [[None] for _ in twin.otypes]
        twin.perform(None, inputs, storage)
        return [cell[0] for cell in storage]

    performed.__name__ = str(op).removeprefix(kind.__name__).strip("{}")
    return performed, op.itypes, op.otypes, None
