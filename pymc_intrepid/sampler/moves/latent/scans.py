"""Where a single latent may have a second peak. Climbs of all the latents at once step over a narrow one."""

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.problem import Problem

_STATIONS = np.linspace(-3, 3, 49)  # In the prior's spread.
_MOST_SCANNED = 4


def _least_regular(problem: Problem, latent: Integers, peak: Vector) -> Integers:
    """Those whose slopes both rise and fall as all the latents move together. One gradient serves them all."""
    rises, falls, last = np.zeros(latent.size), np.zeros(latent.size), np.full(latent.size, np.nan)
    for station in _STATIONS:
        point = peak.copy()
        point[latent] += station * problem.unit[latent]
        slopes = problem.gradients(point[None])[0, latent]
        change, last = np.nan_to_num(slopes - last, posinf=0.0, neginf=0.0), slopes
        rises, falls = rises + np.maximum(change, 0), falls - np.minimum(change, 0)
    scores = np.minimum(rises, falls) / (rises + falls + 1e-300)
    order = np.argsort(-scores, kind="stable")[:_MOST_SCANNED]
    return latent[order[scores[order] > 1e-6]]


def summits_along_latents(problem: Problem, latent: Integers, peak: Vector) -> Matrix:
    """Positions that differ from the peak in one latent, and are higher than their neighbours along it."""
    summits = [np.empty((0, peak.size))]
    for index in _least_regular(problem, latent, peak) if problem.target.gradient else latent:
        points = np.tile(peak, (_STATIONS.size, 1))
        points[:, index] += problem.unit[index] * _STATIONS
        logps = problem(points)
        summits.append(
            points[1:-1][(logps[1:-1] > np.maximum(logps[:-2], logps[2:])) & (_STATIONS[1:-1] != 0)]
        )
    return np.vstack(summits)
