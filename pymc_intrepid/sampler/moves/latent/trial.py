"""A trial of the latents' kernel. The charts describe Laplace's approximation, and this sees the exact target."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_draws
from pymc_intrepid.sampler.kernel import Context, Kernel, State
from pymc_intrepid.sampler.mixing import modes_at, slowest_time
from pymc_intrepid.sampler.moves.latent.moves import BoundLatent, Latent
from pymc_intrepid.sampler.plan import stream_from

_WATCHED_LATENTS = 64
_CHART_DRAWS = 2000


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


def recentred(inner: Kernel, trial: Trial, rng: np.random.Generator) -> Kernel:
    """Each mode's charts, moved towards the trial's states as far as those bear it out.

    Laplace's approximation errs a little in every latent, which together can shift the peak by its width.
    """
    plan = inner.charts
    assert plan is not None
    draws = mixture_draws(plan.atlas, _CHART_DRAWS, stream_from(rng))[0]
    draws = draws[np.isfinite(draws).all(axis=1)]
    homes, charts = modes_at(plan, draws), list(plan.charts)
    for mode in np.flatnonzero(np.bincount(trial.modes) > 8 * trial.time):
        own = np.flatnonzero(plan.modes == mode)
        seen, drawn = (
            charts[own[0]].unrolled(x) for x in (trial.charted[trial.modes == mode], draws[homes == mode])
        )
        if len(drawn) > 20:
            shift = np.median(seen, axis=0) - np.median(drawn, axis=0)
            noise = 1.6 * seen.var(axis=0) * (trial.time / len(seen) + 1 / len(drawn))
            shift *= np.maximum(1 - 4 * noise / np.maximum(shift**2, 1e-300), 0)
            for index in own:
                charts[index] = replace(charts[index], centre=charts[index].centre + shift).with_periods(
                    charts[index].periods
                )
    moved: Any = inner
    return replace(moved, plan=replace(plan, charts=charts))
