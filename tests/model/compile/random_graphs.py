"""Random graphs of the operations that native code supports, with mixed dtypes, broadcasting and edge values.

Two sound evaluations differ in their last bits after a transcendental function or a sum. So what magnifies
such a difference, like `floor` or a comparison, is applied only to values that are still exact.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from packaging.version import Version

from pymc_intrepid.model.graph.black_box import all_nodes

try:
    from pytensor.conditional import ifelse
except ImportError:
    from pytensor.ifelse import ifelse

DTYPES = [
    "bool",
    "int8",
    "uint8",
    "int16",
    "uint16",
    "int32",
    "uint32",
    "int64",
    "float32",
    "float64",
    "float64",
]
SHAPES = [(), (3,), (1,), (2, 3), (2, 1), (3, 3), (2, 3, 3), (9, 3), (19, 1, 1)]
EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    -2.5,
    3.0,
    49.0,
    -49.0,
    0.1,
    1e-20,
    750.0,
    -750.0,
    np.inf,
    -np.inf,
    np.nan,
]


class Term(NamedTuple):
    graph: pt.TensorVariable
    exact: bool


def random_values(rng, shape, dtype, edges):
    """`edges` is the share of edge values."""
    if dtype == "bool":
        return np.asarray(rng.random(shape) < 0.5)
    if "int" in dtype:
        limits = np.iinfo(dtype)
        usual, odd = (
            rng.integers(max(limits.min, -4), 8, shape),
            [limits.min, limits.max, max(limits.min, -1), 0, 49],
        )
    else:
        usual, odd = 2 * rng.standard_normal(shape), EDGES
    return np.where(rng.random(shape) < edges, rng.choice(odd, shape), usual).astype(dtype)


def _axis(rng, x):
    return int(rng.integers(x.ndim))


def _axes(rng, x):
    return [axis for axis in range(x.ndim) if rng.random() < 0.6] or None


def _index(rng, x, y):
    """Constant, or known only at run time."""
    length = x.type.shape[0]
    if rng.random() < 0.5:
        return rng.integers(-length, length, rng.choice([2, 21]))
    return (y.ravel() > 0).astype(rng.choice(["int8", "int32", "int64"])) * (length - 1) - rng.integers(2)


def _cast(x, dtype):
    # Out of range, C leaves a float's cast undefined, and before 3.3 PyTensor's Python refuses an integer's.
    if "int" in dtype and ("float" in x.dtype or Version(pytensor.__version__) < Version("3.3")):
        x = pt.switch(abs(1.0 * x) < 100, abs(x) if "uint" in dtype else x, 1)
    return x.astype(dtype)


def _nonzero(y):
    """PyTensor's backends do not agree on an integer's division by zero."""
    return y if "float" in y.dtype else pt.switch(pt.eq(y, 0), pt.ones_like(y), y)


def _bounded(x):
    return pt.switch(abs(1.0 * x) < 60, x, pt.zeros_like(x))


def _square(x):
    return _bounded(x).astype("float64") + np.zeros((3, 3))


def _factor(rng, x):
    matrix = _square(x)
    return pt.linalg.cholesky(
        matrix @ matrix.mT + rng.choice([9, -1e5]) * np.eye(3), lower=rng.random() < 0.5
    )


def _solved(rng, x, y):
    matrix = _square(x)
    # A zero on the diagonal stays, since a singular matrix is an edge worth having.
    matrix = pt.switch(np.eye(3, dtype=bool) & pt.neq(matrix, 0), matrix + 100, matrix)
    return pt.linalg.solve_triangular(
        matrix, _square(y), lower=rng.random() < 0.5, b_ndim=int(rng.integers(1, 3))
    )


def _plain(*functions):
    return [lambda rng, x, y, z, f=f: f(x) for f in functions]


def _paired(*functions):
    return [lambda rng, x, y, z, f=f: f(x, y) for f in functions]


# These keep any value as exact as it was.
REARRANGING = [
    *_plain(pt.neg, pt.abs, pt.transpose, pt.flatten, pt.diagonal, lambda x: x[::-1], lambda x: x[..., 1:]),
    *_paired(
        pt.second,
        lambda x, y: pt.stack(pt.broadcast_arrays(x, y)),
        lambda x, y: x[..., :1].set(y.max() if x.dtype == y.dtype else x.max()),
    ),
    lambda rng, x, y, z: pt.concatenate([x, x], _axis(rng, x)),
    lambda rng, x, y, z: x[_index(rng, x, y)] if y.dtype[0] != "f" else x[-1],
    lambda rng, x, y, z: rng.choice([pt.max, pt.min])(x, _axes(rng, x)),
]
# These need exact inputs, and give exact results.
EXACT = [
    *_plain(pt.floor, pt.ceil, pt.trunc, pt.round, pt.sign, pt.isnan, pt.isinf, pt.invert, pt.sqr),
    *_paired(pt.lt, pt.le, pt.gt, pt.ge, pt.eq, pt.neq, pt.and_, pt.or_, pt.xor, pt.maximum, pt.minimum),
    *_paired(pt.add, pt.sub, pt.mul, pt.true_div, pt.add, pt.sub, pt.mul, pt.true_div),
    *_paired(lambda x, y: x // _nonzero(y), lambda x, y: x % _nonzero(y), lambda x, y: pt.floor(x / y.max())),
    lambda rng, x, y, z: _cast(x, rng.choice(DTYPES)),
    lambda rng, x, y, z: pt.switch(x, y, z),
    lambda rng, x, y, z: pt.clip(x, y, z),
    lambda rng, x, y, z: ifelse(x.max() > 1, *(w.astype(y.dtype) for w in pt.broadcast_arrays(y, y * y))),
    lambda rng, x, y, z: rng.choice([pt.all, pt.any])(x, _axes(rng, x)),
    lambda rng, x, y, z: x[_index(rng, x, y)],
    lambda rng, x, y, z: x[_index(rng, x, y)].set(_cast(z.max(), x.dtype)),
    lambda rng, x, y, z: (x > 0)[..., :1].set(y.max()),
]
# These need exact inputs, and round.
ROUNDING = [
    *_plain(
        pt.exp, pt.expm1, pt.log, pt.log1p, pt.log2, pt.log10, pt.sqrt, pt.sigmoid, pt.softplus, pt.reciprocal
    ),
    *_plain(
        pt.exp,
        pt.log,
        pt.sin,
        pt.cos,
        pt.tanh,
        pt.arctan,
        pt.erf,
        pt.erfc,
        lambda x: pt.gammaln(abs(x) + 0.5),
    ),
    *_paired(pt.arctan2, lambda x, y: x.astype("float64") ** y, lambda x, y: _bounded(x) @ _bounded(y).T),
    lambda rng, x, y, z: rng.choice([pt.sum, pt.prod, pt.mean])(_bounded(x), _axes(rng, x)),
    lambda rng, x, y, z: x.sum(_axes(rng, x), keepdims=True),
    lambda rng, x, y, z: rng.choice([pt.cumsum, pt.cumprod])(
        _bounded(x).astype(rng.choice(["i8", "f8"])), _axis(rng, x)
    ),
    lambda rng, x, y, z: x[(index := _index(rng, x, y))].inc(x[index]),
    lambda rng, x, y, z: rng.choice([pt.special.softmax, pt.special.log_softmax])(
        _square(x), axis=_axis(rng, x)
    ),
    lambda rng, x, y, z: _factor(rng, x),
    lambda rng, x, y, z: _solved(rng, x, y),
]
# These magnify no error.
STABLE = [
    *_plain(pt.tanh, pt.arctan, pt.sigmoid, pt.sqr),
    *_paired(pt.mul, pt.maximum, lambda x, y: abs(x) + abs(y)),
]


def _is_usable(graph):
    """Native code has no uint64 or float16, and NumPy cannot negate or subtract booleans."""
    variables = [x for node in all_nodes([graph]) for x in node.outputs]
    unsupported = any(
        x.dtype not in DTYPES
        or (
            isinstance(
                getattr(x.owner.op, "scalar_op", None), ps.Neg | ps.Sub | ps.IntDiv | ps.Mod | ps.Softplus
            )
            and all(operand.dtype == "bool" for operand in x.owner.inputs)
        )
        or "Blockwise{ARange" in str(x.owner.op)
        for x in variables
        if hasattr(x, "dtype")
    )
    return (
        variables and not unsupported and None not in graph.type.shape and 0 < np.prod(graph.type.shape) < 600
    )


def random_terms(rng, inputs, count):
    """Each is made from inputs, constants and earlier terms."""
    constants = [pt.constant(random_values(rng, x.type.shape, x.dtype, 0.2)) for x in inputs[::3]]
    terms = [Term(x, True) for x in (*inputs, *constants)]
    first = len(terms)
    while len(terms) < first + count:
        kind = [REARRANGING, EXACT, ROUNDING, STABLE][rng.choice(4, p=[0.15, 0.45, 0.3, 0.1])]
        usable = [term for term in terms if term.exact or kind in (REARRANGING, STABLE)]
        operands = [usable[index] for index in rng.integers(len(usable), size=3)]
        # PyTensor refuses many of the combinations.
        with contextlib.suppress(TypeError, ValueError, IndexError, NotImplementedError, AssertionError):
            graph = kind[rng.integers(len(kind))](rng, *(term.graph for term in operands))
            graph = pt.specify_shape(graph, pt.basic.infer_static_shape(tuple(graph.shape))[1])
            if _is_usable(graph) and graph not in (term.graph for term in terms):
                exact = kind is EXACT or (kind is REARRANGING and all(term.exact for term in operands))
                terms.append(Term(graph, exact))
    return [term.graph for term in terms[first:]]


def gradient_of(rng, term, x):
    """None if PyTensor has none."""
    weighted = (term * rng.uniform(0.5, 2, term.type.shape)).sum()
    with contextlib.suppress(Exception):
        gradient = pt.specify_shape(pytensor.grad(weighted, x), x.type.shape)
        return gradient if _is_usable(gradient) else None
    return None
