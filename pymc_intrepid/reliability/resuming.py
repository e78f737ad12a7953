"""A failure run's calls: where they are made, and the log of them that is its checkpoint.

Given its seed, a run depends on nothing but the values that its calls return. So it resumes by starting again, and the
log answers for as far as it had come.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.execution.batching import takes_batches
from pymc_intrepid.execution.calls import Answers, is_costly
from pymc_intrepid.execution.ledger import Ledger
from pymc_intrepid.execution.pace import Pace
from pymc_intrepid.execution.probes import far_apart, require_same_answers
from pymc_intrepid.execution.workers import Workers
from pymc_intrepid.reliability.margin import UNDEFINED, MarginSource
from pymc_intrepid.storage import call_log, format1
from pymc_intrepid.storage.checkpoint import Checkpoint, refusal, reporting_damage
from pymc_intrepid.storage.encoding import from_tree
from pymc_intrepid.storage.records import LIKELIHOOD, MARGIN, Call, Question

_FEWEST_TO_SAVE = 100
# A changed margin may differ only where it fails, or only far out where it used not to.
_FAILING_PROBES, _OUTLYING_PROBES = 4, 12
_INHERITED = "inherited"


@dataclass(frozen=True, eq=False)
class FailureRun:
    seed: int
    modes: Matrix  # A position in each failure mode, once they are known.
    emulating: bool


class _WithFormat1(Answers):
    """Format 1 saved the margin's values under digests of their positions. Each joins the log when it is asked for."""

    def __init__(self, calls: list[Call], values: dict[int, float], log: call_log.CallLog) -> None:
        super().__init__(calls)
        self._values, self._log, self.reused = values, log, list[Question]()

    def take(self, question: Question) -> Call | None:
        call = super().take(question)
        if call is None and question[0] == MARGIN:
            value = self._values.get(format1.digest(question[1]))
            if value is not None:
                call = Call(MARGIN, np.frombuffer(question[1]), value, failed=value == UNDEFINED)
                self._log.add([call])
                self.reused.append(question)
        return call


class MarginLog:
    """`seed` gives way to a saved one, unless it was `chosen`. So does `emulate`.

    `inherited` counts the calls of a version that chose some positions otherwise, which a run must then ask for too.
    """

    def __init__(
        self,
        source: MarginSource,
        checkpoint: Checkpoint,
        workers: Workers,
        seed: int,
        *,
        chosen: bool,
        emulate: bool,
    ) -> None:
        self._source, self._checkpoint, self._workers = source, checkpoint, workers
        self.ledger = Ledger(
            source,
            checkpoint,
            workers,
            record=self._record,
            turn=lambda: self._pace.turn(len(self._log)),
            emulating=emulate,
        )
        self._log = self.ledger.log
        self._pace = Pace(_FEWEST_TO_SAVE // 10 if emulate else _FEWEST_TO_SAVE)
        self.run = FailureRun(seed, np.empty((0, source.density.layout.size)), emulate)
        if checkpoint.saved is not None:
            with reporting_damage(checkpoint.folder):
                self.run = from_tree(FailureRun, {"emulating": False} | checkpoint.saved["run"])
        if chosen and seed != self.run.seed:
            remedy = "Pass the same `random_seed` or None to resume it, or choose another folder."
            raise refusal(checkpoint.folder, "is of a run with another seed", remedy)
        old = (checkpoint.saved or {}).get(format1.SECTION)
        self._migrating = old is not None
        if checkpoint.saved is not None and old is None:
            old = (checkpoint.read(format1.KEPT_AS) or {}).get(format1.SECTION)
        history = self._log.history()
        self.inherited: int = (checkpoint.saved or {}).get(_INHERITED, len(history) + bool(old))
        self._check_the_margin([call for call in history.values() if call.function == MARGIN], old)
        self._old_values = old["values"] if old else {}
        # What the log has taken over is judged there, and may have been retracted.
        taken = (
            {format1.digest(x.tobytes()) for batch in self._log.batches() for x in batch.positions}
            if old
            else set()
        )
        fresh = {key: value for key, value in self._old_values.items() if key not in taken}
        # One NaN can decide an estimate, so even a lone one is doubted.
        self.ledger.known = self._known = _WithFormat1(self.ledger.recall(least_streak=1), fresh, self._log)

    def _check_the_margin(self, calls: list[Call], old: Any) -> None:
        calls = [call for call in calls if not call.failed]
        positions = np.array([call.position for call in calls])
        values = np.array([call.value for call in calls])
        chosen: Any = []
        if calls:
            failing = np.flatnonzero(values <= 0)
            chosen = cdist(self.run.modes, positions).argmin(axis=1).tolist()
            chosen += [
                *failing[far_apart(positions[failing], _FAILING_PROBES)],
                *far_apart(positions, _OUTLYING_PROBES),
            ]
            chosen = list(dict.fromkeys(chosen))
        elif old is not None:
            positions = old["probe"][None]
            values = np.array([old["values"][format1.digest(old["probe"].tobytes())]])
            chosen = np.isfinite(values)
        require_same_answers(
            self._checkpoint, self._workers, positions[chosen], values[chosen], single_precision=False
        )

    def margin(self) -> Any:
        """The margin's evaluator. A cheap one is simply called here, and called again on resuming."""
        margin, ledger = self._source.evaluator(0), self.ledger
        logged = is_costly(self._source.density) and (ledger.saved or not self._workers.local)
        return (
            ledger.evaluator(margin)
            if logged or ledger.emulating or takes_batches(margin.binding)
            else margin
        )

    def likelihood(self, evaluator: Any) -> Any:
        """An evaluator of the inputs' costly density, whose calls are logged too, and made here."""
        return self.ledger.evaluator(evaluator, function=LIKELIHOOD) if self.ledger.saved else evaluator

    def _record(self, calls: list[Call]) -> None:
        self._log.add(calls)
        if self._pace.save_is_due(len(self._log), len(self._log)):
            self.save()

    def save(self, modes: Any = None) -> None:
        self.run = replace(self.run, modes=self.run.modes if modes is None else modes)
        if len(self._log) or modes is not None:
            self._checkpoint.save(
                {"run": self.run, call_log.SECTION: self._log.section(), _INHERITED: self.inherited}
            )
        self._pace.note_save(len(self._log))

    def note_on_format1(self) -> str:
        """What the migration has cost, if anything."""
        paid = len(self._log) - len(self._known.reused)
        if not (self._migrating and paid):
            return ""
        saved, reused = len(self._old_values), len(set(self._known.reused))
        return (
            f"The checkpoint in '{self._checkpoint.folder}' was written by an earlier version, which did not "
            f"save its calls' positions. This run reused {reused:,} of its {saved:,} values, and had to repeat "
            f"{min(saved - reused, paid):,} calls. The old file is kept as {format1.KEPT_AS}."
        )
