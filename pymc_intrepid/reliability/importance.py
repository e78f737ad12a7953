"""Importance sampling from a mixture of charts in normal space.

The mixture has three kinds of chart. Fitted ones follow the failures seen so far, in the few directions in
which these differ from the inputs. A standard chart at each design point bounds the weights beyond its
tangent plane, however narrow the fitted ones are. A wide, heavy-tailed chart bounds them everywhere else.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_intrepid.approximation.importance import are_heavy_tailed, truncated
from pymc_intrepid.approximation.mixture import flattened
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.kernels.atlas import Atlas, mixture_at, mixture_draws, pack
from pymc_intrepid.reliability.design_points import DesignPoints
from pymc_intrepid.reliability.fitting import WeightedFailures, fitted_charts
from pymc_intrepid.reliability.system import System
from pymc_intrepid.sampler.plan import stream_from

_DEFENSIVE_SHARE, _DESIGN_SHARE = 0.1, 0.2
_DEFENSIVE_FREEDOM = 5.0
# A draw with a smaller weight than this, relative to the probability, is not worth a call.
LOG_NEGLIGIBLE = np.log(1e-12)
_MOST_NUMBERS = 2**20


@dataclass(frozen=True, eq=False)
class Mixture:
    charts: list[Chart]
    weights: Vector

    @cached_property
    def atlas(self) -> Atlas:
        return pack(self.charts, self.weights)

    def draws(self, count: int, rng: np.random.Generator) -> Matrix:
        return mixture_draws(self.atlas, count, stream_from(rng))[0]

    def log_density(self, points: Matrix) -> Vector:
        return mixture_at(self.atlas, points)[0]

    def oriented(self) -> "Mixture":
        """The same distribution, with each axis pointing the same way on every processor.

        Rounding decides the sign of an eigenvector, and with it the draws that a resumed run asks its log for.
        """
        return Mixture(list(map(_oriented, self.charts)), self.weights)


def _oriented(chart: Chart) -> Chart:
    if not chart.dense:
        return chart
    # No axis of a symmetric shape is at right angles to this.
    oblique = np.exp(np.linspace(0, 1, chart.centre.size))
    return replace(chart, axes=np.copysign(1, chart.axes @ oblique)[:, None] * chart.axes)


def defensive_chart(dimension: int, spread: float = 1.0) -> Chart:
    return Chart(np.zeros(dimension), np.full(dimension, spread), _DEFENSIVE_FREEDOM)


@dataclass(frozen=True, eq=False)
class Failures:
    """The failing points of a sample of `size`, with their log densities and the logs of their weights."""

    points: Matrix
    margins: Vector
    log_densities: Vector
    log_weights: Vector
    size: int
    families: Integers  # Points of different families are independent.
    # Of an importance sample's other points, for the curve of exceedance.
    safe_margins: Vector = field(default_factory=lambda: np.empty(0))
    safe_log_weights: Vector = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.margins)

    @property
    def independent(self) -> bool:
        return len(np.unique(self.families)) == len(self)

    @cached_property
    def masses(self) -> Vector:
        return softmax(self.log_weights) if len(self) else np.empty(0)

    @property
    def log_probability(self) -> float:
        return float(logsumexp(self.log_weights) - np.log(self.size)) if len(self) else -np.inf

    @property
    def effective_count(self) -> float:
        return float(1 / np.square(self.masses).sum()) if len(self) else 0.0

    @property
    def heavy_tailed(self) -> bool:
        return are_heavy_tailed(self.log_weights)

    @property
    def relative_variance(self) -> float:
        """Of a single draw's weight, which is zero for a draw that does not fail."""
        return max(self.size / self.effective_count - 1, 0.0) if len(self) else np.inf


def tamed(failures: Failures) -> Failures:
    """For fitting: with the few heaviest weights clipped, if otherwise they alone would shape the charts."""
    if failures.effective_count > 4 * failures.points.shape[1]:
        return failures
    return replace(failures, log_weights=truncated(failures.log_weights))


def importance_sample(
    system: System, atlas: Atlas, size: int, log_probability: float, rng: np.random.Generator
) -> Failures:
    """`log_probability` need only be right to within a few orders of magnitude."""
    stream, batch = rng.integers(2**64, size=4, dtype=np.uint64), _MOST_NUMBERS // system.inputs.dimension
    parts = []
    for remaining in range(size, 0, -batch):
        points, log_mixture = mixture_draws(atlas, min(remaining, batch), stream)
        logs, margins = system.at(points, log_mixture + log_probability + LOG_NEGLIGIBLE)
        parts.append((points[margins <= 0], margins, logs, logs - log_mixture))
    points, margins, logs, log_weights = map(np.concatenate, zip(*parts, strict=True))
    failed, safe = margins <= 0, (margins > 0) & (margins < np.inf)
    columns = margins[failed], logs[failed], log_weights[failed]
    return Failures(points, *columns, size, np.arange(len(points)), margins[safe], log_weights[safe])


def _nowhere_narrow(chart: Chart) -> Chart:
    """This stands in for the chart of a design point, where none holds much of the probability."""
    degrees_of_freedom = _DEFENSIVE_FREEDOM + chart.centre.size / 2
    if chart.dense or not chart.stretch.size:
        return Chart(chart.centre, np.maximum(chart.scale, 1.0), degrees_of_freedom)
    return replace(chart, stretch=np.maximum(chart.stretch, 1.0), degrees_of_freedom=degrees_of_freedom)


def fit_mixture(samples: list[tuple[Failures, float]], design: DesignPoints, downhill: Vector) -> Mixture:
    """Each sample comes with the number of independent failures that it is worth.

    `downhill` is the direction in which the margin falls on average.
    """
    points = np.concatenate([sample.points for sample, _ in samples])
    logs = np.concatenate([sample.log_densities for sample, _ in samples])
    masses = np.concatenate([sample.masses * count for sample, count in samples])
    count, dimension = float(masses.sum()), points.shape[1]
    masses = np.maximum(masses / count, 1e-300)
    order, others = np.split(np.argsort(-design.log_masses), [int(design.relevant.sum())])
    anchors, hints = design.points[order], np.vstack([downhill, design.points[others[:4]]])

    fitted = fitted_charts(WeightedFailures(points, logs, masses, count), anchors, hints)
    if len(anchors):
        charts = [
            Chart(anchor, np.ones(dimension), usual_degrees_of_freedom(dimension)) for anchor in anchors
        ]
        floors = flattened(softmax(design.log_masses[order]))
    else:
        charts, floors = list(map(_nowhere_narrow, fitted)), np.ones(len(fitted)) / len(fitted)
    charts += fitted
    weights = np.ones(len(charts)) / len(charts)
    shares = mixture_at(pack(charts, weights), points)[1]
    for _ in range(10):
        parts = shares * weights
        weights = masses @ (parts / parts.sum(axis=1, keepdims=True)) + 1e-9
    # A region that the failures so far have missed keeps the share that its design point suggests.
    weights = (1 - _DESIGN_SHARE) * flattened(weights)
    weights[: len(floors)] += _DESIGN_SHARE * floors
    spread = max(1.0, float(np.sqrt(masses @ np.square(points).mean(axis=1))))
    return Mixture(
        [*charts, defensive_chart(dimension, spread)],
        np.append((1 - _DEFENSIVE_SHARE) * weights, _DEFENSIVE_SHARE),
    )
