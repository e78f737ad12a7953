"""Dataclasses as plain trees of dictionaries, lists, arrays and numbers; and trees as JSON and a block of bytes.

A tree names no class: what it becomes is decided by the reader's type hints. Where a hint has several `kinds`, as a
kernel does, the tree says which `kind` it is. A class may convert its fields with `to_store` and `from_store`.
See docs/checkpoint-format.md.
"""

import dataclasses
import functools
import math
import types
import typing
from typing import Any

import numpy as np

_NUMERIC_KINDS = "biufc"


@functools.cache
def saved_fields(kind: type) -> dict[str, Any]:
    """Names and type hints. A field that the constructor does not take is a cache, and is left out."""
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind) if field.init}


def as_tree(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        kind: Any = type(value)
        tree = {name: as_tree(getattr(value, name)) for name in saved_fields(kind)}
        return getattr(kind, "to_store", dict)(tree) | ({"kind": kind.kind} if hasattr(kind, "kinds") else {})
    if isinstance(value, dict):
        return {key: as_tree(item) for key, item in value.items()}
    return [as_tree(item) for item in value] if isinstance(value, list | tuple) else value


def from_tree(hint: Any, tree: Any) -> Any:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return None if tree is None else from_tree(parts[0], tree)
    if origin in (list, tuple):
        return origin(from_tree(parts[0], item) for item in tree)
    if origin is dict:
        return {key: from_tree(parts[1], item) for key, item in tree.items()}
    if hasattr(hint, "kinds"):
        hint, tree = hint.kinds[tree["kind"]], {name: item for name, item in tree.items() if name != "kind"}
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return hint(**fields_from_tree(saved_fields(hint), getattr(hint, "from_store", dict)(tree)))
    return tree


def fields_from_tree(hints: dict[str, Any], tree: dict[str, Any]) -> dict[str, Any]:
    # A default in place of a missing field would quietly change the run.
    if odd := set(tree) ^ set(hints):
        raise ValueError(f"it differs in the fields {sorted(odd)}")
    return {name: from_tree(hint, tree[name]) for name, hint in hints.items()}


def encode(tree: Any) -> tuple[Any, bytes]:
    block = bytearray()
    return _encoded(tree, block), bytes(block)


def _encoded(value: Any, block: bytearray) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in _NUMERIC_KINDS:
        # The order in memory decides the order of sums, and so their last digits.
        order: Any = "F" if value.flags.f_contiguous and not value.flags.c_contiguous else "C"
        place = [value.dtype.str, list(value.shape), order, len(block)]
        block += value.tobytes(order)
        return {"array" if isinstance(value, np.ndarray) else "scalar": place}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list):
        return [_encoded(item, block) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encoded(item, block) for key, item in value.items()}}
    raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")


def decode(node: Any, block: bytes) -> Any:
    if isinstance(node, list):
        return [decode(item, block) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag in ("array", "scalar"):
        array = _array(block, *content)
        return array if tag == "array" else array[()]
    if tag == "float":
        return float(content)
    if tag == "dict":
        return {key: decode(item, block) for key, item in content.items()}
    raise ValueError(f"{tag!r} is not a kind of value")


def _array(block: bytes, code: str, shape: list[int], order: Any, offset: int) -> Any:
    dtype = np.dtype(code)
    if dtype.kind not in _NUMERIC_KINDS:
        raise ValueError(f"{code!r} is not a type of number")
    flat = np.frombuffer(block, dtype, math.prod(shape), offset)
    return flat.astype(dtype.newbyteorder("=")).reshape(shape, order=order)
