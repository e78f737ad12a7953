"""The progress bar: calls, time left and the estimate so far."""

import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

_REFRESH_SECONDS = 0.2


class Bar(Progress):
    """This is a run's progress bar, which does nothing unless it is `shown`."""

    def __init__(self, shown: bool, calls: int = 0) -> None:
        super().__init__(
            TextColumn("{task.description}"),
            BarColumn(),
            TextColumn("{task.completed:,} calls,"),
            TimeRemainingColumn(),
            TextColumn("left{task.fields[estimate]}", markup=False),
            console=Console(quiet=not shown),
            # No thread of its own, which a fork might catch holding a lock.
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
            speed_estimate_period=3600,
            disable=not shown,
        )
        self._task = self.add_task("", total=None, completed=calls, estimate="")
        self._refreshed = 0.0

    @property
    def due(self) -> bool:
        """Whether what is shown now will be seen."""
        return not self.disable and time.monotonic() > self._refreshed + _REFRESH_SECONDS

    def show(self, stage: str, calls: int, expected_calls: int | None, estimate: str | None) -> None:
        """Update the bar. With None for the estimate, the last one stays."""
        fields = {} if estimate is None else {"estimate": estimate and f"; {estimate}"}
        self.update(self._task, description=stage, completed=calls, total=expected_calls, **fields)  # type: ignore[arg-type]
        if self.due or stage == "Done":
            self._refreshed = time.monotonic()
            self.refresh()
