"""Importance samples of failures in normal space, and pools of them.

A pool follows the balance heuristic (Veach and Guibas, 1995): a failure is weighed against the draws that all the
samples together expect there. So no weight is larger than any one of the samples would have given it, and the pool is
nowhere much worse than the best of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_intrepid.approximation.importance import Weights, log_mean_exp, truncated
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.kernels.atlas import mixture_at, mixture_draws
from pymc_intrepid.reliability.inputs import Inputs
from pymc_intrepid.reliability.normal_space import log_normal
from pymc_intrepid.reliability.system import System
from pymc_intrepid.sampler.plan import stream_from

# A draw with a smaller weight than this, relative to the probability, is not worth a call.
_LOG_NEGLIGIBLE = np.log(1e-12)
_BATCH_NUMBERS = 2**16


class Distribution(Protocol):
    """A distribution in normal space has a normalised density."""

    def log_density(self, points: Matrix) -> Vector: ...


class Proposal(Distribution, Protocol):
    """A proposal is a distribution that gives its draws in batches of the given sizes."""

    def draws(self, counts: list[int], rng: np.random.Generator) -> Iterator[Matrix]: ...


@dataclass(frozen=True, eq=False)
class Failures:
    """These are the failing points of a sample of `size`, with their log densities and the logs of their weights."""

    points: Matrix
    margins: Vector
    log_densities: Vector
    log_weights: Vector
    size: int
    families: Integers  # Points of different families are independent.
    # Of an importance sample's other points, for the curve of exceedance.
    safe_margins: Vector = field(default_factory=lambda: np.empty(0))
    safe_log_weights: Vector = field(default_factory=lambda: np.empty(0))

    @classmethod
    def among(cls, points: Matrix, margins: Vector, log_densities: Vector, log_weights: Vector) -> "Failures":
        """Pick out the failures of a whole sample of independent draws."""
        failed, safe = margins <= 0, (margins > 0) & (margins < np.inf)
        columns = points[failed], margins[failed], log_densities[failed], log_weights[failed]
        return cls(*columns, len(points), np.arange(failed.sum()), margins[safe], log_weights[safe])

    @classmethod
    def joined(cls, parts: list["Failures"]) -> "Failures":
        """Put samples of independent draws end to end."""
        names = "points", "margins", "log_densities", "log_weights", "safe_margins", "safe_log_weights"
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(size=sum(part.size for part in parts), families=np.arange(sum(map(len, parts))), **columns)

    def __len__(self) -> int:
        return len(self.margins)

    def __getitem__(self, rows: Any) -> "Failures":
        """Some of the failures, each still standing for the probability that it did."""
        names = "points", "margins", "log_densities", "log_weights", "families"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def masses(self) -> Vector:
        """Each one's share of the probability."""
        return Weights(self.log_weights).normalised

    @property
    def log_masses(self) -> Vector:
        """The log of the probability that each one stands for."""
        return self.log_weights - np.log(max(self.size, 1))

    @cached_property
    def log_probability(self) -> float:
        return float(log_mean_exp(self.log_weights) + np.log(len(self) / self.size)) if len(self) else -np.inf

    @property
    def probability(self) -> float:
        return min(float(np.exp(self.log_probability)), 1.0)

    @property
    def effective_count(self) -> float:
        # Its last digit reaches the positions of later calls, and a log of format 1 knows those by every bit.
        return float(1 / np.square(self.masses).sum()) if len(self) else 0.0

    @property
    def relative_variance(self) -> float:
        """The relative variance of a single draw's weight, which is zero for a draw that does not fail."""
        return max(self.size / self.effective_count - 1, 0.0) if len(self) else np.inf

    def beyond(self, proposal: Distribution, log_weight: float) -> "Failures":
        """Pick those that would have a larger weight than this, had the proposal drawn them.

        An importance sample cannot show the weights that it never met, but failures that were found otherwise can.
        """
        return self[self.log_densities - proposal.log_density(self.points) > log_weight]

    def tamed(self) -> "Failures":
        """A copy for fitting, with the few heaviest weights clipped if otherwise they alone would shape the fit."""
        if self.effective_count > 4 * self.points.shape[1]:
            return self
        return replace(self, log_weights=truncated(self.log_weights))


