"""Trials of the latents' kernel. Its charts describe Laplace's approximation, and these see the exact target."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pymc_intrepid.approximation.mixture import flattened
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.options import MINOR
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.sampler.kernel import Context, Kernel, State
from pymc_intrepid.sampler.mixing import slowest_time
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.latent.errors import Gauge
from pymc_intrepid.sampler.moves.latent.moves import BoundLatent, Latent
from pymc_intrepid.sampler.plan import Plan, stream_from
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.search.tails import draws_of

_WATCHED_LATENTS = 64
_EDGE = 8.0  # In nats below a mode's middle, where its tails are looked at.
_REACHES = 3.0 * 1.25 ** np.arange(14)  # In its standard deviations.


@dataclass(frozen=True, eq=False)
class Trial:
    """A row for each transition."""

    charted: Matrix  # The hyperparameters, or the copy of them that the charts describe.
    modes: Integers
    log_ratios: Vector
    time: float  # Of autocorrelation.
    position: Vector
    logp: float


def run_trial(
    problem: Problem, kernel: Latent, position: Vector, rows: int, adaptation: float, rng: np.random.Generator
) -> Trial:
    state = State(position.copy(), float(problem(position[None])[0]), stream_from(rng))
    move = BoundLatent(kernel, Context(problem, state, adaptation))
    watched = rng.choice(kernel.coordinates.size, _WATCHED_LATENTS)
    places, standards = [], []
    for _ in range(rows):
        move.advance(1)
        place, standard = move.inner.locate(), move.fitter.standard
        places.append(place._replace(charted=np.array(place.charted)))
        standards.append([*standard[watched], standard @ standard, move.inner.state.logp])
    modes, log_ratios, charted = map(np.array, zip(*places, strict=True))
    visits = modes[:, None] == np.flatnonzero(np.bincount(modes) > 0.05 * rows)
    time = slowest_time(np.column_stack([charted, np.array(standards), visits]))
    return Trial(charted, modes, log_ratios, time, state.position, state.logp)


def shifts_of_modes(inner: Kernel, trial: Trial, rng: np.random.Generator) -> Matrix:
    """How far each mode lies from its charts, as far as the trial bears that out.

    The approximation errs a little in every latent, which together can shift a peak by its width.
    """
    plan = inner.charts
    assert plan is not None
    shifts = np.zeros((plan.modes.max() + 1, trial.charted.shape[1]))
    for mode in np.flatnonzero(np.bincount(trial.modes) > 8 * trial.time).tolist():
        drawn, chart = draws_of(plan, mode, stream_from(rng)), plan.charts[int((plan.modes == mode).argmax())]
        seen = chart.unrolled(trial.charted[trial.modes == mode])
        shift = np.median(seen, axis=0) - np.median(drawn, axis=0)
        noise = 1.6 * seen.var(axis=0) * (trial.time / len(seen) + 1 / len(drawn))
        shifts[mode] = shift * np.maximum(1 - 4 * noise / np.maximum(shift**2, 1e-300), 0)
    return shifts


def exact_masses(search: Search, masses: Vector, gauge: Gauge) -> Vector:
    """The modes' shares, with the approximation's error at each one's peak put right."""
    if len(search.modes) == 1 or not masses.any():
        return masses
    logs = np.array([mode.log_weight + gauge.gain(mode.peak.positions[0]) for mode in search.modes])
    return np.exp(logs - np.logaddexp.reduce(logs))


def corrected(inner: Kernel, shifts: Matrix, masses: Vector) -> Kernel:
    """The kernel with each mode's charts moved, and given its mass if that is known."""
    plan, kernel = inner.charts, cast(ChartMoves, inner)  # Aligned moves hold their plan in the same way.
    assert plan is not None
    charts = [
        replace(chart, centre=chart.centre + shifts[mode]).with_periods(chart.periods)
        for chart, mode in zip(plan.charts, plan.modes, strict=True)
    ]
    totals = np.bincount(plan.modes, plan.weights)
    factors = flattened(masses) / totals if masses.any() else np.ones(totals.size)
    return replace(kernel, plan=replace(plan, charts=charts, weights=plan.weights * factors[plan.modes]))


def hidden_mass(
    search: Search, plan: Plan, shift: Vector, gauge: Gauge, rng: np.random.Generator
) -> Vector | None:
    """A place that the approximation all but rules out, and the exact density does not.

    It looks at the heaviest mode's two tails in each coordinate, and at the peaks that were too light for a chart.
    """
    approximate, drawn = gauge.approximate, draws_of(plan, 0, stream_from(rng))

    def levels(points: Matrix) -> Vector:
        return approximate(wrapped(np.atleast_2d(points), approximate.target.periods))

    middle, spread = search.modes[0].peak.positions[0], np.atleast_2d(np.cov(drawn.T))
    top, directions = levels(middle)[0], spread / np.sqrt(spread.diagonal())[:, None]
    # Each has how far below the top the exact density must lie.
    places = [(x, MINOR) for x in search.light.positions]
    for direction in (*directions, *-directions):
        edges = ((x, top - levels(x)[0]) for x in middle + _REACHES[:, None] * direction)
        edge, fall = next((x for x in edges if x[1] > _EDGE), (middle, np.inf))
        places += [(edge + shift, min(fall, 2 * _EDGE) / 2)] * bool(fall < np.inf)
    top = levels(middle + shift)[0] + gauge.gain(middle + shift)
    for place, least_fall in places:
        needed = top - least_fall - levels(place)[0]
        if needed < np.inf and gauge.gain(place, needed) > needed:
            return place
    return None
