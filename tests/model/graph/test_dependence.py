"""The dependence that is read off a graph, against what nudging each input shows."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_intrepid.model.graph.dependence import EntangledError, dependence
from pymc_intrepid.model.graph.interpreter import evaluate_rows

TABLE = np.random.default_rng(0).normal(size=(9, 9))


def index(x):
    return pt.cast(4 * pt.abs(x), "int64") % 9


def mapped(x):
    return pytensor.scan(
        lambda a, b, c: a * b.sum() + c, [x[:, 0], x[:, 1:2]], non_sequences=[x[0, 2]], return_updates=False
    )


EXACT = {
    "elementwise": lambda x: pt.exp(x) * x[0] + x[:, :1],
    "sums": lambda x: x.sum(axis=0) + x.T[:, 1:].prod(axis=1),
    "slices": lambda x: x[1:] - x[:-1, ::-1],
    "gather": lambda x: x[[0, 0, 3], [1, 2, 2]],
    "join": lambda x: pt.concatenate([pt.zeros((1, 3)), x, x[:1] ** 2]).ravel(),
    "stack": lambda x: pt.stack([x[0, 0], 1.0, x[2, 1]]),
    "set": lambda x: x[1].set(x[3]),
    "increment": lambda x: x[[0, 2]].inc(x[2:]),
    "repeated_increment": lambda x: pt.zeros((2, 3))[[0, 0, 1, 1]].inc(x),
    "product": lambda x: x @ TABLE[:3],
    "softmax": lambda x: pt.special.softmax(x, axis=1),
    "lookup": lambda x: pt.as_tensor(TABLE)[index(x[:, 0])],
    "lookup_by_column": lambda x: pt.as_tensor(TABLE)[:2, index(x)],
    "lookup_of_pairs": lambda x: pt.as_tensor(TABLE)[index(x[1:]), index(x[:-1])],
    "shape_alone": lambda x: x[0] * x.shape[0],
    "loop": mapped,
}
SAFE = {
    "sort": lambda x: pt.sort(x, axis=0),
    "running_sum": lambda x: x.cumsum(axis=0),
    "mask": lambda x: x[0] * x[x > 0].size,
    "moving_slice": lambda x: x[: index(x[0, 0])].sum()[None],
    "empty_slice": lambda x: x[: pt.cast(x[0, 0] > 2.5, "int64")].sum()[None],
    "recursion": lambda x: pytensor.scan(pt.mul, [x], [x[0]], return_updates=False),
}


@pytest.mark.parametrize("name", [*EXACT, *SAFE])
def test_no_dependence_is_missed_and_plain_ones_are_exact(name):
    x, rng = pt.tensor(shape=(4, 3)), np.random.default_rng(1)
    graph, seen = (EXACT | SAFE)[name](x), False
    for _ in range(12):
        points = rng.normal(size=12) + np.eye(13, 12) * rng.normal(size=12) * 3
        values = evaluate_rows([graph], {x: points.reshape(13, 4, 3)})[0].reshape(13, -1)
        seen |= (values[:-1] != values[-1]).T
    try:
        found = dependence([graph], [x], {x: points[0].reshape(4, 3)})[0].toarray()
    except EntangledError:
        found = np.ones_like(seen)
    assert (found == seen).all() if name in EXACT else (found >= seen).all()