def batches(size: int, dimension: int) -> list[int]:
    batch = max(_BATCH_NUMBERS // dimension, 256)
    return [min(remaining, batch) for remaining in range(size, 0, -batch)]


def sample_failures(
    system: System, proposal: Proposal, size: int, log_probability: float, rng: np.random.Generator
) -> Failures:
    """Draw an importance sample. `log_probability` is a rough figure, which says what draws are not worth a call."""
    parts = []
    for points in proposal.draws(batches(size, system.inputs.dimension), rng):
        log_proposal = proposal.log_density(points)
        logs, margins = system.at(points, log_proposal + log_probability + _LOG_NEGLIGIBLE)
        parts.append(Failures.among(points, margins, logs, logs - log_proposal))
    return Failures.joined(parts)


@dataclass(frozen=True)
class Plain:
    """This is the inputs' own distribution. For dependent ones the chain's charts stand in, which follow its modes."""

    inputs: Inputs

    def _positions(self, count: int, rng: np.random.Generator) -> Matrix:
        if self.inputs.independent:
            return self.inputs.space.positions(rng.standard_normal((count, self.inputs.dimension)))[0]
        return mixture_draws(self.inputs.atlas, count, stream_from(rng))[0]

    def log_density(self, points: Matrix) -> Vector:
        if self.inputs.independent:
            return log_normal(points)
        positions, log_determinants = self.inputs.space.positions(points)
        return mixture_at(self.inputs.atlas, positions)[0] + log_determinants

    def sample(self, system: System, size: int, enough: float, rng: np.random.Generator) -> "Sample":
        """Draw a sample, and end early once `enough` have failed. Only the failures are weighed, to save time."""
        drawn, parts = 0, []
        for count in batches(size, self.inputs.dimension):
            margins = system.margins(positions := self._positions(count, rng))
            parts.append((positions[margins <= 0], margins[margins <= 0]))
            drawn, enough = drawn + count, enough - len(parts[-1][1])
            if enough <= 0:
                break
        positions, margins = map(np.concatenate, zip(*parts, strict=True))
        logs = self.inputs.at(points := self.inputs.points_of(positions))[1]
        failures = Failures.among(points, margins, logs, logs - self.log_density(points))
        return Sample(self, replace(failures, size=drawn)[logs > -np.inf])


class Sample(NamedTuple):
    """A sample is a proposal and the failures among its draws.

    A proposal that was fitted to one failure of another sample has that as its `origin`, and does not lighten it.
    The failure then stands for those of its kind that no draw met, as in Good and Turing's estimate.
    """

    proposal: Distribution
    failures: Failures
    origin: Vector | None = None

    def log_rates(self, points: Matrix) -> Vector:
        """The log of the draws that it expects in a unit of volume."""
        logs = np.log(self.failures.size) + self.proposal.log_density(points)
        return logs if self.origin is None else np.where((points == self.origin).all(axis=1), -np.inf, logs)


@dataclass(frozen=True, eq=False)
class Pool:
    """A pool of samples is one sample from the mixture of their proposals."""

    samples: list[Sample]

    def __add__(self, samples: list[Sample]) -> "Pool":
        return Pool(self.samples + samples)

    @property
    def size(self) -> int:
        return sum(sample.failures.size for sample in self.samples)

    def log_density(self, points: Matrix) -> Vector:
        return np.logaddexp.reduce([sample.log_rates(points) for sample in self.samples]) - np.log(self.size)

    @cached_property
    def failures(self) -> Failures:
        found = Failures.joined([sample.failures for sample in self.samples])
        return replace(found, log_weights=found.log_densities - self.log_density(found.points))

    @property
    def relative_variance(self) -> float:
        """The estimate's relative variance. Each sample has a fixed size, so only the spread within each counts."""
        masses, parts = self.failures.masses, [sample.failures for sample in self.samples]
        totals = np.bincount(np.repeat(np.arange(len(parts)), list(map(len, parts))), masses, len(parts))
        return max(float(masses @ masses - (totals**2 / [x.size for x in parts]).sum()), 0.0)
