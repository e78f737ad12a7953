"""Checks by a few calls that a black box still gives the answers that a checkpoint holds. Nothing else can."""

import math

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.execution.tasks import Source
from pymc_intrepid.execution.workers import Workers
from pymc_intrepid.storage.checkpoint import Checkpoint, refusal

# Nats below the highest point, and one more for each coordinate.
_HIGH = 5.0


def far_apart(points: Matrix, count: int) -> list[int]:
    """The first row, and then each time the one that is furthest from those chosen."""
    if not len(points):
        return []
    lower, upper = np.quantile(points, [0.1, 0.9], axis=0)
    points = points / np.where(upper > lower, upper - lower, 1.0)
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.abs(points - points[chosen[-1]]).max(axis=1))
        if not distances.any():
            break
        chosen.append(int(distances.argmax()))
    return chosen


def high_and_far_apart(positions: Matrix, logps: Vector, count: int) -> list[int]:
    """Rows that should lie in different modes, where it is not known what the modes are."""
    order = np.argsort(-logps, kind="stable")
    order = order[np.isfinite(logps[order])]
    high = order[logps[order] >= logps[order[:1]].sum() - _HIGH - positions.shape[1]]
    return high[far_apart(positions[high], count)].tolist()


def _probe(source: Source, position: Vector) -> tuple[float, bool]:
    evaluator = source.evaluator(0)
    with evaluator.explaining_errors():
        return float(evaluator(position[None])[0]), bool(evaluator.failures)


def require_same_answers(
    checkpoint: Checkpoint, workers: Workers, positions: Matrix, values: Vector, *, single_precision: bool
) -> None:
    # Most changes show at the first point, which spares the other calls.
    for part in (slice(0, 1), slice(1, None)):
        answers = workers.map(_probe, [(position,) for position in positions[part]])
        for saved, (found, failed) in zip(values[part], answers, strict=True):
            # Room for another build's rounding, and none for a change that matters.
            room = 1e-3 + 1e-5 * abs(saved) if single_precision else 1e-4 + 1e-8 * abs(saved)
            if not (found == saved or abs(found - saved) < room):
                raise refusal(
                    checkpoint.folder,
                    f"is of another model or other data: at a saved point the model gave {saved:.12g}, "
                    f"and now gives {math.nan if failed else found:.12g}",
                    "If the solver is down, repeat the call once it is back. "
                    * failed
                    + "Look for a change in the simulator or in what it reads; it must give the same answer each "
                    "time. Or choose another folder to start afresh.",
                )
