"""A walker: a position, what is known about it, and the work space that moves need."""

import math
from typing import NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.kernels.atlas import Atlas, log_mixture
from pymc_intrepid.kernels.jit import inlined, kernel
from pymc_intrepid.kernels.streams import accept, choose
from pymc_intrepid.kernels.vectors import copy

# The slots of `Walker.values`. The mixture's value and shares are computed on demand: NaN means "not yet".
LOGP, LOG_MIXTURE, CANDIDATE_LOGP, CANDIDATE_LOG_MIXTURE = range(4)
# The rows of `Walker.shares`.
HERE, THERE = range(2)
# The rows of `Walker.work`. A move may use those from SPARE on as it likes.
CANDIDATE, STANDARD, SPARE = range(3)
# A trajectory takes the most spare rows. It doubles at most this many times.
MOST_DOUBLINGS = 10
_SPARE_ROWS = 23 + 4 * MOST_DOUBLINGS


class Walker(NamedTuple):
    position: Vector
    stream: Stream
    values: Vector
    shares: Matrix
    work: Matrix
    phases: Integers  # See `strata.py`.


def new_walker(
    position: Vector, logp: float, stream: Stream, charts: int, phases: Integers | None = None
) -> Walker:
    """The position, the stream and the phases are changed in place. With no phases there is one stratum."""
    work = np.zeros((SPARE + _SPARE_ROWS, position.size))
    values = np.array([logp, np.nan, np.nan, np.nan])
    phases = np.zeros((1, 2), np.int64) if phases is None else phases
    return Walker(position, stream, values, np.ones((2, charts)), work, phases)


@inlined
def mixture_here(atlas: Atlas, walker: Walker) -> float:
    if math.isnan(walker.values[LOG_MIXTURE]):
        walker.values[LOG_MIXTURE] = log_mixture(
            atlas, walker.position, walker.shares[HERE], walker.work[SPARE], walker.work[SPARE + 1]
        )
    return walker.values[LOG_MIXTURE]


@inlined
def mixture_there(atlas: Atlas, walker: Walker) -> float:
    walker.values[CANDIDATE_LOG_MIXTURE] = log_mixture(
        atlas, walker.work[CANDIDATE], walker.shares[THERE], walker.work[SPARE], walker.work[SPARE + 1]
    )
    return walker.values[CANDIDATE_LOG_MIXTURE]


@kernel
def pick_chart(atlas: Atlas, walker: Walker) -> int:
    """A chart, in proportion to its share of the mixture at the position."""
    if atlas.weights.size == 1:
        return 0
    mixture_here(atlas, walker)
    return choose(walker.stream, walker.shares[HERE])


@kernel
def log_share_ratio(atlas: Atlas, walker: Walker, source: int, destination: int) -> float:
    """The correction for `pick_chart`: the way back starts by picking `destination` at the candidate."""
    if atlas.weights.size == 1:
        return 0.0
    mixture_there(atlas, walker)
    return math.log(walker.shares[THERE, destination] / walker.shares[HERE, source])


@kernel
def settle(walker: Walker, logp: float, log_ratio: float) -> bool:
    """Accept or reject the candidate, whose log density is `logp`."""
    # A correction that overflows has a reverse that is always rejected, so this move must be too.
    overflowed = log_ratio == math.inf and walker.values[LOGP] > -math.inf
    accepted = logp > -math.inf and not overflowed and accept(walker.stream, log_ratio)
    if accepted:
        copy(walker.work[CANDIDATE], walker.position)
        walker.values[LOGP] = logp
        walker.values[LOG_MIXTURE] = walker.values[CANDIDATE_LOG_MIXTURE]
        if not math.isnan(walker.values[LOG_MIXTURE]):
            copy(walker.shares[THERE], walker.shares[HERE])
    walker.values[CANDIDATE_LOGP] = logp
    walker.values[CANDIDATE_LOG_MIXTURE] = math.nan
    return accepted
