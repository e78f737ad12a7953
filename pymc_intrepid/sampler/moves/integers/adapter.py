"""Sets how often each integer is picked, and by which moves."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.gibbs.sites import BALANCE, CHANGE, MOVED, REFRESH, SITE_MOVES, TRIED
from pymc_intrepid.sampler.adapter import Adapter, Fixed, Tuning
from pymc_intrepid.sampler.moves.integers.indicators import find_joint_flips
from pymc_intrepid.sampler.moves.integers.moves import IdleMoves, IntegerMoves
from pymc_intrepid.sampler.moves.shared import SharedAdapter

_JOINT_FLIP_SHARE = 0.02
# What balanced changes get on top of their usual share, where single ones are never accepted.
_TIED_SHARE = 2.0
_PLAIN_SHARES = {"change": 0.6, "jump": 0.1, "carry": 0.15, "transfer": 0.13, "balance": 0.05, "rename": 0.02}
_INDICATOR_SHARES = {
    "change": 0.12,
    "toggle": 0.35,
    "split": 0.04,
    "jump": 0.02,
    "swap": 0.05,
    "carry": 0.5,
    "balance": 0.005,
    "rename": 0.005,
    "refresh": 0.02,
    "step": 0.03,
}


@dataclass(eq=False)
class IntegerAdapter(Adapter):
    name = "integers"
    base = True
    moves: IntegerMoves
    shared: SharedAdapter  # Its coordinates follow the integers.

    @classmethod
    def of(
        cls,
        problem: Problem,
        sites: Integers,
        partners: Integers,
        idle: Vector,
        tied: int,
        shared: SharedAdapter,
    ) -> Self:
        """`tied` counts the sites that cannot take a step alone."""
        shares = _INDICATOR_SHARES if (partners >= 0).any() else _PLAIN_SHARES
        shares = shares | {"balance": shares["balance"] + _TIED_SHARE * tied / sites.size}
        count, none = int(np.clip(sites.size, *problem.options.site_moves)), np.zeros((0, 0), np.int64)
        followers = none.ravel(), np.zeros(0), np.zeros(0)
        weights, scales = np.ones(sites.size), problem.unit.copy()
        return cls(
            IntegerMoves(sites, partners, idle, weights, shares, 1, count, none, *followers, scales), shared
        )

    def idle_coefficients(self, problem: Problem) -> list[Adapter]:
        moves = self.moves
        rows, slots = np.nonzero(moves.partners >= 0)
        kernel = IdleMoves(
            moves.partners[rows, slots], moves.coordinates[rows], moves.idle[rows], problem.unit.copy()
        )
        return [Fixed("idle coefficients", kernel)] if rows.size else []

    def kernel(self, problem: Problem, tuning: Tuning) -> IntegerMoves:
        if self.shared.plan is None:
            return self.moves
        chart = self.shared.plan.charts[0]
        return replace(self.moves, followers=self.shared.free, centre=chart.centre, widths=chart.widths)

    def refit(self, problem: Problem, records: np.ndarray, details: dict[str, Any]) -> None:
        """Pick most often the indicators that are on or in doubt."""
        moves, tally = self.moves, details[self.moves.kind] + np.zeros((len(SITE_MOVES), 2), np.int64)
        values = records[..., moves.coordinates].reshape(-1, moves.coordinates.size)
        scales, weights = moves.scales.copy(), np.ones(moves.coordinates.size)
        scales[moves.coordinates] = np.maximum(values.std(axis=0), 0.5)
        if (switches := moves.partners[:, 0] >= 0).any():
            weights[switches] = np.sqrt((values != moves.idle).mean(axis=0))[switches]
            weights += max(weights.mean(), 1 / weights.size) / 2
        # A Gaussian that fits is always accepted. If not, the conditional density is not one, and needs further steps.
        misfit = tally[REFRESH, MOVED] < 0.8 * tally[REFRESH, TRIED]
        usual = _INDICATOR_SHARES if switches.any() else _PLAIN_SHARES
        shares = {
            move: share * (1.0 if tally[SITE_MOVES.index(move), MOVED] else 0.5)
            for move, share in usual.items()
        }
        # For each turn, since a proposal that leaves an integer's range takes time though it is never tried.
        single, balanced = (tally[move, MOVED] / moves.shares[SITE_MOVES[move]] for move in (CHANGE, BALANCE))
        if balanced >= single and not switches.any():
            shares["balance"] += _TIED_SHARE * (1 - single / max(balanced, 1e-300))
        lowest, highest = problem.ranges[np.searchsorted(problem.integers, moves.coordinates)].T
        on = (records[..., moves.coordinates] == highest) & (highest - lowest == 1)
        flips = find_joint_flips(on, moves.joint_flips)
        shares["joint flip"] = _JOINT_FLIP_SHARE * bool(len(flips))
        iterations = min(moves.iterations + int(misfit), 3)
        self.moves = replace(
            moves, joint_flips=flips, weights=weights, shares=shares, iterations=iterations, scales=scales
        )
