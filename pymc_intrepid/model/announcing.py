"""Hands a chain's warnings to PyMC so that each kind is logged once in a run, whichever chains raise it.

PyMC logs a draw's warning in the process that called `pm.sample`. That is also where a worker's draws are
unpickled, so it is the one place where all the chains' warnings meet.
"""

from contextvars import ContextVar
from typing import Any

from pymc.stats.convergence import SamplerWarning, WarningType

_ANNOUNCED: ContextVar[frozenset[str]] = ContextVar("announced", default=frozenset())


def begin_run() -> None:
    _ANNOUNCED.set(frozenset())


class _ChainWarning(SamplerWarning):
    def __reduce__(self) -> tuple[Any, ...]:
        return announcement, (self.extra,)


def announcement(messages: dict[str, str]) -> SamplerWarning:
    """From messages by kind. If the run has had them all, they are logged only for debugging."""
    announced = _ANNOUNCED.get()
    _ANNOUNCED.set(announced.union(messages))
    fresh = [message for kind, message in messages.items() if kind not in announced]
    text, level = "\n".join(fresh or messages.values()), "warn" if fresh else "debug"
    return _ChainWarning(WarningType.CONVERGENCE, text, level, extra=messages)
