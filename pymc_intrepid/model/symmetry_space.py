"""Which of a model's variables a symmetry could move, and where their elements lie."""

import math
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from pymc_intrepid.base.arrays import Integers, Matrix
from pymc_intrepid.core.options import Options
from pymc_intrepid.core.symmetry_space import Space, Variable
from pymc_intrepid.model.density_graph import DensityGraph
from pymc_intrepid.model.graph.discrete import is_discrete
from pymc_intrepid.model.graph.interpreter import is_named_tensor
from pymc_intrepid.model.graph.terms import links
from pymc_intrepid.symmetry.correlations import CholeskyFactor, UnpackedSpace

# Transforms that treat each element alike. Under the first few, negating a sampled value reflects the user's.
_BOUNDED = ("interval", "logodds")
_SIGNED = ("", *_BOUNDED, "circular")
_ELEMENTWISE = (*_SIGNED, "log", "log_exp_m1")
# Transforms of a covariance's Cholesky factor, and of a correlation matrix's without its diagonal.
_PACKED_BY_ROWS, _PACKED_IN_A_SPIRAL = ("cholesky-cov-packed", "cholesky-cov"), "cholesky_corr"
_PAIR = sparse.csr_array([[1.0], [-1.0]]), sparse.csr_array([[1.0, 0.0]])
# The extension of a zero sum is a dense matrix.
_LARGEST_ZERO_SUM = 256
# Up to this size a dense product is the quicker.
_LARGEST_DENSE = 200


def symmetry_space(density: DensityGraph, most_integers: int) -> Space:
    """The space in which every symmetry is a linear map that keeps volumes."""
    whole = unpacked_space(density, most_integers)
    return Space(whole.variables, whole.periods, whole.precision, whole.extension, whole.restriction)


def unpacked_space(density: DensityGraph, most_integers: int = Options.charted_integers) -> UnpackedSpace:
    """That space, with its Cholesky factors. It follows from shapes and the names of transforms alone."""
    model, layout = density.model, density.layout
    variables, ups, downs, periods = [], [], [], list[float]()
    factors, names, kinds = list[CholeskyFactor](), list[str](), list[str]()
    for value, shape, part in zip(density.vars, layout.shapes, layout.slices, strict=True):
        rv = model.values_to_rvs[value]
        transform = model.rvs_to_transforms[rv]
        name = "+".join(getattr(link, "name", "?") for link in links(transform) if link is not None)
        size, paired = part.stop - part.start, shape == () and name in _BOUNDED
        maps = [_PAIR] if paired else None if is_named_tensor(rv) else _axis_maps(name, transform, shape)
        ups.append(reduce(sparse.kron, [up for up, _ in maps]) if maps else size)
        downs.append(reduce(sparse.kron, [down for _, down in maps]) if maps else size)
        shape = tuple(up.shape[0] for up, _ in maps) if maps else shape
        indices = len(periods) + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        periods += [density.periods[part].max(initial=0.0)] * indices.size
        coordinates = np.arange(part.start, part.stop)
        own = _cholesky_factors(name, coordinates.reshape(shape)) if size and not maps else []
        factors, names = factors + own, names + [rv.name] * indices.size
        kinds += ["log" if x else "correlation" for factor in own for x in factor.rows == factor.columns]
        kinds += ["integer" if is_discrete(value) else name] * (len(names) - len(kinds))
        # More integers are sampled part by part, with moves of their own that exchange them.
        if size and (size <= most_integers if is_discrete(value) else maps or name in _ELEMENTWISE):
            dims = model.named_vars_to_dims.get(rv.name) or [None] * len(shape)
            name = "integer" if is_discrete(value) else name
            kind, signed = f"{name}{getattr(transform, 'zerosum_axes', '')}", name in (*_SIGNED, "zerosum")
            variables.append(
                Variable(rv.name, np.asarray(indices), tuple(dims), kind, signed, bool(maps), paired)
            )
    precision = 1e-8 if all(dtype != np.float32 for dtype in layout.dtypes) else 1e-5
    up, down = (None, None) if len(periods) == layout.size else (_joined(ups), _joined(downs))
    return UnpackedSpace(
        variables, np.array(periods), precision, up, down, factors, tuple(names), tuple(kinds)
    )


def _cholesky_factors(name: str, coordinates: Integers) -> list[CholeskyFactor]:
    """The Cholesky factors that a transform packs along the last axis, if any."""
    if name not in (*_PACKED_BY_ROWS, _PACKED_IN_A_SPIRAL):
        return []
    count = coordinates.shape[-1]
    side = math.isqrt(2 * count)
    rows, columns = np.tril_indices(side)
    if name == _PACKED_IN_A_SPIRAL:
        spiral = np.r_[np.arange(side, count), np.arange(count)[::-1]].reshape(side, side)
        order = np.argsort(spiral[rows, columns])
        rows, columns = rows[order] + 1, columns[order]
    return [CholeskyFactor(own, rows, columns) for own in coordinates.reshape(-1, count)]


def _joined(blocks: list[Any]) -> Any:
    """The block-diagonal matrix of these blocks. A number stands for an identity of that size."""
    joined = sparse.block_diag([sparse.identity(x) if isinstance(x, int) else x for x in blocks], "csr")
    return joined.toarray() if max(joined.shape) <= _LARGEST_DENSE else sparse.csr_array(joined)


def _axis_maps(name: str, transform: Any, shape: tuple[int, ...]) -> list[tuple[Any, Any]] | None:
    """For each axis, the matrix that puts back an element and the one that takes it out again."""
    if name not in ("simplex", "zerosum") or 0 in shape:
        return None
    maps: list[tuple[Any, Any]] = [(sparse.identity(length),) * 2 for length in shape]
    if name == "simplex":
        # Its sampled values are the centred logarithms of all its elements but the last.
        maps[-1] = (
            sparse.vstack([maps[-1][0], -np.ones((1, shape[-1]))]),
            sparse.eye(shape[-1], shape[-1] + 1),
        )
        return maps
    if np.prod([shape[axis] for axis in transform.zerosum_axes]) > _LARGEST_ZERO_SUM:
        return None
    for axis in transform.zerosum_axes:
        maps[axis] = (isometry := _zero_sum_isometry(shape[axis] + 1)), isometry.T
    return maps


def _zero_sum_isometry(length: int) -> Matrix:
    """The Householder reflection that PyMC's transform uses."""
    root = np.sqrt(length)
    return np.vstack([np.eye(length - 1) - 1 / (root + length), np.full(length - 1, -1 / root)])
