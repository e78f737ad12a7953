"""`black_box`: a plain Python function, made usable in a model."""

import functools
import logging
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_intrepid.base.numeric_settings import is_whole
from pymc_intrepid.model.graph.interpreter import is_named_tensor

Shape = tuple[int, ...]

_log = logging.getLogger("pymc")


def black_box(
    function: Callable[..., Any] | None = None, *, shape: Any = (), vectorized: bool = False, retries: int = 0
) -> Any:
    """Make a plain function of NumPy arrays usable in a model. It needs no gradient.

    >>> @black_box(shape=4)
    ... def frequencies(stiffness):
    ...     return run_my_solver(stiffness)
    >>> pm.Normal("measured", frequencies(stiffness), 0.1, observed=data)

    The function must give the same result each time for the same arguments, and NaN where it has none. Arguments
    that are neither model variables nor arrays reach it as they are. Given no model variable, it simply runs.

    Parameters
    ----------
    shape
        That of the result, which by default is one number. For several results, a list of tuples.
    vectorized
        Whether the function takes many points at once. Every array that it is given then has a leading axis of
        points, and so must its result.
    retries
        How many more times to run it if it raises an exception. The last exception stops the run.
    """
    if function is not None and not callable(function):
        raise TypeError(
            f"`black_box` takes a function, not {function!r}. Give settings by name, as in `@black_box(shape=4)`."
        )
    if not is_whole(retries) or retries < 0:
        raise ValueError(f"`retries` must be a whole number of 0 or more, not {retries!r}.")
    if not isinstance(vectorized, bool | np.bool_):
        raise TypeError(f"`vectorized` must be True or False, not {vectorized!r}.")
    several = isinstance(shape, list) and any(isinstance(part, tuple) for part in shape)
    shapes = [_checked_shape(part) for part in (shape if several else [shape])]
    wrap = functools.partial(
        Simulator, shapes=shapes, several=several, vectorized=bool(vectorized), retries=int(retries)
    )
    return wrap if function is None else wrap(function)


def _checked_shape(shape: Any) -> Shape:
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    if not all(is_whole(length) and length > 0 for length in lengths):
        raise ValueError(
            f"`shape` must be a positive whole number or a tuple of them, such as 4 or (3, 2), not {shape!r}."
        )
    return tuple(map(int, lengths))


@dataclass(frozen=True, eq=False)
class _Setting:
    """An argument that is no array. Equal ones let PyTensor merge two uses of a simulator into one run."""

    value: Any

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Setting) or type(self.value) is not type(other.value):
            return False
        plain = isinstance(self.value, int | float | str)
        return self.value is other.value or (plain and self.value == other.value)


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, Variable) or (isinstance(value, list | tuple) and any(map(_is_symbolic, value)))


