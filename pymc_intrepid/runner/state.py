"""The sections that a run of `sample` saves. A change to these fields, or to a chain's, needs a new format."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.emulation.regression import Emulator
from pymc_intrepid.sampler.chain import Chain
from pymc_intrepid.sampler.diagnostics import Diagnostics
from pymc_intrepid.sampler.kernel import Kernel, State
from pymc_intrepid.storage.encoding import as_tree, fields_from_tree

Columns = dict[str, NDArray[Any]]

# Stats that tell what happened since the draw before. The others describe the draw itself.
_COUNTS = ("intrepid_calls", "_proposed", "_accepted", "diverging")
# What is saved of a tuned chain. The rest follows from the call of `sample`, or belongs to its warm-up.
CHAIN_FIELDS: dict[str, Any] = {"state": State, "kernel": Kernel | None, "diagnostics": Diagnostics}
CHAIN_FIELDS |= dict.fromkeys(("tuned", "disturbed"), bool) | {"planned_draws": int | None}
CHAIN_FIELDS |= dict.fromkeys(
    ("tuning_draws", "tuning_calls", "draws", "calls", "nans", "infinity_checks"), int
)


@dataclass(frozen=True)
class SamplingRun:
    seeds: list[int]
    max_calls: int | None  # Of the latest call of `sample`.
    search: bool  # False for the published chain, and if `tune` is 0.
    burn_in_draws: int  # Discarded, after any search.
    burn_in_calls: int  # A chain that has spent this many makes no more of them.
    overhead: int = 0  # Calls that were no chain's.
    false_alarms: int = 0  # Of an outage.
    finished: bool = False
    settled: int = 0  # Draws that have been returned, and so must stay as they are.
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class WarmupInputs:
    """With the seed and the log, these decide the warm-ups that are under way. Nothing else of them is saved."""

    budget: int | None  # Of all the chains, which then share one warm-up.
    hints: Matrix  # Good positions from a warm-up that could not be repeated,
    hint_logps: Vector  # and their log densities.
    call_time: float | None = None  # A black box's, once it has been measured.
    first_call: int = 0  # Its number in the log. With emulators, that of the round of draws under way.
    emulating: bool = False
    emulators: list[Emulator] = field(default_factory=list)  # Once they are learnt. They then never change.


@dataclass(frozen=True, eq=False)
class Draws:
    """One chain's draws, in sampled space."""

    positions: Matrix
    stats: Columns = field(default_factory=dict)
    values: Columns = field(default_factory=dict)  # Of the outputs that need a black box.

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: Any) -> Self:
        return self._mapped(lambda column: column[rows], self)

    def __add__(self, other: Self) -> Self:
        if not (len(self) and len(other)):
            return self if len(self) else other
        return self._mapped(lambda *columns: np.concatenate(columns), self, other)

    @classmethod
    def _mapped(cls, function: Callable[..., Any], *parts: Self) -> Self:
        return cls(
            function(*(part.positions for part in parts)),
            {name: function(*(part.stats[name] for part in parts)) for name in parts[0].stats},
            {name: function(*(part.values[name] for part in parts)) for name in parts[0].values},
        )

    def thinned(self, count: int) -> Self:
        """Evenly spaced draws, each with the counts of those skipped before it."""
        rows = np.arange(1, count + 1) * len(self) // count - 1
        kept = self[rows]
        for name, column in self.stats.items():
            if name.endswith(_COUNTS):
                kept.stats[name] = np.diff(np.cumsum(column)[rows], prepend=0).astype(column.dtype)
        return kept


class ChainTrace(NamedTuple):
    """Only ever replaced whole, so that Ctrl-C cannot part a chain from its draws."""

    chain: Chain
    draws: Draws


def chain_tree(chain: Chain, run: SamplingRun) -> dict[str, Any]:
    """Of a chain whose warm-up has not ended, only the start and the calls are saved."""
    if run.search and chain.searching:
        return {"position": chain.position, "calls": chain.calls}
    return {name: as_tree(getattr(chain, name)) for name in CHAIN_FIELDS}


def restored_chain(new: Chain, tree: dict[str, Any]) -> Chain:
    """`new` has the same seed and settings."""
    if "position" in tree:
        return replace(new, state=replace(new.state, position=tree["position"]), calls=tree["calls"])
    return replace(new, **fields_from_tree(CHAIN_FIELDS, tree))
