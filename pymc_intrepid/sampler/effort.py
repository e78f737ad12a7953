"""How many calls the warm-up's options come to for one model.

Amounts follow from an estimate of a call's cost, never from a clock, so a seed gives the same draws on any
machine. A budget of calls only makes calls costly, and caps their number.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intrepid.core.options import ByCost, Options


@dataclass(frozen=True)
class Effort:
    """What one warm-up may spend."""

    options: Options
    call_time: float  # In microseconds.
    climb_calls: int  # Of a typical scout.
    scouts: int  # In the first round.
    chosen_scouts: bool  # Whether the user set that number, which then holds for every round.
    start_calls: int  # To find a point of nonzero density.
    search_calls: int
    tuning_calls: int  # The search included.

    @property
    def costliness(self) -> float:
        """From 0 for calls that are nearly free to 1 for those that are all that matters."""
        free, costly = self.options.call_times
        return float(np.clip(math.log(self.call_time / free) / math.log(costly / free), 0, 1))

    @property
    def block_scouts(self) -> int:
        return self.scouts if self.chosen_scouts else self.options.block_scouts

    @property
    def replicas(self) -> int:
        """They are the only search that integers get, so a user's scouts add to them."""
        return max(self.options.replicas, self.chosen_scouts * self.scouts // self.options.scouts_per_replica)

    def by_cost(self, values: ByCost) -> float:
        return float(values[0] * (values[1] / values[0]) ** self.costliness)

    def calls(self, microseconds: float) -> int:
        return int(microseconds / self.call_time)

    def gradient_time(self, dimension: int) -> float:
        """Of one step of a trajectory."""
        return self.options.gradient_cost * self.call_time + self.options.leapfrog_time * dimension

    def batched_calls(self, microseconds: float) -> int:
        """Points in a batch are spared most of a move's overhead."""
        return int(microseconds / (self.call_time - 0.8 * self.options.kernel_time))


# The time of a call that is known to be slow, or is counted against a budget.
COSTLY_CALL_TIME = 1e5


def choose_effort(
    options: Options,
    dimension: int,
    call_cost: float,
    *,
    gradient: bool = False,
    budget: int | None = None,
    scouts: int | None = None,
) -> Effort:
    """`call_cost` is in microseconds, and `budget` is the calls for tuning and sampling together."""
    climb = 150 + min(8 * dimension, 256) if gradient else 25 * (dimension + 1)
    if budget is not None:
        start, search, tuning = (int(share * budget) for share in options.budget_shares)
        usual = np.clip(options.scouts_budget_share * budget / climb, *options.scouts)
        return Effort(
            options, COSTLY_CALL_TIME, climb, scouts or int(usual), bool(scouts), start, search, tuning
        )
    time = call_cost + options.kernel_time
    usual = np.clip(
        max(options.scouts_time / time / options.gradient_cost**gradient, options.scouts_calls) / climb,
        *options.scouts,
    )
    # However slow a call is, the search gets enough for some hundred scouts, and for all that a user asks for.
    search = int(max(options.search_time / time, 12_000 + (50 + 8 * (scouts or 0)) * climb))
    tuning = search + int(max((options.tuning_time - options.search_time) / time, 8_000 + 100 * climb))
    start = int(np.clip(options.search_time / time, 2e5, 2e7))
    return Effort(options, time, climb, scouts or int(usual), bool(scouts), start, search, tuning)
