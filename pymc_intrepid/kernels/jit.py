"""How kernels are compiled.

Kernels allocate nothing: callers hand them their work space. That lets Numba drop reference counting,
which would otherwise cost more than a small model's density. So inside a kernel there is no `np.empty`,
no array arithmetic and no slice assignment; indexing, views and loops all work. Fastmath stays off,
because -inf and NaN carry meaning.
"""

import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from pymc_intrepid.base.internals import (
    LINKED_ONLY,
    SELF_CONTAINED,
    cache_on_disk,
    ignore_literals,
    jit_options,
)
from pymc_intrepid.base.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", **jit_options(_nrt=False, no_cfunc_wrapper=True)}
_INNER = {**_OPTIONS, **LINKED_ONLY, **jit_options(no_cpython_wrapper=True)}


def _inner(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**_INNER, **options)(function)
    ignore_literals(dispatcher)
    return cast(Function, dispatcher)


@functools.cache
def _digest(folder: Path) -> str:
    """A kernel calls only those of its own folder and of this one."""
    return source_digest({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})[:12]


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("pymc").info(
        "Compiling Intrepid's kernels, which are then cached. This takes up to a minute."
    )


def kernel(function: Function) -> Function:
    """Compile a function that only compiled code calls. It has no machine code of its own."""
    return _inner(function)


def inlined(function: Function) -> Function:
    """A small kernel on the hot path, where passing its arguments would cost as much as its work."""
    return _inner(function, **jit_options(forceinline=True))


def view(function: Function) -> Function:
    """A kernel that returns part of an array. Without reference counts, Numba allows that only within its caller."""
    return _inner(function, inline="always")


def summation(function: Function) -> Function:
    """A small kernel whose sums may be reordered, so that they use vector instructions."""
    return _inner(function, fastmath={"reassoc"}, **jit_options(forceinline=True))


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    # Numba's cache watches only the function's own file. The name is part of the cache's key,
    # so a digest in it also catches edits to callees.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    dispatcher = numba.njit(**SELF_CONTAINED, **_OPTIONS)(function)
    cache_on_disk(dispatcher, _announce_compiling)
    return cast(Function, dispatcher)
