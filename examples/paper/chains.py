"""Chains run through the package's chain layer, which records every transition without PyMC's overhead."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_intrepid import IntrepidMetropolis
from pymc_intrepid.gallery import Problem
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.sampler.chain import Chain
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.plan import Plan, Walk, walk

BURN_IN = 10_000
_BLOCK_ROWS = 4096


class Chains:
    """Runs the published chain and the default one on a problem whose variable `x` has no transform."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.target = IntrepidMetropolis.published(model=problem.model)._setup.problem(None, 0)
        self.stream = new_stream(int(rng.integers(2**63)))

    @cached_property
    def _default_setup(self):
        return IntrepidMetropolis(model=self.problem.model)._setup

    @cached_property
    def default_target(self):
        return self._default_setup.problem(None, 0)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        return log_densities(self.target.target, positions)

    def random_starts(self, count: int) -> np.ndarray:
        """Points of nonzero density, from a normal with the prior's centre and twice its spread."""
        centre, spread = self.target.centre, 2 * self.target.unit
        starts = np.empty((0, centre.size))
        while len(starts) < count:
            points = self.rng.normal(centre, spread, (count, centre.size))
            starts = np.vstack([starts, points[self.log_density(points) > -np.inf]])
        return starts[:count]

    def published_plan(self, beta: float, scale: float = 1.0) -> Plan:
        return ChartMoves.published(self.target.centre, np.full(self.target.dimension, scale), beta, 1).plan

    def published(self, plan: Plan, start: np.ndarray, rows: int, stride: int = 1) -> Walk:
        logp = self.log_density(start[None])[0]
        return walk(self.target, plan, start, logp, self.stream, rows, transitions=stride)

    def tuned(self, start: np.ndarray, calls: int) -> Chain:
        """A default chain after its search, which is fitted to a budget of `calls`."""
        chain = self._default_setup.new_chain({"x": start}, int(self.rng.integers(2**63)), calls)
        while chain.searching:
            chain.tune(self.default_target)
        return chain

    def after_tuning(self, chain: Chain, rows: int, stride: int) -> Walk:
        """A fresh continuation of a tuned chain, which stays where it is."""
        state = chain.plan, chain.position, chain.logp, self.stream
        return walk(self.default_target, *state, rows, transitions=stride)

    def default(self, start: np.ndarray, burn_in_calls: int, calls: int) -> np.ndarray:
        """The positions that `calls` buy, after tuning and a burn-in that together cost `burn_in_calls`."""
        chain = self.tuned(start, burn_in_calls)
        for _ in self._spend(chain, burn_in_calls - chain.calls):
            pass
        return np.concatenate(list(self._spend(chain, calls - max(chain.calls - burn_in_calls, 0))))

    def _spend(self, chain: Chain, calls: int) -> Iterator[np.ndarray]:
        # Jumps cost one call in any dimension, so in many there would be too many positions to keep.
        stride = 1 + chain.position.size // 10
        rows = _BLOCK_ROWS
        with self.default_target.limited_to(calls):
            while rows == _BLOCK_ROWS:
                positions = (path := self.after_tuning(chain, _BLOCK_ROWS, stride)).positions
                if rows := len(positions):
                    chain.position, chain.logp = positions[-1].copy(), path.logps[-1]
                yield positions
