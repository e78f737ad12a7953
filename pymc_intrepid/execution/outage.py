"""Tells a solver that is down from one that fails at certain points, so that its NaNs do not spoil a checkpoint."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

from pymc.exceptions import SamplingError

from pymc_intrepid.execution.tasks import ask_afresh
from pymc_intrepid.execution.workers import Workers
from pymc_intrepid.storage.records import DETERMINISTICS, Call, Question

# So many failures in a row are looked into. Each false alarm makes it four times as many.
LONG_STREAK = 32
_MOST_RETRIED = 4


class OutageWatch:
    """This watches calls for streaks of failures. `alarms` counts those that proved to be no outage.

    Its checks raise if the solver is or was down, and else `charge` the calls that they took.
    """

    def __init__(self, workers: Workers, alarms: int, charge: Callable[[int], None]) -> None:
        self._workers, self.alarms, self._charge = workers, alarms, charge
        self._streaks: dict[Any, list[Call]] = {}
        self.answered: Question | None = None

    def see(self, calls: Sequence[Call], stream: Any = None) -> None:
        """Note these calls, and check a long streak of failures. Each chain's calls are a stream of their own."""
        streak = self._streaks.setdefault(stream, [])
        for call in calls:
            if call.function == DETERMINISTICS:
                continue
            if not call.failed:
                self.answered = call.question
                streak.clear()
                continue
            streak.append(call)
            if len(streak) >= LONG_STREAK * 4**self.alarms:
                self.check(streak[len(streak) // 2])
                self.alarms += 1

    def in_doubt(self, stream: Any) -> bool:
        """Whether the stream's latest call failed, which may be how an outage begins."""
        return bool(self._streaks.get(stream))

    def settle(self) -> None:
        """Make sure that no outage has begun."""
        if any(self._streaks.values()):
            self.check()

    def check(self, failure: Call | None = None) -> None:
        expected = {self.answered: False} if self.answered else {}
        expected |= {failure.question: True} if failure else {}
        found = ask_afresh(self._workers, list(expected))
        if any(call.failed != expected[call.question] for call in found):
            raise SamplingError(
                "The simulator is down, or was for a while: it has given NaN at a point where it gives a result at "
                "other times. What was drawn meanwhile has been discarded. Repeat the call once it works again."
            )
        for streak in self._streaks.values():
            streak.clear()
        self._charge(len(found))


def passing_failures(history: dict[int, Call], workers: Workers, least_streak: int) -> list[int]:
    """The numbers of the logged calls that may have failed only for the time being.

    Those at the end always may. So may all streaks of `least_streak`, if one of a few that are tried again succeeds.
    """
    runs = [(failed, list(run)) for failed, run in groupby(history, lambda number: history[number].failed)]
    retracted = runs.pop()[1] if runs and runs[-1][0] else []
    doubted = [number for failed, run in runs if failed and len(run) >= least_streak for number in run]
    tried = doubted[:: -max(1, -(-len(doubted) // _MOST_RETRIED))]
    if not all(call.failed for call in ask_afresh(workers, [history[number].question for number in tried])):
        retracted += doubted
    return retracted
