"""Models whose modes are those of their parts: independent specimens, and the stretches of a time series."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from pymc_intrepid.base.numeric_settings import whole_number
from pymc_intrepid.gallery.answers import Answer
from pymc_intrepid.gallery.building import PRIOR_MU, PRIOR_SIGMA, frame, frame_log_likelihood
from pymc_intrepid.gallery.problem import Problem

_GROWTH_SD = np.sqrt(10)


def frames(count: int = 20) -> Problem:
    """Independent copies of the frame in one model. Regions: x₁ < 1 in each copy."""
    with pm.Model() as model:
        x = pm.LogNormal("x", PRIOR_MU, PRIOR_SIGMA, shape=(whole_number("count", count), 2))
        pm.Potential("frequencies", frame_log_likelihood(x[:, 0], x[:, 1]))

    def solve() -> Answer:
        one = frame()
        assert one.log_evidence is not None
        return Answer(np.full(count, one.probabilities[0]), count * one.log_evidence)

    return Problem("frames", model, lambda draws: draws["x"][..., 0] < 1, solve, mode_count=2**count)


def _grown(x: Any, time: Any) -> Any:
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * time)


def growth() -> Problem:
    """Kitagawa's (1996) nonlinear series of 100 steps, seen only through its squares. Regions: each xₜ > 0."""
    rng, times, path = np.random.default_rng(0), np.arange(1, 101), [0.0]
    for time in times:
        path.append(rng.normal(_grown(path[-1], time), _GROWTH_SD))
    y = rng.normal(np.square(path[1:]) / 20, 1)

    def log_density(x: Any) -> Any:
        return pm.logp(pm.Normal.dist(_grown(pt.concatenate([[0.0], x[:-1]]), times), _GROWTH_SD), x)

    with pm.Model() as model:
        x = pm.CustomDist("x", logp=log_density, shape=times.size)
        pm.Normal("y", x**2 / 20, 1, observed=y)
    return Problem("growth", model, lambda draws: draws["x"] > 0, partial(_smoothed, y))


def _smoothed(y: np.ndarray) -> Answer:
    """Forward and backward passes on a grid."""
    step = 0.05
    grid = np.arange(-36 + step / 2, 36, step)
    seen = stats.norm.pdf(y[:, None], grid**2 / 20, 1)

    def moves(origins: np.ndarray, time: int) -> np.ndarray:
        offsets = (grid - _grown(origins, time)[:, None]) / _GROWTH_SD
        return step * np.exp(-(offsets**2) / 2) / (_GROWTH_SD * np.sqrt(2 * np.pi))

    filtered, log_evidence = list[np.ndarray](), 0.0
    for time, likelihood in enumerate(seen, start=1):
        joint = likelihood * (filtered[-1] @ moves(grid, time) if filtered else moves(np.zeros(1), time)[0])
        filtered.append(joint / joint.sum())
        log_evidence += np.log(joint.sum())
    ahead, positive = np.ones(grid.size), np.empty(len(y))
    for time in range(len(y), 0, -1):
        smoothed = filtered[time - 1] * ahead
        positive[time - 1] = smoothed[grid > 0].sum() / smoothed.sum()
        ahead = moves(grid, time) @ (seen[time - 1] * ahead / ahead.max())
    return Answer(positive, log_evidence)
