"""All that a chain is told about its model."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.core.evaluator import Evaluator
from pymc_intrepid.core.options import Options
from pymc_intrepid.core.symmetry_space import Space
from pymc_intrepid.kernels.explore import SCRATCH_ROWS, Exploration
from pymc_intrepid.kernels.gibbs.conditional import (
    conditional_exploration,
    conditional_function,
    conditional_target,
)
from pymc_intrepid.kernels.latent.precision import Sparsity
from pymc_intrepid.kernels.loop import fill_explorations


class Factors(NamedTuple):
    """A function of `MODEL_SIGNATURE` that writes out the terms of the log density."""

    address: int
    data: Integers
    incidence: Any  # A sparse matrix: which coordinates each term holds.


class Latents(NamedTuple):
    """Coordinates in which, given the others, the density should be near a normal one."""

    coordinates: Integers  # In ascending order.
    quadratic: bool  # Whether it seems to be exactly normal.
    plain: bool  # Whether it seems concave, and is no mixture. Then no second peak is to be expected.


class Curvature(NamedTuple):
    """Functions of `MODEL_SIGNATURE` for the Laplace fit of some latents, each with its table of data."""

    function: tuple[int, Integers]  # It writes out their gradient, and the numbers that `sparsity` reads.
    hyperprior: tuple[int, Integers]  # The terms of the prior that hold none of them.
    width: int  # Of what the first writes.
    sparsity: Sparsity
    time: float  # Rough microseconds for one of Newton's steps.
    single: bool = False  # Whether the model reads the latents in single precision.


class Expansion(NamedTuple):
    """The same posterior in the form in which it best falls into blocks: centred, and with no label summed out."""

    problem: "Problem"
    centred: tuple[str, ...]  # The variables that it has centred.
    forth: Callable[[Matrix, Stream], Matrix]  # From the chain's positions, with an exact draw of the labels.
    back: Callable[[Matrix], Matrix]


@dataclass(frozen=True, eq=False)
class Problem(Evaluator):
    """It holds addresses, so each process makes its own. A chain's state refers to none of it."""

    exploration: Exploration
    parent_draws: Matrix  # Hints for where to start scouts.
    centre: Vector
    unit: Vector  # The parent's spread.
    _: KW_ONLY
    options: Options = field(default_factory=Options)
    # The number of the variable that each coordinate belongs to, if known.
    variables: Integers = field(default_factory=lambda: np.zeros(1, np.int64))
    names: tuple[str, ...] = ()  # Of those variables, as the user wrote them.
    hierarchical: bool = False  # Whether some variables' priors depend on others.
    integers: Integers = field(default_factory=lambda: np.zeros(0, np.int64))  # The discrete coordinates.
    ranges: Matrix = field(default_factory=lambda: np.zeros((0, 2)))  # Their least and greatest values.
    chartable: bool = True  # False if they are too many, or the whole too large, for charts of the whole.
    factors: Callable[[], Factors | None] = lambda: None  # It may have to compile them.
    # From the names of the variables to centre if they can be. None if nothing would change. It may compile.
    expansion: Callable[[tuple[str, ...]], Expansion | None] = lambda names: None
    # For a stand-in that has labels: the problem with those summed out, and the maps from there to this one.
    marginal: Callable[[], Expansion | None] = lambda: None
    latents: Callable[[], Latents | None] = lambda: None
    # From the latents' coordinates. None if their Hessian cannot be had, or is too large. It may compile.
    curvature: Callable[[Integers], Curvature | None] = lambda coordinates: None
    space: Space | None = None  # Where to look for symmetries, if at all.
    emulated: "Problem | None" = None  # A cheap stand-in for it, if one has been learnt.

    @property
    def dimension(self) -> int:
        return self.centre.size

    def given(self, free: Integers) -> "Problem":
        """The problem of some coordinates, in ascending order, with the others where `hold` last put them.

        It shares this one's count and cap, and keeps the user's settings and whatever structure lies within it.
        """
        inside = np.isin(self.integers, free)
        return Problem(
            conditional_target(self.target, free),
            conditional_exploration(self.exploration, free),
            self.parent_draws[:, free],
            self.centre[free],
            self.unit[free],
            variables=self.variables[free] if self.names else self.variables,
            options=self.options,
            names=self.names,
            hierarchical=self.hierarchical,
            integers=np.searchsorted(free, self.integers[inside]),
            ranges=self.ranges[inside],
            space=self.space and self.space.given(free),
            latents=partial(self._latents_among, free),
            curvature=partial(self._curvature_among, free),
        )

    def _latents_among(self, free: Integers) -> Latents | None:
        if not (found := self.latents()):
            return None
        whole = found.coordinates[
            ~np.isin(self.variables[found.coordinates], np.delete(self.variables, free))
        ]
        return found._replace(coordinates=np.searchsorted(free, whole)) if whole.size else None

    def _curvature_among(self, free: Integers, coordinates: Integers) -> Curvature | None:
        if not (found := self.curvature(free[coordinates])):
            return None
        function, hyperprior = (conditional_function(self.target, free, *x) for x in found[:2])
        return found._replace(function=function, hyperprior=hyperprior)

    def hold(self, position: Vector) -> None:
        """Set the coordinates that problems from `given` hold. Any call of this problem itself undoes that."""
        self.target.point[:] = position

    def without_gradient(self) -> Self:
        return replace(self, target=self.target._replace(gradient=0)) if self.target.gradient else self

    def without_latents(self) -> Self:
        return replace(self, latents=lambda: None)

    def require_repeatable_at(self, position: Vector) -> None:
        """A black box's noise that was slight beside the values far out may be large where the chain samples."""

    @property
    def has_labels(self) -> bool:
        """Whether labels are summed out, in whose states NaN can hide."""
        return False

    def lost_under_labels(self, draws: Matrix) -> tuple[float, str]:
        """From draws of the posterior, the share of it that NaN in a label's state removes, and that label's name."""
        return 0.0, ""

    def with_failures(self, points: Matrix) -> tuple[Vector, NDArray[np.bool_]]:
        """The log density of each point, and whether the model gave NaN there."""
        logps, failed = np.empty(len(points)), np.zeros(len(points), bool)
        for row, point in enumerate(points):
            seen = self.failures
            logps[row] = self(point[None])[0]
            failed[row] = self.failures > seen
        return logps, failed

    def explorations(self, origins: Matrix, rng: np.random.Generator) -> tuple[Matrix, Vector]:
        """Where an exploration move from each origin would land, and its log correction. This costs no call."""
        landings, corrections = np.zeros_like(origins), np.empty(len(origins))
        stream, work = rng.integers(2**64, size=4, dtype=np.uint64), np.empty((SCRATCH_ROWS, self.dimension))
        fill_explorations(self.target, self.exploration, origins, landings, corrections, stream, work)
        return landings, corrections
