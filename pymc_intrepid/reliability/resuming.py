"""A failure run's calls: where they are made, and the log of them that is its checkpoint.

Given its seed, a run depends on nothing but the values that its calls return. So it resumes by starting again, and the
log answers for as far as it had come. If it now takes another course, an emulator can still learn from those calls.
"""

import logging
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.execution.batching import takes_batches
from pymc_intrepid.execution.calls import Answers, is_costly
from pymc_intrepid.execution.ledger import Ledger
from pymc_intrepid.execution.pace import Pace, Turn
from pymc_intrepid.execution.probes import far_apart, require_same_answers
from pymc_intrepid.execution.workers import Workers
from pymc_intrepid.reliability.margin import UNDEFINED, MarginSource
from pymc_intrepid.storage import call_log, format1
from pymc_intrepid.storage.checkpoint import Checkpoint, refusal, reporting_damage
from pymc_intrepid.storage.encoding import from_tree
from pymc_intrepid.storage.records import LIKELIHOOD, MARGIN, Call, Question

_log = logging.getLogger("pymc")

_FEWEST_TO_SAVE = 100
# A changed margin may differ only where it fails, or only far out where it used not to.
_FAILING_PROBES, _OUTLYING_PROBES = 4, 12


@dataclass(frozen=True, eq=False)
class FailureRun:
    """This is the checkpoint's section on a failure run."""

    seed: int
    modes: Matrix  # A position in each failure mode, once they are known.
    emulating: bool


