"""Modes of the inputs that are too light for their draws to show, though failure may be rarer still."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_draws
from pymc_intrepid.reliability.noncentred import Space
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.plan import stream_from
from pymc_intrepid.sampler.search.modes import ModeMixture
from pymc_intrepid.sampler.search.scouts import climb, independent_points
from pymc_intrepid.sampler.search.starts import parent_points

_LIGHT = 0.1  # Of the heaviest mode's weight.
_NEGLIGIBLE = 37.0  # In nats, as far down as the levels go.
_MOST_SCOUTS = 768


@dataclass(frozen=True, eq=False)
class LightMode:
    """This is a mode of the inputs. In normal space it is about `centre` + (standard normal points) @ `axes`."""

    log_weight: float
    centre: Vector
    axes: Matrix


def find_light_modes(
    problem: Problem, warmup: ChartAdapter, space: Space, calls: int, rng: np.random.Generator
) -> list[LightMode]:
    """List the light modes, the heaviest first. The chain's search has dropped some, so this sends another round."""
    known, problem = warmup.search, warmup.usable(problem)
    if known.combinatorial:
        return []
    search = replace(known, negligible=_NEGLIGIBLE, modes=list(known.modes), peaks=known.peaks[:0])
    effort, stream = replace(warmup.effort, tuning_calls=calls), stream_from(rng)
    with problem.limited_to(calls):
        count = int(np.clip(calls // (3 * effort.climb_calls), 4, _MOST_SCOUTS))
        # A mode is often light because it lies in the prior's tail.
        points = parent_points(problem, count, rng, widened=0.9)
        starts = independent_points(points, problem(points), rng)
        with problem.limited_to(2 * calls // 3):
            findings = climb(problem, starts, effort, rng)
        search.receive(problem, findings, effort, rng)
    masses, found = ModeMixture(search.modes).masses, []
    for index in np.flatnonzero(masses < _LIGHT * masses.max()):
        draws, logs = mixture_draws(search.modes[index].plan.atlas, 200 + 20 * problem.dimension, stream)
        # The few that lie furthest out would decide the moments, and a bent chart's may have overflowed.
        points = space.points(draws[np.argsort(-logs)[: int(0.98 * len(logs))]])
        _, lengths, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
        axes *= lengths[:, None] / np.sqrt(len(points))
        found.append(LightMode(float(np.log(masses[index])), points.mean(axis=0), axes))
    return found
