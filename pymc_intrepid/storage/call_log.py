"""The log of costly calls, with their positions and the simulators' inputs and outputs.

Its latest part is a section of the checkpoint. When that has grown large it moves to a file of its own, so that
saving never rewrites much.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.storage.checkpoint import Checkpoint, reporting_damage
from pymc_intrepid.storage.encoding import from_tree
from pymc_intrepid.storage.records import GRADIENT, NO_GRADIENT, Call, Simulation

SECTION = "calls"
_MOST_BYTES, _MOST_BATCHES = 2**22, 500


@dataclass(frozen=True, eq=False)
class SimulationTable:
    """This holds one black box's runs of like shapes. An array has a row for each, or one row if all are equal."""

    name: str
    rows: Integers  # Of the batch: the call that each run was part of.
    inputs: list[NDArray[Any]]
    outputs: list[NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Batch:
    """A batch holds calls as columns, in the order in which they came in."""

    functions: dict[str, Integers]  # The rows that are calls of each.
    positions: Matrix
    values: Vector
    failed: NDArray[np.bool_]
    gradients: Matrix  # For the calls of the gradient alone.
    simulations: list[SimulationTable]

    @classmethod
    def of(cls, calls: Sequence[Call]) -> "Batch":
        functions, positions, values, failed, gradients, _ = zip(*calls, strict=True)
        groups: dict[Any, list[tuple[int, Simulation]]] = {}
        for row, call in enumerate(calls):
            for run in call.simulations:
                forms = [(x.shape, x.dtype) for x in (*run.inputs, *run.outputs)]
                groups.setdefault((run.name, len(run.inputs), *forms), []).append((row, run))
        return cls(
            {name: np.flatnonzero(np.equal(functions, name)) for name in dict.fromkeys(functions)},
            np.array(positions),
            np.array(values),
            np.array(failed),
            np.reshape([gradient for gradient in gradients if gradient.size], (-1, positions[0].size)),
            [_table(*zip(*group, strict=True)) for group in groups.values()],
        )

    @property
    def size(self) -> int:
        arrays = [x for table in self.simulations for x in (*table.inputs, *table.outputs)]
        return sum(x.nbytes for x in (self.positions, self.values, self.gradients, *arrays))

    def calls(self, *, simulations: bool) -> list[Call]:
        functions = {row: name for name, rows in self.functions.items() for row in rows.tolist()}
        gradients = dict(zip(self.functions.get(GRADIENT, ()), self.gradients, strict=True))
        runs: dict[int, list[Simulation]] = {}
        for table in self.simulations if simulations else ():
            for index, row in enumerate(table.rows.tolist()):
                sides = ([x[index % len(x), ...] for x in side] for side in (table.inputs, table.outputs))
                runs.setdefault(row, []).append(Simulation(table.name, *sides))
        columns = zip(self.positions, self.values.tolist(), self.failed.tolist(), strict=True)
        return [
            Call(functions[row], *x, gradients.get(row, NO_GRADIENT), runs.get(row, ()))
            for row, x in enumerate(columns)
        ]


def _table(rows: Any, runs: Any) -> SimulationTable:
    inputs, outputs = (
        [_stacked(column) for column in zip(*side, strict=True)]
        for side in ([run.inputs for run in runs], [run.outputs for run in runs])
    )
    return SimulationTable(runs[0].name, np.array(rows), inputs, outputs)


def _stacked(column: Sequence[Any]) -> NDArray[Any]:
    alike = all(x is column[0] or np.array_equal(x, column[0]) for x in column)
    return np.stack(column[:1] if alike else column)


@dataclass(eq=False)
class LogSection:
    """This is the part of the log that the checkpoint itself holds."""

    count: int = 0
    files: int = 0  # That hold the calls before these batches.
    batches: list[Batch] = field(default_factory=list)
    # The numbers of the calls that failed only for the time being, and so are never used as answers.
    retracted: Integers = field(default_factory=lambda: np.zeros(0, np.int64))


class CallLog:
    """The log holds a run's costly calls, in order. Without a folder it only counts them."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint, self._unsaved = checkpoint, list[Call]()
        with reporting_damage(checkpoint.folder):
            saved = (checkpoint.saved or {}).get(SECTION)
            self._section: LogSection = LogSection() if saved is None else from_tree(LogSection, saved)

    def __len__(self) -> int:
        return self._section.count + len(self._unsaved)

    def add(self, calls: Sequence[Call]) -> None:
        if self._checkpoint.folder is None:
            self._section.count += len(calls)
        else:
            self._unsaved += calls

    def retract(self, numbers: Sequence[int]) -> None:
        self._section.retracted = np.union1d(self._section.retracted, np.array(numbers, np.int64))

    def section(self) -> LogSection:
        """What the checkpoint must save. Any file that this refers to has been written."""
        old = self._section
        if self._unsaved:
            new = LogSection(len(self), old.files, [*old.batches, Batch.of(self._unsaved)], old.retracted)
            self._section, self._unsaved = new, []
        old = self._section
        if len(old.batches) > _MOST_BATCHES or sum(batch.size for batch in old.batches) > _MOST_BYTES:
            self._checkpoint.save({"batches": old.batches}, _file_name(old.files))
            self._section = LogSection(old.count, old.files + 1, [], old.retracted)
        return self._section

    def batches(self) -> Iterator[Batch]:
        for name in map(_file_name, range(self._section.files)):
            yield from self._checkpoint.read_part(name, "batches", list[Batch])
        yield from self._section.batches

    def calls(self, *, simulations: bool = False) -> Iterator[Call]:
        """All the calls in order, read a file at a time."""
        for batch in self.batches():
            yield from batch.calls(simulations=simulations)
        yield from self._unsaved

    def history(self, first: int = 0, *, simulations: bool = False) -> dict[int, Call]:
        """The calls from this number on that have not been retracted, by number."""
        retracted, calls = set(self._section.retracted.tolist()), self.calls(simulations=simulations)
        return {k: call for k, call in enumerate(calls) if k >= first and k not in retracted}


def _file_name(index: int) -> str:
    return f"calls-{index:05}.zip"
