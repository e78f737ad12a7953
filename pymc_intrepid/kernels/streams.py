"""Random numbers from a state of four integers.

Handing a NumPy Generator to a kernel costs about as much as a whole draw. So kernels step NumPy's SFC64
generator themselves, on a plain array that NumPy seeds and that a checkpoint can hold.
"""

import math

import numpy as np

from pymc_intrepid.base.arrays import Stream, Vector
from pymc_intrepid.kernels.jit import inlined, kernel


def new_stream(seed: int, *key: int) -> Stream:
    """The stream that belongs to a key such as (round, scout), whichever process asks for it."""
    state = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)).state
    return np.array(state["state"]["state"], dtype=np.uint64)


@inlined
def next_bits(stream: Stream) -> np.uint64:
    first, second, third, counter = stream[0], stream[1], stream[2], stream[3]
    bits = first + second + counter
    stream[0] = second ^ (second >> np.uint64(11))
    stream[1] = third + (third << np.uint64(3))
    stream[2] = ((third << np.uint64(24)) | (third >> np.uint64(40))) + bits
    stream[3] = counter + np.uint64(1)
    return bits


@inlined
def uniform(stream: Stream) -> float:
    """Uniform on the open interval (0, 1), so that its log is finite."""
    return (float(np.int64(next_bits(stream) >> np.uint64(12))) + 0.5) * 2.0**-52


@inlined
def integer(stream: Stream, count: int) -> int:
    return int(uniform(stream) * count)


def _ziggurat_edges(tail_start: float, layers: int) -> Vector:
    """Right edges of equal-area layers under the normal curve (Marsaglia and Tsang, 2000)."""
    height = math.exp(-0.5 * tail_start**2)
    area = tail_start * height + math.sqrt(math.pi / 2) * math.erfc(tail_start / math.sqrt(2))
    edges = [area / height, tail_start]
    while len(edges) < layers:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_TAIL_START = 3.6541528853610088
_EDGES = _ziggurat_edges(_TAIL_START, 256)
_HEIGHTS = np.exp(-0.5 * _EDGES**2)


@kernel
def normal(stream: Stream) -> float:
    while True:
        bits = next_bits(stream)
        layer = np.int64(bits & np.uint64(255))
        value = float(np.int64(bits) >> 11) * 2.0**-52 * _EDGES[layer]
        if abs(value) < _EDGES[layer + 1]:
            return value
        if layer == 0:
            while True:
                excess = -math.log(uniform(stream)) / _TAIL_START
                if -2.0 * math.log(uniform(stream)) > excess * excess:
                    return math.copysign(_TAIL_START + excess, value)
        height = _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-0.5 * value * value):
            return value


@kernel
def gamma(stream: Stream, shape: float) -> float:
    """A gamma variate with unit scale, for a shape of at least 1 (Marsaglia and Tsang, 2000)."""
    centre = shape - 1.0 / 3.0
    while True:
        value = normal(stream)
        root = 1.0 + value / math.sqrt(9.0 * centre)
        cube = root * root * root
        if root > 0.0 and accept(stream, 0.5 * value * value + centre * (1.0 - cube + math.log(cube))):
            return centre * cube


@inlined
def accept(stream: Stream, log_ratio: float) -> bool:
    """Metropolis's test. NaN is rejected: in far tails a sound model can overflow."""
    return log_ratio >= 0.0 or (log_ratio > -40.0 and uniform(stream) < math.exp(log_ratio))


@inlined
def choose(stream: Stream, shares: Vector) -> int:
    """An index, with probabilities that sum to one."""
    remaining = uniform(stream)
    chosen = 0
    for index in range(shares.size):
        if shares[index] > 0.0:
            chosen = index
            remaining -= shares[index]
            if remaining < 0.0:
                break
    return chosen
