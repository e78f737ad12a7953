"""Samples from several proposals, pooled by the balance heuristic (Veach and Guibas, 1995).

A failure is weighed against the draws that all the samples together expect there. So no weight is larger than
any one of the samples would have given it, and the pool is nowhere much worse than the best of them.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import logsumexp

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.kernels.atlas import mixture_at, mixture_draws
from pymc_intrepid.reliability.design_points import log_widened_density, widened_points
from pymc_intrepid.reliability.importance import LOG_NEGLIGIBLE, Failures
from pymc_intrepid.reliability.inputs import Inputs
from pymc_intrepid.reliability.normal_space import log_normal
from pymc_intrepid.reliability.system import System
from pymc_intrepid.sampler.plan import stream_from

_BATCH_NUMBERS = 2**16


class Proposal(Protocol):
    """A distribution in normal space."""

    def draws(self, count: int, rng: np.random.Generator) -> Matrix: ...

    def log_density(self, points: Matrix) -> Vector: ...


@dataclass(frozen=True)
class Widened:
    """The inputs, spread up to `widest` times as far."""

    dimension: int
    widest: float

    def draws(self, count: int, rng: np.random.Generator) -> Matrix:
        return widened_points(count, self.dimension, self.widest, rng)

    def log_density(self, points: Matrix) -> Vector:
        return log_widened_density(points, self.widest)


@dataclass(frozen=True)
class Plain:
    """The inputs themselves. For dependent ones the chain's charts stand in, since they follow modes and funnels."""

    inputs: Inputs

    def positions(self, count: int, rng: np.random.Generator) -> Matrix:
        if self.inputs.independent:
            return self.inputs.space.positions(rng.standard_normal((count, self.inputs.dimension)))[0]
        return mixture_draws(self.inputs.atlas, count, stream_from(rng))[0]

    def log_density(self, points: Matrix) -> Vector:
        if self.inputs.independent:
            return log_normal(points)
        positions, log_determinants = self.inputs.space.positions(points)
        return mixture_at(self.inputs.atlas, positions)[0] + log_determinants


@dataclass(frozen=True, eq=False)
class Sample:
    """The failures among `size` draws from a proposal.

    A proposal that was fitted to one failure of another sample has that as its `origin`, and does not lighten it.
    The failure then stands for those of its kind that no draw met, as in Good and Turing's estimate.
    """

    proposal: Proposal | Plain
    size: int
    points: Matrix
    margins: Vector
    log_densities: Vector
    origin: Vector | None = None

    def log_rates(self, points: Matrix) -> Vector:
        """The log of the draws that it expects in a unit of volume."""
        logs = np.log(self.size) + self.proposal.log_density(points)
        return logs if self.origin is None else np.where((points == self.origin).all(axis=1), -np.inf, logs)


def _batches(size: int, dimension: int) -> list[int]:
    batch = max(_BATCH_NUMBERS // dimension, 256)
    return [min(remaining, batch) for remaining in range(size, 0, -batch)]


def aimed_sample(
    system: System, proposal: Proposal, size: int, log_probability: float, rng: np.random.Generator
) -> Sample:
    """Draw a sample. `log_probability` is a rough figure, which says what draws are not worth a call."""
    parts = []
    for count in _batches(size, system.inputs.dimension):
        points = proposal.draws(count, rng)
        logs, margins = system.at(points, proposal.log_density(points) + log_probability + LOG_NEGLIGIBLE)
        parts.append((points[margins <= 0], margins[margins <= 0], logs[margins <= 0]))
    points, margins, logs = map(np.concatenate, zip(*parts, strict=True))
    return Sample(proposal, size, points, margins, logs)


def plain_sample(system: System, size: int, enough: float, rng: np.random.Generator) -> Sample:
    """Draw from the inputs, and end early once `enough` have failed. Only the failures are weighed, to save time."""
    inputs, plain, drawn, parts = system.inputs, Plain(system.inputs), 0, []
    for count in _batches(size, inputs.dimension):
        margins = system.margins(positions := plain.positions(count, rng))
        parts.append((positions[margins <= 0], margins[margins <= 0]))
        drawn, enough = drawn + count, enough - len(parts[-1][1])
        if enough <= 0:
            break
    positions, margins = map(np.concatenate, zip(*parts, strict=True))
    logs = inputs.at(points := inputs.points_of(positions))[1]
    return Sample(plain, drawn, points[logs > -np.inf], margins[logs > -np.inf], logs[logs > -np.inf])


class Pool:
    """The failures of several samples, each with the probability that it stands for."""

    def __init__(self, dimension: int) -> None:
        self.samples: list[Sample] = []
        self.points, self.margins, self.log_densities = np.empty((0, dimension)), np.empty(0), np.empty(0)
        self.sources: Integers = np.empty(0, np.int64)
        self._log_rates = np.empty(0)

    def add(self, sample: Sample) -> None:
        self.samples.append(sample)
        old = np.logaddexp(self._log_rates, sample.log_rates(self.points))
        self._log_rates = np.append(old, self.log_rates(sample.points))
        self.points = np.vstack([self.points, sample.points])
        self.margins = np.append(self.margins, sample.margins)
        self.log_densities = np.append(self.log_densities, sample.log_densities)
        self.sources = np.append(self.sources, np.full(len(sample.points), len(self.samples) - 1))

    def log_rates(self, points: Matrix) -> Vector:
        logs = [sample.log_rates(points) for sample in self.samples]
        return np.logaddexp.reduce([np.full(len(points), -np.inf), *logs])

    @property
    def size(self) -> int:
        return sum(sample.size for sample in self.samples)

    @property
    def log_masses(self) -> Vector:
        return self.log_densities - self._log_rates

    @property
    def log_probability(self) -> float:
        return float(logsumexp(np.append(self.log_masses, -np.inf)))

    @property
    def failures(self) -> Failures:
        log_weights, families = self.log_masses + np.log(max(self.size, 1)), np.arange(len(self.points))
        return Failures(self.points, self.margins, self.log_densities, log_weights, self.size, families)

    def variance(self, masses: Vector) -> float:
        """The variance of the sum of these, of which there is one for each failure."""
        totals = np.bincount(self.sources, masses, len(self.samples))
        return max(float(masses @ masses - (totals**2 / [x.size for x in self.samples]).sum()), 0.0)
