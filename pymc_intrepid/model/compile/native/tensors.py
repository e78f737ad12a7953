"""Tensors of fixed shape inside one LLVM function: their memory, and loops over them."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.base.internals import emit_raise
from pymc_intrepid.model.compile.native.scalars import Scalars, UnsupportedError, numba_type

Shape = tuple[int, ...]
Index = Sequence[Any]

SHORTEST_VECTORISED, _LONG, _SMALL_NEST = 8, 32, 128
_STACK_BYTES = 2**16
_LONGEST_TABLE = 2**16
_MOST_ELEMENTS = 2**22  # Compiling holds the place of every element.
_INTEGER = ir.IntType(64)


@dataclass(frozen=True)
class Stored:
    """Elements in memory. Indexing `places` with NumPy gives any view or selection of them, for free."""

    pointer: Any
    places: Integers
    dtype: str

    @property
    def shape(self) -> Shape:
        return self.places.shape

    def view(self, places: Any) -> "Stored":
        return Stored(self.pointer, np.asarray(places), self.dtype)


@dataclass(frozen=True)
class Lazy:
    """Elements that are computed where they are read, which fuses loops."""

    shape: Shape
    dtype: str
    element: Callable[[Index], Any]


@dataclass(frozen=True)
class Pending:
    """A loop's work that is yet to be written: to put `source` into `result`, or to `combine` it with what is there.

    `result` has as many axes, of length 1 where they are folded.
    """

    source: Any
    result: Stored
    combine: Callable[[Any, Any], Any] | None = None


def integer(value: Any) -> Any:
    return ir.Constant(_INTEGER, int(value))


def _require_moderate(size: int) -> None:
    if size > _MOST_ELEMENTS:
        raise UnsupportedError("a very large tensor")


def in_order(shape: Shape) -> Integers:
    _require_moderate(math.prod(shape))
    return np.arange(math.prod(shape), dtype=np.int64).reshape(shape)


def strides_of(places: Integers) -> list[int] | None:
    """The step along each axis, if the places are evenly spaced."""
    _require_moderate(places.size)
    strides = []
    for axis, length in enumerate(places.shape):
        steps = np.diff(places, axis=axis) if length > 1 and places.size else np.zeros(1)
        if (steps != steps.flat[0]).any():
            return None
        strides.append(int(steps.flat[0]))
    return strides


class Tensors(Scalars):
    """Writes operations on tensors, each `Stored`, `Lazy`, or a NumPy array if it is known while compiling."""

    def __init__(self, context: Any, builder: Any, switches: bool = False) -> None:
        super().__init__(context, builder)
        self.switches = switches
        self._stack_bytes = 0
        self._reading: Any = None  # The alias scope of the loop whose sources are being read.
        # One block holds all that is too large for the stack. Its size is set by `finish`.
        with builder.goto_entry_block():
            self._heap = self._c_call("malloc", cgutils.voidptr_t, integer(0))
        self._heap_bytes = 0

    def element_type(self, dtype: str) -> Any:
        return self.context.get_data_type(numba_type(dtype))

    def at_address(self, pointer: Any, shape: Shape, dtype: str) -> Stored:
        return Stored(
            self.builder.bitcast(pointer, self.element_type(dtype).as_pointer()), in_order(shape), dtype
        )

    def allocate(self, shape: Shape, dtype: str) -> Stored:
        count = max(math.prod(shape), 1)
        size = count * np.dtype(dtype).itemsize
        on_stack = size <= 64 or self._stack_bytes + size <= _STACK_BYTES
        if not on_stack:
            self.require(
                cgutils.is_not_null(self.builder, self._heap), MemoryError, "No memory for the model."
            )
        with self.builder.goto_entry_block():
            if on_stack:
                pointer = self.builder.alloca(ir.ArrayType(self.element_type(dtype), count))
                self._stack_bytes += size
            else:
                pointer = self.builder.gep(self._heap, [integer(self._heap_bytes)])
                self._heap_bytes += size + -size % 64
            return self.at_address(pointer, shape, dtype)

    def release(self) -> None:
        self._c_call("free", ir.VoidType(), self._heap)

    def finish(self) -> None:
        self._heap.replace_usage(self._heap.args[0], integer(self._heap_bytes))
        self.release()

    def _c_call(self, name: str, result: Any, argument: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), [argument])

    def require(self, condition: Any, error: type[BaseException], message: str) -> None:
        with cgutils.if_unlikely(self.builder, self.builder.not_(condition)):
            self.release()
            emit_raise(self.context, self.builder, error, message)

    def _built_in(self, values: Any) -> Stored:
        if values.size > _LONGEST_TABLE:
            raise UnsupportedError("a large table")
        aligned = cgutils.create_constant_array(ir.IntType(8), bytearray(values.tobytes()))
        table = cgutils.global_constant(self.builder, self.builder.module.get_unique_name("table"), aligned)
        table.align = 32
        return self.at_address(table, values.shape, values.dtype.name)

    def locator(self, tensor: Stored) -> Callable[[Index], Any]:
        """A function from an index to the element's address. Axes of length 1 broadcast."""
        builder, places = self.builder, tensor.places
        strides = strides_of(places)
        if strides is None:
            place = self.reader(self._built_in(places.astype(np.int32)), "int64")
            return lambda index: builder.gep(tensor.pointer, [place(index)], inbounds=True)

        def address(index: Index) -> Any:
            offset = integer(places.flat[0] if places.size else 0)
            for position, stride in zip(index, strides, strict=True):
                if stride:
                    offset = builder.add(
                        offset, builder.mul(position, integer(stride), flags=["nsw"]), flags=["nsw"]
                    )
            return builder.gep(tensor.pointer, [offset], inbounds=True)

        return address

    def load(self, address: Any, dtype: str) -> Any:
        value = self.builder.load(address)
        if self._reading is not None:
            value.set_metadata("alias.scope", self._reading)
        return self.context.data_model_manager[numba_type(dtype)].from_data(self.builder, value)

    def store(self, value: Any, address: Any, dtype: str) -> Any:
        return self.builder.store(
            self.context.get_value_as_data(self.builder, numba_type(dtype), value), address
        )

    def _new_scope(self) -> Any:
        """Tells LLVM that a loop does not write what it reads, which it cannot see of a gather."""
        module = self.builder.module
        domain = module.add_metadata([f"loop{len(module.metadata)}"])
        return module.add_metadata([module.add_metadata([f"reads{len(module.metadata)}", domain])])

    def reader(self, tensor: Any, dtype: str | None = None) -> Callable[[Index], Any]:
        own = str(tensor.dtype)
        dtype = dtype or own
        if isinstance(tensor, Lazy):
            return lambda index: self.cast(tensor.element(index), own, dtype)
        if isinstance(tensor, np.ndarray) and tensor.size and (tensor == tensor.flat[0]).all():
            return lambda index: self.constant(tensor.flat[0], dtype)
        address = self.locator(self.stored(tensor))
        return lambda index: self.cast(self.load(address(index), own), own, dtype)

    @contextmanager
    def _counting(self, length: int, *, unroll: bool) -> Iterator[Any]:
        """One loop. Unless told not to, LLVM may unroll a whole nest, and then take many seconds over it."""
        with cgutils.for_range(self.builder, integer(length)) as loop:
            yield loop.index
            last_block = self.builder.block
        if not unroll:
            module = self.builder.module
            hints = ir.MDValue(
                module, [module.add_metadata(["llvm.loop.unroll.disable"])], str(len(module.metadata))
            )
            hints.operands = (hints, *hints.operands)  # A loop's node must begin with itself.
            last_block.terminator.set_metadata("llvm.loop", hints)

    @contextmanager
    def loop(
        self,
        shape: Shape,
        axes: Sequence[int] | None = None,
        outer: Index | None = None,
        *,
        innermost: bool = True,
    ) -> Iterator[Index]:
        """Nested loops over `axes`, outermost first. The other axes keep their positions in `outer`."""
        index = list(outer or [integer(0)] * len(shape))
        axes = [axis for axis in (range(len(shape)) if axes is None else axes) if shape[axis] != 1]
        with ExitStack() as stack:
            for axis in axes:
                # Only a loop that may be unrolled gets several vectors a step, which a long sum needs.
                long_and_innermost = innermost and axis == axes[-1] and shape[axis] >= _LONG
                unroll = (
                    long_and_innermost or shape[axis] < SHORTEST_VECTORISED or math.prod(shape) <= _SMALL_NEST
                )
                index[axis] = stack.enter_context(self._counting(shape[axis], unroll=unroll))
            yield index

    def run(self, works: Sequence[Pending], order: Sequence[int] | None = None) -> None:
        """One nest of loops for works of one shape. `order` lists the axes, outermost first.

        If it meets an angle too wide for the quick sine, it is undone and run again with the C library's.
        """
        builder = self.builder
        before, loops = builder.block, builder.append_basic_block()
        builder.position_at_end(loops)
        redo = self._loops(works, order, quick_sines=True)
        after = builder.block
        builder.position_at_end(before)
        backups = [(work.result, self.copied(work.result)) for work in works if redo and work.combine]
        if redo:
            builder.store(cgutils.false_bit, redo)
        builder.branch(loops)
        builder.position_at_end(after)
        if redo:
            with cgutils.if_unlikely(builder, builder.load(redo)):
                for result, backup in backups:
                    self.write(result, backup)
                self._loops(works, order, quick_sines=False)

    def _loops(self, works: Sequence[Pending], order: Sequence[int] | None, *, quick_sines: bool) -> Any:
        """Writes the loops. If they have quick sines, it returns the address of a flag for their failure."""
        redo = None
        shape = np.broadcast_shapes(works[0].source.shape, works[0].result.shape)
        if order is None:
            order = list(range(len(shape)))
            if shape and shape[-1] < SHORTEST_VECTORISED:
                order.sort(key=shape.__getitem__)
        axes = [axis for axis in order if shape[axis] != 1]
        outer_axes, inner_axes = axes[:-1], axes[-1:]
        elements = [self.reader(work.source, work.result.dtype) for work in works]
        addresses = [self.locator(work.result) for work in works]
        # What the innermost loop folds is kept apart from the result meanwhile, where it can stay in a register.
        totals = {
            number: self.allocate((), work.result.dtype).pointer
            for number, work in enumerate(works)
            if work.combine and all(work.result.shape[axis] == 1 for axis in inner_axes)
        }
        with self.loop(shape, outer_axes, innermost=False) as outer:
            for number, total in totals.items():
                self.builder.store(self.builder.load(addresses[number](outer)), total)
            with self.loop(shape, inner_axes, outer) as index:
                overlap = any(getattr(work.source, "pointer", None) is work.result.pointer for work in works)
                scope = self._reading = None if overlap else self._new_scope()
                self.too_wide = [] if quick_sines else None
                values = [element(index) for element in elements]
                if self.too_wide:
                    redo = cgutils.alloca_once(self.builder, cgutils.bool_t)
                    self.builder.store(reduce(self.builder.or_, self.too_wide, self.builder.load(redo)), redo)
                self._reading = self.too_wide = None
                for number, (work, value) in enumerate(zip(works, values, strict=True)):
                    place, dtype = totals.get(number) or addresses[number](index), work.result.dtype
                    value = work.combine(self.load(place, dtype), value) if work.combine else value
                    instruction = self.store(value, place, dtype)
                    if scope is not None:
                        instruction.set_metadata("noalias", scope)
            for number, total in totals.items():
                self.builder.store(self.builder.load(total), addresses[number](outer))
        return redo

    def write(self, destination: Stored, source: Any) -> None:
        """Copies the source, which has as many axes and broadcasts, into the destination."""
        self.run([Pending(source, destination)])

    def copied(self, tensor: Any, dtype: str | None = None) -> Stored:
        copy = self.allocate(tensor.shape, dtype or str(tensor.dtype))
        self.write(copy, tensor)
        return copy

    def converted(self, tensor: Stored, dtype: str) -> Stored:
        return tensor if tensor.dtype == dtype else self.copied(tensor, dtype)

    def stored(self, tensor: Any) -> Stored:
        if isinstance(tensor, np.ndarray):
            return self._built_in(tensor)
        return tensor if isinstance(tensor, Stored) else self.copied(tensor)

    def fold(self, tensor: Any, axes: Sequence[int], name: str, start: Any) -> Pending:
        """Fold `axes` with the Op `name`, in the type of `start`."""
        dtype, shape = start.dtype.name, tensor.shape
        combine = self.combiner(name, dtype, any_order=True)
        if combine is None:
            raise UnsupportedError(name)
        result = self.allocate(tuple(1 if axis in axes else n for axis, n in enumerate(shape)), dtype)
        self.write(result, np.full((1,) * len(shape), start))
        return Pending(tensor, result, combine)
