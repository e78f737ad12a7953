"""The real density's peaks, as far as climbs have found them. No emulator can mislead these."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.options import MINOR
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.emulation.climbing import Climb, Summit
from pymc_intrepid.emulation.linearisation import Linearisation

# The log densities at some positions, and the simulations that each call made.
Simulate = Callable[[Matrix], tuple[Vector, list[Sequence[Any]]]]

# Climbs whose calls are asked for together. It does not follow the workers, or the draws would.
_TOGETHER = 4
# Of the budget, the most for all climbs: if the simulator is smooth, and if not.
_SMOOTH_SHARE, _JUMPY_SHARE = 0.4, 0.07
# Of those calls, what a search leaves for the peaks that the emulator goes on to find.
_RESERVE = 1 / 8
_MISSED_MASS = 0.1


class Peaks:
    """`summits` are distinct, and `visits` counts the climbs that ended at each."""

    def __init__(self, real: Problem, linearised: Linearisation, simulate: Simulate, budget: int) -> None:
        self._real, self._linearised, self._simulate, self._budget = real, linearised, simulate, budget
        self.summits, self.visits = list[Summit](), list[int]()
        self.calls = self.climbs = self._arrived = self._stalled = 0
        self._met_a_jump = False
        self._outlooks: list[float] = []

    @property
    def masses(self) -> Vector:
        return softmax([summit.log_mass for summit in self.summits]) if self.summits else np.empty(0)

    @property
    def heavy(self) -> list[Summit]:
        """Those that matter, the heaviest first."""
        masses = self.masses
        least = np.exp(-MINOR) * masses.max(initial=0)
        return [self.summits[k] for k in np.argsort(-masses, kind="stable") if masses[k] > least]

    @property
    def missed_mass(self) -> float:
        """In the manner of Good and Turing: peaks that few climbs reached stand for others that none did."""
        return float(self.masses @ 0.5 ** np.array(self.visits)) if self.summits else 1.0

    @property
    def trusted(self) -> bool:
        """Whether the heaviest summit is a peak, and the climbs have come back often enough to those that matter."""
        return self.missed_mass <= _MISSED_MASS and self.heavy[0].arrived

    @property
    def smooth(self) -> bool:
        """Whether the simulator's slopes can be relied on, as far as the climbs show."""
        return not self._met_a_jump and self._stalled < self._arrived + _TOGETHER

    def _left(self, reserve: float = 0.0) -> int:
        return (
            int((1 - reserve) * (_SMOOTH_SHARE if self.smooth else _JUMPY_SHARE) * self._budget) - self.calls
        )

    def _near(self, summit: Summit, position: Vector) -> bool:
        """Whether the position is within about a standard deviation of the summit, along each of its axes."""
        offset = wrapped(position - summit.position, self._real.target.periods)
        offset[self._real.integers] = 0.0  # Their values within a mode are the emulated chain's to find.
        return bool(np.square(np.linalg.solve(summit.axes.T, offset)).sum() < 1 + position.size)

    def reached_by(self, draws: Matrix) -> bool:
        """Whether a chain with these draws has come near every summit that seems to hold much of the mass."""
        weighty = compress(self.summits, self.masses > _MISSED_MASS / 2)
        return all(any(self._near(summit, draw) for draw in draws) for summit in weighty)

    def unconfirmed(self, supposed: Matrix) -> Iterator[Vector]:
        """Those of the supposed peaks that are not known to be real ones that matter."""
        return (x for x in supposed if not any(peak.arrived and self._near(peak, x) for peak in self.heavy))

    def confirm(self, supposed: Matrix) -> bool:
        """Climb from each that is unconfirmed when its turn comes. Say if the calls sufficed."""
        unknown = self.unconfirmed(supposed)
        return self._climb(unknown, self._left(), race=False) and next(unknown, None) is None

    def search(self, starts: Iterable[Vector], calls: int) -> None:
        """Climb from one start after another, until more are unlikely to find anything or `calls` are spent."""

        def wanted() -> Iterable[Vector]:
            for start in starts:
                if (
                    self.climbs >= self._real.options.enough_scouts
                    and self.missed_mass < self._real.options.missed_mass[1]
                ):
                    return
                yield start

        self._climb(wanted(), calls, race=True)

    def _climb(self, starts: Iterable[Vector], calls: int, *, race: bool) -> bool:
        """Past `calls` only the highest go on. Say whether those could end."""
        waiting, end = iter(starts), self.calls + calls
        asking: dict[Climb, Matrix] = {}
        while True:
            while len(asking) < _TOGETHER and self.calls < end and (start := next(waiting, None)) is not None:
                climb = Climb(self._real, self._linearised, start)
                asking[climb] = next(climb.steps)
            if not asking or sum(map(len, asking.values())) > self._left(race * _RESERVE):
                break
            before = self._real.calls
            logps, runs = self._simulate(np.vstack(list(asking.values())))
            self.calls += max(self._real.calls - before, 1)
            first = 0
            for climb, points in list(asking.items()):
                rows, steps = slice(first, first := first + len(points)), len(climb.outlooks)
                if (wanted := self._advance(climb, logps[rows], runs[rows])) is not None:
                    asking[climb] = wanted
                    losing = race and (steps, len(climb.outlooks)) == (1, 2) and self._loses(climb)
                    if not ((losing or self.calls >= end) and self._trails(climb, asking)):
                        continue
                del asking[climb]
                self._receive(climb)
        for climb in asking:
            self._receive(climb)
        return not asking

    def _advance(self, climb: Climb, logps: Vector, runs: list[Sequence[Any]]) -> Matrix | None:
        """The points that the climb asks for next, or None if it has ended."""
        try:
            return climb.steps.send((logps, runs))
        except StopIteration:
            self._arrived += climb.arrived
            self._stalled += bool(climb.outlooks) and not climb.arrived
            return None
        finally:
            self._met_a_jump |= climb.met_a_jump

    def _loses(self, climb: Climb) -> bool:
        """After one step the less promising half of the climbs give up, so that more can start."""
        self._outlooks.append(climb.outlooks[-1])
        return bool(climb.outlooks[-1] < np.median(self._outlooks))

    def _trails(self, climb: Climb, others: Iterable[Climb]) -> bool:
        """The highest climbs go on whatever their share of the calls, or the best that is known would be a slope."""
        top = max([x.logp for x in self.summits] + [x.logp for x in others])
        return max([climb.logp, *climb.outlooks[-1:]]) < top - MINOR

    def _receive(self, climb: Climb) -> None:
        if not climb.outlooks:
            return
        self.climbs, summit = self.climbs + 1, climb.summit()
        for index, other in enumerate(self.summits):
            if self._near(other, summit.position) and self._near(summit, other.position):
                self.summits[index] = max(other, summit, key=lambda x: (x.arrived, x.logp))
                self.visits[index] += 1
                return
        self.summits.append(summit)
        self.visits.append(1)
