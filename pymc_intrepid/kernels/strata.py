"""Which states are recorded: one in `transitions`, counted within each stratum by itself.

A stratum is where one chart has the largest share. Every state has the same chance to be recorded, so draws are
exact. But each stratum gets its share of all the states, not just of a few, so weights are far more precise.

Counting alone would record equal modes in strict turn, and a user who kept every other draw would see only one.
So each stratum's records lag behind its count, by an amount that wanders evenly over three gaps.
"""

import numpy as np

from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.kernels.atlas import Atlas
from pymc_intrepid.kernels.jit import inlined
from pymc_intrepid.kernels.streams import integer
from pymc_intrepid.kernels.walker import HERE, Walker, mixture_here

# The columns of `Walker.phases`, which has a row for each stratum. A record is due when COUNT is `transitions`.
COUNT, LAG = range(2)
# In gaps: the range of the lag, and its largest change from one record to the next.
_LAG_RANGE, _LAG_STEP = 3, 0.95


def stationary_phases(strata: int, current: int, transitions: int, rng: np.random.Generator) -> Integers:
    """The phases just after a state of the `current` stratum was recorded, in a chain that has run for ever."""
    if strata == 1:
        return np.zeros((1, 2), np.int64)
    phases, reach = np.empty((strata, 2), np.int64), int(_LAG_STEP * transitions)
    pending = np.arange(strata)
    while pending.size:
        lags = rng.integers(_LAG_RANGE * transitions, size=pending.size)
        steps = rng.integers(-reach, reach + 1, size=pending.size)
        steps[(lags + steps < 0) | (lags + steps >= _LAG_RANGE * transitions)] = 0
        # The other strata are at a random place in a gap, which is more likely to be a long one.
        counts = rng.integers(transitions + reach, size=pending.size) * (pending != current) - steps
        phases[pending] = np.column_stack([counts, lags + steps])
        pending = pending[counts >= transitions]
    return phases


@inlined
def is_due(atlas: Atlas, walker: Walker, transitions: int) -> bool:
    """Count the position in its stratum, and say whether to record it. A lone stratum has no lag."""
    phases, stratum = walker.phases, 0
    if len(phases) > 1:
        mixture_here(atlas, walker)
        for chart in range(1, len(phases)):
            if walker.shares[HERE, chart] > walker.shares[HERE, stratum]:
                stratum = chart
    phases[stratum, COUNT] += 1
    if phases[stratum, COUNT] < transitions:
        return False
    step, reach = 0, int(_LAG_STEP * transitions)
    if len(phases) > 1:
        step = integer(walker.stream, 2 * reach + 1) - reach
        step *= 0 <= phases[stratum, LAG] + step < _LAG_RANGE * transitions
    phases[stratum, COUNT] = -step
    phases[stratum, LAG] += step
    return True
