"""How long tasks work between their reports, and when a run is saved. No result depends on either."""

import time
from dataclasses import dataclass

# A kill loses the turns under way and those not yet saved. Each of the two is held to these.
_MOST_SECONDS = 20.0
_MOST_SHARE = 0.04
# A worker idles for tens of milliseconds between tasks, so turns must be long beside that.
_LEAST_SECONDS = 2.0


@dataclass(frozen=True)
class Turn:
    """A turn is how long a task may work before it reports back."""

    seconds: float
    calls: int


class Pace:
    """A run's pace sets its turns and its saves.

    `seconds` have been spent before, and `least_calls` are too few to be worth a save.
    """

    def __init__(self, least_calls: float, seconds: float = 0.0) -> None:
        self._least_calls, self._began = least_calls, time.monotonic() - seconds
        self.note_save(0)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def turn(self, expected_calls: float) -> Turn:
        """Give the turn for work that will take about so many calls in all."""
        seconds = min(max(_MOST_SHARE * self.seconds, _LEAST_SECONDS), _MOST_SECONDS)
        return Turn(seconds, int(max(_MOST_SHARE * expected_calls, self._least_calls, 1)))

    def save_is_due(self, calls: int, expected_calls: float) -> bool:
        turn = self.turn(expected_calls)
        return self.seconds - self._saved_at > turn.seconds or calls - self._saved_calls >= turn.calls

    def note_save(self, calls: int) -> None:
        self._saved_at, self._saved_calls = self.seconds, calls
