"""Points in, values out: the one place where calls of the likelihood are counted and capped."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.kernels.climb import fill_gradients
from pymc_intrepid.kernels.target import CALL_LIMIT, CALLS, INFINITIES, NANS, NO_LIMIT, Target, log_densities

Item = TypeVar("Item")
Result = TypeVar("Result")


class OutOfCallsError(Exception):
    """A batch of points would pass the cap. None of it was evaluated."""


class Dispatch(Protocol):
    """A dispatcher has costly calls made elsewhere, or answered from a log. It changes no result and no count."""

    @property
    def idle(self) -> bool: ...

    def prepare(self, target: Target, batch: Callable[[Target], Any]) -> None: ...

    def each(
        self, evaluator: "Evaluator", function: Any, items: Sequence[Any], allowance: int
    ) -> list[Any]: ...


@dataclass(frozen=True, eq=False)
class Evaluator:
    """An evaluator gives the log densities of points, counts the calls and caps them.

    Kernels that are handed `target` share its count and its cap. Past the cap every density is zero.
    """

    target: Target
    dispatcher: Dispatch | None = field(default=None, kw_only=True)

    def _run(self, batch: Callable[[Target], Result]) -> Result:
        if self.dispatcher and not self.dispatcher.idle:
            self.dispatcher.prepare(self.target, batch)
        return batch(self.target)

    def __call__(self, points: Matrix) -> Vector:
        """The log density of each row, and never NaN."""
        return self._run(lambda target: log_densities(target, points))

    def log_priors(self, points: Matrix) -> Vector:
        """The log prior of each row, which costs no call."""
        return log_densities(self.target, points, prior_only=True)

    def gradients(self, points: Matrix) -> Matrix:
        """The log density's gradient at each row, or NaN where the density is zero."""
        gradients, logps = np.empty(points.shape), np.empty(len(points))
        self._run(lambda target: fill_gradients(target, np.ascontiguousarray(points), gradients, logps))
        gradients[logps == -np.inf] = np.nan
        return gradients

    def each(
        self, task: Callable[[Any, Item], Result], items: Sequence[Item], allowance: int
    ) -> list[Result]:
        """Run `task(self, item)` for each item, with at most `allowance` calls for each.

        No result depends on another's calls, so the tasks may run in any order and in any process.
        """
        allowance, results = min(allowance, self.left // max(len(items), 1)), []
        if self.dispatcher and not self.dispatcher.idle:
            return self.dispatcher.each(self, task, items, max(allowance, 0))
        for item in items:
            with self.limited_to(allowance):
                results.append(task(self, item))
        return results

    @property
    def calls(self) -> int:
        return int(self.target.counts[CALLS])

    @property
    def failures(self) -> int:
        """How many evaluations have given NaN."""
        return int(self.target.counts[NANS])

    @property
    def infinities(self) -> int:
        """How many evaluations have given +inf."""
        return int(self.target.counts[INFINITIES])

    @property
    def left(self) -> int:
        return int(self.target.counts[CALL_LIMIT]) - self.calls

    @property
    def limited(self) -> bool:
        return bool(self.target.counts[CALL_LIMIT] < NO_LIMIT)

    @property
    def exhausted(self) -> bool:
        return self.left <= 0

    def charge(self, calls: int) -> None:
        """Count calls that were made earlier."""
        self.target.counts[CALLS] += calls

    def require(self, calls: int) -> None:
        """Raise unless so many calls are left, for work that would take a zero density past the cap for a real one."""
        if calls > self.left:
            raise OutOfCallsError

    @contextmanager
    def limited_to(self, calls: int) -> Iterator[None]:
        """Within this, every evaluation past `calls` more is answered with -inf and calls nothing."""
        counts = self.target.counts
        limit = int(counts[CALL_LIMIT])
        counts[CALL_LIMIT] = min(limit, self.calls + max(calls, 0))
        try:
            yield
        finally:
            counts[CALL_LIMIT] = limit
