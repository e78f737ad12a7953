"""The mixture of charts in normal space from which failures are sampled.

The mixture has three kinds of chart. Fitted ones follow the failures seen so far, in the few directions in
which these differ from the inputs. A standard chart at each design point bounds the weights beyond its
tangent plane, however narrow the fitted ones are. A wide, heavy-tailed chart bounds them everywhere else.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from pymc_intrepid.approximation.mixture import fitted_weights, flattened
from pymc_intrepid.approximation.subspace import WeightedPoints, fitted_charts
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.kernels.atlas import Atlas, mixture_at, mixture_draws, pack
from pymc_intrepid.reliability.design_points import DesignPoints
from pymc_intrepid.reliability.samples import Failures
from pymc_intrepid.sampler.plan import stream_from

_DEFENSIVE_SHARE, _DESIGN_SHARE = 0.1, 0.2
_DEFENSIVE_FREEDOM = 5.0


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture is a proposal made of weighted charts."""

    charts: list[Chart]
    weights: Vector

    @cached_property
    def atlas(self) -> Atlas:
        return pack(self.charts, self.weights)

    def draws(self, counts: list[int], rng: np.random.Generator) -> Iterator[Matrix]:
        stream = stream_from(rng)
        return (mixture_draws(self.atlas, count, stream)[0] for count in counts)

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


def chart_at(centre: Vector, axes: Matrix | None = None) -> Chart:
    """A chart at a design point, with the shape of the inputs, or of a mode of them that has these axes."""
    chart = Chart(centre, np.ones(centre.size), usual_degrees_of_freedom(centre.size))
    return chart if axes is None else replace(chart, axes=axes)


def _nowhere_narrow(chart: Chart) -> Chart:
    """This stands in for the chart of a design point, where none holds much of the probability."""
    degrees_of_freedom = _DEFENSIVE_FREEDOM + chart.centre.size / 2
    if chart.dense or not chart.stretch.size:
        return Chart(chart.centre, np.maximum(chart.scale, 1.0), degrees_of_freedom)
    return replace(chart, stretch=np.maximum(chart.stretch, 1.0), degrees_of_freedom=degrees_of_freedom)


def fit_mixture(samples: list[tuple[Failures, float]], design: DesignPoints, downhill: Vector) -> Mixture:
    """Fit the mixture. Each sample comes with the number of independent failures that it is worth.

    `downhill` is the direction in which the margin falls on average.
    """
    points = np.concatenate([sample.points for sample, _ in samples])
    logs = np.concatenate([sample.log_densities for sample, _ in samples])
    masses = np.concatenate([sample.masses * count for sample, count in samples])
    count, dimension = float(masses.sum()), points.shape[1]
    masses = np.maximum(masses / count, 1e-300)
    order, others = np.split(np.argsort(-design.log_masses), [int(design.relevant.sum())])
    anchors, hints = design.points[order], np.vstack([downhill, design.points[others[:4]]])

    fitted = fitted_charts(WeightedPoints(points, logs, masses, count), anchors, hints)
    if len(anchors):
        charts, floors = list(map(chart_at, anchors)), flattened(softmax(design.log_masses[order]))
    else:
        charts, floors = list(map(_nowhere_narrow, fitted)), np.ones(len(fitted)) / len(fitted)
    charts += fitted
    # A region that the failures so far have missed keeps the share that its design point suggests.
    weights = (1 - _DESIGN_SHARE) * flattened(fitted_weights(charts, points, masses))
    weights[: len(floors)] += _DESIGN_SHARE * floors
    spread = max(1.0, float(np.sqrt(masses @ np.square(points).mean(axis=1))))
    weights = np.append((1 - _DEFENSIVE_SHARE) * weights, _DEFENSIVE_SHARE)
    return Mixture([*charts, defensive_chart(dimension, spread)], weights)
