"""Refuses a black box that gives two answers to one input, since no chain on it has the user's posterior."""

import numpy as np

from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.core.evaluator import Evaluator
from pymc_intrepid.model.compile.binding import Binding

# Two answers that take few values may agree by chance, so several points are tried, and more where the box fails.
_POINTS, _MOST_POINTS = 3, 9
# Of the values. A sum in single precision, taken by threads in varying order, differs by less.
_ROUNDING = 1e-4
# In nats. Noise below this changes no probability noticeably.
_HARMLESS = 0.05


def require_repeatable(
    evaluator: Evaluator,
    binding: Binding,
    points: Matrix,
    *,
    share: float = _ROUNDING,
    gap: float = _HARMLESS,
) -> None:
    """Call the evaluator twice at the first few of `points`. The calls count, and are logged, like any others.

    Two answers must differ by at most that `share` of their size, or by at most the `gap`.
    A NaN is no answer: a solver may be down for a moment.
    """
    if not binding.density.black_box:
        return
    points, answered = points[:_MOST_POINTS], 0
    while len(points) and answered < _POINTS:
        tried, points = np.split(points, [_POINTS - answered])
        pairs = evaluator(tried.repeat(2, axis=0)).reshape(-1, 2)
        finite = np.isfinite(pairs).all(axis=1)
        for point, (first, second) in zip(tried[finite], pairs[finite], strict=True):
            # One value may be small by cancellation, but hardly the others too.
            if abs(first - second) > max(share * max(abs(first), np.median(np.abs(pairs[finite]))), gap):
                raise ValueError(
                    f"The simulator gives two answers to one input: at {binding.described(point)} the model gave "
                    f"{first:.8g} and then {second:.8g}. Fix its random seed anew in each call, as with "
                    "`rng = np.random.default_rng(0)` on its first line, and let it keep nothing from one call to "
                    "the next. Allow for its noise in the likelihood, or make its random inputs variables of the model."
                )
        answered += int(finite.sum())
