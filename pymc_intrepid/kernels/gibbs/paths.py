"""Exact draws of states that are independent, or that form a Markov chain."""

import math
from typing import Any

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.kernels.jit import entry_point, inlined, kernel
from pymc_intrepid.kernels.streams import uniform
from pymc_intrepid.kernels.target import call_address


@inlined
def log_sum(values: Vector) -> float:
    largest, total = -math.inf, 0.0
    for value in values:
        largest = max(largest, value)
    if largest == -math.inf:
        return largest
    for value in values:
        total += math.exp(value - largest)
    return largest + math.log(total)


@inlined
def pick(stream: Stream, weights: Vector) -> int:
    """An index, with probabilities in proportion to the exponentials of `weights`, which are overwritten."""
    largest, total, chosen = -math.inf, 0.0, 0
    for weight in weights:
        largest = max(largest, weight)
    for index in range(weights.size):
        weights[index] = math.exp(weights[index] - largest)
        total += weights[index]
    remaining = total * uniform(stream)
    for index in range(weights.size):
        if weights[index] > 0.0 and remaining >= 0.0:
            chosen = index
            remaining -= weights[index]
    return chosen


@kernel
def draw_path(table: Any, path: Integers, forward: Matrix, work: Vector, stream: Stream) -> None:
    """Forward filtering and backward sampling. `table[a, b, t]` is the log weight of state b at t after a.

    A table of one row holds independent states.
    """
    states, length = table.shape[1], path.size
    if table.shape[0] == 1:
        for time in range(length):
            for state in range(states):
                work[state] = table[0, state, time]
            path[time] = pick(stream, work)
        return
    for state in range(states):
        forward[0, state] = table[0, state, 0]
    for time in range(1, length):
        for state in range(states):
            for before in range(states):
                work[before] = forward[time - 1, before] + table[before, state, time]
            forward[time, state] = log_sum(work)
    for time in range(length - 1, -1, -1):
        for state in range(states):
            onward = table[state, path[time + 1], time + 1] if time + 1 < length else 0.0
            work[state] = forward[time, state] + onward
        path[time] = pick(stream, work)


@entry_point
def draw_labels(
    address: int,
    data: Integers,
    position: Vector,
    table: Any,
    path: Integers,
    forward: Matrix,
    work: Vector,
    stream: Stream,
) -> None:
    """The function at `address` fills the table."""
    call_address(address, position, data, table)
    draw_path(table, path, forward, work, stream)