def _is_array(value: Any) -> bool:
    return _is_symbolic(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf")


def _as_tensor(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return pt.stack([_as_tensor(item) for item in value])
    return value.values if isinstance(value, Variable) and is_named_tensor(value) else pt.as_tensor(value)


class Simulator:
    """A user's function that becomes a node of the graph when it is called with model variables."""

    def __init__(
        self, function: Callable[..., Any], shapes: list[Shape], several: bool, vectorized: bool, retries: int
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function, self.shapes, self.several = function, shapes, several
        self.vectorized, self.retries = vectorized, retries
        self.name = str(getattr(getattr(function, "func", function), "__name__", type(function).__name__))

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else functools.partial(self, instance)

    def __reduce__(self) -> Any:
        """Pickles by name if a worker can import it, so that the worker uses its own copy of the module."""
        name = getattr(self, "__qualname__", "")
        if self.__module__ != "__main__" and getattr(sys.modules.get(self.__module__), name, None) is self:
            return name
        settings = self.shapes, self.several, self.vectorized, self.retries
        return _unpickled, (cloudpickle.dumps(self.function), *settings)

    def __call__(self, *positional: Any, **named: Any) -> Any:
        given: list[tuple[Any, Any]] = [*enumerate(positional), *named.items()]
        for key, value in given:
            if isinstance(value, dict) and _is_symbolic(list(value.values())):
                raise TypeError(
                    f"Argument {key!r} of `{self.name}` is a dictionary of model variables. Pass each of them as "
                    "an argument of its own."
                )
        if not any(_is_symbolic(value) for _, value in given):
            return self.function(*positional, **named)
        arguments = tuple((key, None if _is_array(value) else _Setting(value)) for key, value in given)
        results = SimulatorOp(self, arguments)(
            *(_as_tensor(x) for _, x in given if _is_array(x)), return_list=True
        )
        return tuple(results) if self.several else results[0]


def _unpickled(function: bytes, *settings: Any) -> Simulator:
    return Simulator(cloudpickle.loads(function), *settings)


class SimulatorOp(Op):
    """One use of a simulator. `arguments` has each one's place or name, and its value unless it is an input."""

    __props__ = ("simulator", "arguments")

    def __init__(
        self, simulator: Simulator, arguments: tuple[tuple[int | str, _Setting | None], ...]
    ) -> None:
        self.simulator, self.arguments, self.__name__ = simulator, arguments, simulator.name

    def __str__(self) -> str:
        return self.simulator.name

    def make_node(self, *inputs: Any) -> Any:
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self.simulator.shapes]
        return Apply(self, list(map(pt.as_tensor, inputs)), outputs)

    def perform(self, node: Any, inputs: Sequence[Any], storage: Sequence[list[Any]]) -> None:
        if self.simulator.vectorized:
            results = [rows[0, ...] for rows in self.run_batch([np.asarray(x)[None] for x in inputs])]
        else:
            results = self._checked(self._returned(inputs), ())
        for cell, result in zip(storage, results, strict=True):
            cell[0] = result

    def run_batch(self, inputs: Sequence[Any]) -> list[Any]:
        """The results at several points. Each input and each result has a leading axis of points."""
        return self._checked(self._returned(inputs), (len(inputs[0]),))

    def _returned(self, inputs: Sequence[Any]) -> Any:
        simulator = self.simulator
        for attempt in range(simulator.retries):
            try:
                return self._attempt(inputs)
            except Exception as error:
                _log.warning(
                    f"`{self}` raised {error!r}. Retry {attempt + 1} of {simulator.retries} follows."
                )
        return self._attempt(inputs)

    def _attempt(self, inputs: Sequence[Any]) -> Any:
        # Copies, since the function may write to them. One number arrives as a scalar, which formats as one.
        arrays = (np.array(x)[()] for x in inputs)
        given = {key: next(arrays) if setting is None else setting.value for key, setting in self.arguments}
        positional = [given.pop(key) for key in list(given) if isinstance(key, int)]
        return self.simulator.function(*positional, **given)  # type: ignore[arg-type]

    def _checked(self, returned: Any, batch: Shape) -> list[Any]:
        shapes = self.simulator.shapes
        if not self.simulator.several or (isinstance(returned, float) and np.isnan(returned)):
            returned = [returned] * len(shapes)
        if not isinstance(returned, tuple | list) or len(returned) != len(shapes):
            raise ValueError(
                f"`{self}` declares {len(shapes)} results, so it must return a tuple of that many, not {returned!r}."
            )
        return [self._as_array(x, batch, shape) for x, shape in zip(returned, shapes, strict=True)]

    def _as_array(self, result: Any, batch: Shape, shape: Shape) -> Any:
        try:
            if result is None or np.iscomplexobj(result):
                raise TypeError
            value = np.array(result, np.float64, order="C")
        except (TypeError, ValueError):
            raise TypeError(
                f"`{self}` must return real numbers, or NaN where it fails, but it returned {result!r}."
            ) from None
        if value.shape == batch + shape:
            return value
        if value.size == 1 and (np.isnan(value).all() or np.prod(batch + shape) == 1):
            return np.full(batch + shape, value.item())
        if batch and value.shape[:1] != batch:
            remedy = "With `vectorized=True`, the result needs a leading axis with a row for each point."
        else:
            remedy = f"Correct the function, or declare `@black_box(shape={value.shape[len(batch) :]})`."
        raise ValueError(
            f"`{self}` returned the shape {value.shape}{f' for {batch[0]} point(s)' if batch else ''}, but "
            f"{batch + shape} was expected. {remedy}"
        )


def is_vectorized(op: Any) -> bool:
    return isinstance(op, SimulatorOp) and op.simulator.vectorized