class _WithFormat1(Answers):
    """These answers include format 1's values, known by their positions' digests. Each joins the log when asked for."""

    def __init__(self, calls: list[Call], values: dict[int, float], log: call_log.CallLog) -> None:
        super().__init__(calls)
        # What the log has taken over is judged there, and may have been retracted.
        taken = {format1.digest(call.position.tobytes()) for call in log.calls()} if values else set()
        self._values = {key: value for key, value in values.items() if key not in taken}
        self._log, self.saved, self.reused = log, len(values), list[Question]()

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
    """This is a failure run's checkpoint and its ledger of calls.

    `seed` gives way to a saved one, unless it was `chosen`. `emulate` says whether a new run would use an emulator.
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
        self._source, self._checkpoint, saved = source, checkpoint, checkpoint.saved or {}
        self.run = FailureRun(seed, np.empty((0, source.density.layout.size)), emulate)
        if saved:
            with reporting_damage(checkpoint.folder):
                self.run = from_tree(FailureRun, {"emulating": False} | saved["run"])
        if chosen and seed != self.run.seed:
            remedy = "Pass the same `random_seed` or None to resume it, or choose another folder."
            raise refusal(checkpoint.folder, "is of a run with another seed", remedy)
        self._pace = Pace(_FEWEST_TO_SAVE // 10 if emulate else _FEWEST_TO_SAVE)
        emulating = emulate or bool(saved.get("first_call"))
        self.ledger = Ledger(
            source, checkpoint, workers, record=self._record, turn=self._turn, emulating=emulating
        )
        self._log, self._migrating = self.ledger.log, format1.SECTION in saved
        old = (saved if self._migrating else (saved and checkpoint.read(format1.KEPT_AS)) or {}).get(
            format1.SECTION
        )
        history = self._log.history()
        # The calls of a version that chose some positions otherwise, which the run must then ask for too.
        self.inherited: int = saved.get("inherited", len(history) + bool(old))
        # The number of the first call of the run's present course, and that of the files of `keeper`.
        self.first_call: int = saved.get("first_call", 0)
        self._input_files: int = saved.get("input_files", 0)
        self._check_the_margin([call for call in history.values() if call.function == MARGIN], old)
        # One NaN can decide an estimate, so even a lone one is tried again.
        calls = self.ledger.recall(least_streak=1)
        self.ledger.known = self._known = _WithFormat1(calls, old["values"] if old else {}, self._log)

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
            self._checkpoint, self.ledger.workers, positions[chosen], values[chosen], single_precision=False
        )

    def rehearse(self, analysis: Callable[[], Any], *, learning: bool) -> None:
        """If the analysis would leave most of the logged calls unasked, begin a new course after them.

        `learning` says whether an emulator will learn from those calls.
        """
        known, own = self.ledger.known.count, len(self._log.history(self.first_call))
        if known - self.ledger.unasked_by([analysis]) < own / 2:
            self.first_call, self.ledger.emulating = len(self._log), learning
            _log.warning(
                f"The run in '{self._checkpoint.folder}' took another course when it was repeated, as it can after an "
                "upgrade, on other hardware or with another `max_calls`. "
                + (
                    f"An emulator learns from its {known:,} calls, and a new final sample is drawn."
                    if learning
                    else f"With no emulator to learn from its {known:,} calls, it starts again. They stay in the log."
                )
            )

    def awaits(self, positions: Matrix) -> bool:
        """Whether the log holds a call of the margin at any of these positions, which the run has yet to ask for."""
        known = copy(self.ledger.known)
        return any(known.take((MARGIN, position.tobytes())) for position in positions)

    def earlier_calls(self) -> list[Call]:
        """The calls of the margin before the present course, with their simulations."""
        history = self._log.history(simulations=True) if self.first_call else {}
        return [call for k, call in history.items() if k < self.first_call and call.function == MARGIN]

    def keeper(self) -> Callable[[Any], Any]:
        """A function that saves each thing it is given, or returns what an earlier run saved in its turn.

        Dependent inputs pass it what they get from the sampler, so that a change there moves no call of the margin.
        """
        numbers = count()

        def keep(value: Any) -> Any:
            name = f"inputs-{(number := next(numbers)):05}.zip"
            if number < self._input_files:
                saved = self._checkpoint.read_part(name, "value", type(value))
                if np.shape(saved) == np.shape(value):
                    return saved
            self._checkpoint.save({"value": value}, name)
            self._input_files = number + 1
            return value

        return keep if self.ledger.saved and is_costly(self._source.density) else lambda value: value

    def margin(self, *, emulating: bool) -> Any:
        """A new evaluator of the margin. A cheap one is simply called here, and called again on resuming."""
        margin, ledger = self._source.evaluator(0), self.ledger
        logged = is_costly(self._source.density) and (ledger.saved or not ledger.workers.local)
        return ledger.evaluator(margin) if logged or emulating or takes_batches(margin.binding) else margin

    def likelihood(self, evaluator: Any) -> Any:
        """An evaluator of the inputs' costly density, whose calls are logged too, and made here."""
        return self.ledger.evaluator(evaluator, function=LIKELIHOOD) if self.ledger.saved else evaluator

    def _turn(self) -> Turn:
        return self._pace.turn(len(self._log))

    def _record(self, calls: list[Call]) -> None:
        self._log.add(calls)
        if self._pace.save_is_due(len(self._log), len(self._log)):
            self.save()

    def save(self) -> None:
        if len(self._log) or len(self.run.modes):
            numbers = {
                "inherited": self.inherited,
                "first_call": self.first_call,
                "input_files": self._input_files,
            }
            self._checkpoint.save({"run": self.run, call_log.SECTION: self._log.section(), **numbers})
        self._pace.note_save(len(self._log))

    def note_on_format1(self) -> str:
        """What the migration has cost, if anything."""
        paid = len(self._log) - len(self._known.reused)
        if not (self._migrating and paid):
            return ""
        saved, reused = self._known.saved, len(set(self._known.reused))
        return (
            f"The checkpoint in '{self._checkpoint.folder}' was written by an earlier version, which did not "
            f"save its calls' positions. This run reused {reused:,} of its {saved:,} values, and had to repeat "
            f"{min(saved - reused, paid):,} calls. The old file is kept as {format1.KEPT_AS}."
        )
