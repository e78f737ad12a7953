"""The forward algorithm of a Markov chain, as an Op with a gradient."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op


def forward_pass(table: Any) -> Any:
    """The forward algorithm in plain loops, for Numba to compile."""
    states, _, length = table.shape
    sums = np.empty((states, length))
    sums[:, 0] = table[0, :, 0]
    for time in range(1, length):
        for state in range(states):
            paths = sums[:, time - 1] + table[:, state, time]
            sums[state, time] = paths.max() + np.log(np.exp(paths - paths.max()).sum())
    return sums


def forward_sums(tables: Any) -> Any:
    """The same in NumPy, for tables along any leading axes."""
    sums = tables[..., 0, :, :].copy()
    for time in range(1, sums.shape[-1]):
        sums[..., time] = np.logaddexp.reduce(sums[..., None, time - 1] + tables[..., time], axis=-2)
    return sums


class Forward(Op):
    """From finite log weights `table[a, b, t]` of state b at t after a, the log weight of all paths up to b at t.

    Its gradient is right only for a cost that reads nothing but the last step.
    """

    __props__ = ()

    def make_node(self, table: Any) -> Any:
        return Apply(self, [table], [pt.tensor(dtype="float64", shape=table.type.shape[1:])])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = forward_sums(inputs[0])

    def infer_shape(self, *arguments: Any) -> Any:
        return [arguments[-1][0][1:]]

    def pullback(self, inputs: Any, outputs: Any, slopes: Any) -> Any:
        (table,), (sums,), states = inputs, outputs, inputs[0].shape[0]
        ends = pt.maximum(pt.log(slopes[0][:, -1]), -1e30) - sums[:, -1]
        # The same pass, backwards in time, gives the weight of all that follows each state.
        start = pt.broadcast_to(ends[None, :, None], (states, states, 1))
        onward = self(pt.concatenate([start, table[:, :, :0:-1].transpose(1, 0, 2)], axis=2))[:, ::-1]
        first = pt.switch(pt.eq(pt.arange(states), 0), 0.0, -np.inf)[:, None]
        before = pt.concatenate([first, sums[:, :-1]], axis=1)
        return [pt.exp(before[:, None] + table + onward[None])]

    L_op = pullback  # Its name in PyTensor 2.
