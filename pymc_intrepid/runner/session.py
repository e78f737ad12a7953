"""A run of `sample` as it stands: its chains, its log and its count of calls, and the saving of them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType, log_warning

from pymc_intrepid.execution.ledger import Ledger
from pymc_intrepid.execution.outage import OutageWatch
from pymc_intrepid.execution.pace import Pace, Turn
from pymc_intrepid.execution.progress import Bar
from pymc_intrepid.execution.workers import Workers
from pymc_intrepid.kernels.target import NO_LIMIT
from pymc_intrepid.runner.budget import chain_allowance
from pymc_intrepid.runner.state import ChainTrace, SamplingRun, WarmupInputs, chain_tree
from pymc_intrepid.runner.tasks import Job
from pymc_intrepid.sampler.diagnostics import first_of_each_kind
from pymc_intrepid.sampler.mixing import modes_at
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.corrected import Corrected
from pymc_intrepid.storage import call_log
from pymc_intrepid.storage.checkpoint import Checkpoint
from pymc_intrepid.storage.records import Call

# Less work than this is not worth a save: calls of a black box, or microseconds by the model's estimate.
_LEAST_CALLS, _LEAST_WORK = 10, 5e3
_QUICK_SECONDS = 0.1
_SHOWN_MODES, _SHOWN_DRAWS = 3, 1000


class Session:
    """A session holds all that a run saves. `draws` is per chain; None asks for as many as the budget buys."""

    def __init__(
        self,
        job: Job,
        checkpoint: Checkpoint,
        workers: Workers,
        run: SamplingRun,
        warmup: WarmupInputs,
        traces: list[ChainTrace],
        draws: int | None,
    ) -> None:
        self.job = job
        self.checkpoint = checkpoint
        self.workers = workers
        self.ledger = Ledger(
            job, checkpoint, workers, record=self._record_own, turn=self.turn, emulating=warmup.emulating
        )
        self.log = self.ledger.log
        self.run, self.warmup, self.traces = run, warmup, traces
        self.wanted = math.inf if draws is None else draws
        # Each trace as it was when its solver last answered. Only that is saved, in case an outage has begun.
        self._sound = list(traces)
        self.outages = OutageWatch(workers, run.false_alarms, self.charge)
        density = job.setup.density
        self._pace = Pace(
            _LEAST_CALLS if density.black_box else _LEAST_WORK / (density.call_cost + 0.1), run.seconds
        )
        self.bar, self._warned = Bar(False), set[str]()
        self._reported = 0, 0.0

    @property
    def allowance(self) -> int:
        """Each chain's calls in all."""
        return chain_allowance(self.run.max_calls, len(self.traces), self.run.overhead)

    @property
    def calls(self) -> int:
        under_way = len(self.log) - self.warmup.first_call if self.untuned or self.warmup.emulating else 0
        return self.run.overhead + under_way + sum(trace.chain.calls for trace in self.traces)

    @property
    def untuned(self) -> list[int]:
        return [index for index, trace in enumerate(self.traces) if self.run.search and trace.chain.searching]

    def _exhausted(self, trace: ChainTrace) -> bool:
        return trace.chain.calls + self.job.outputs.costly.most_calls >= self.allowance

    def draws_left(self, trace: ChainTrace) -> float:
        wanted = self.wanted
        if wanted < math.inf:  # Draws beyond the end of another chain would not be returned.
            wanted = min([wanted, *(len(other.draws) for other in self.traces if self._exhausted(other))])
        return wanted - len(trace.draws)

    def done(self, trace: ChainTrace) -> bool:
        return self._exhausted(trace) or self.draws_left(trace) <= 0

    def _expected_calls(self, trace: ChainTrace) -> int:
        """One chain's calls by the end. Before it draws, and with no budget to go by, this errs low."""
        chain = trace.chain
        if self.done(trace):
            return chain.calls
        per_draw = (chain.calls - chain.tuning_calls + 1) / (chain.draws + 1)
        return int(min(self.allowance, chain.calls + per_draw * self.draws_left(trace)))

    def _expected_total(self) -> int:
        return max(self.calls, self.run.overhead + sum(map(self._expected_calls, self.traces)))

    def turn(self, trace: ChainTrace | None = None) -> Turn:
        """Give the next turn of a chain, or else of a task of the warm-up."""
        turn = self._pace.turn(
            self._expected_total() / len(self.traces) if trace is None else self._expected_calls(trace)
        )
        return turn if self.job.saved else replace(turn, calls=NO_LIMIT)

    def record(self, calls: Sequence[Call], stream: int | None = None) -> None:
        """Log these calls, and raise if they show an outage."""
        self.log.add(calls)
        if self.job.logged or self.job.setup.density.black_box:
            self.outages.see(calls, stream)

    def _record_own(self, calls: Sequence[Call]) -> None:
        """The calls of this process's work may come one at a time, and a quick one takes less than a report does."""
        self.record(calls)
        logged, seconds = self._reported
        if len(self.log) >= logged + _LEAST_CALLS or self._pace.seconds > seconds + _QUICK_SECONDS:
            self._reported = len(self.log), self._pace.seconds
            self.report()

    def charge(self, calls: int) -> None:
        """Count calls that are no chain's."""
        self.run = replace(self.run, overhead=self.run.overhead + calls)

    def rule_out_an_outage(self) -> None:
        self.outages.settle()

    def try_the_simulator(self) -> None:
        """Raise if the simulator is down. Unlike `rule_out_an_outage`, this costs the same in any order of answers."""
        if self.calls < (self.run.max_calls or math.inf):
            self.outages.check()

    def update(self, traces: dict[int, ChainTrace], warmup: WarmupInputs | None = None) -> None:
        new = [traces.get(index, trace) for index, trace in enumerate(self.traces)]
        kept = [self._sound[k] if self.outages.in_doubt(k) else trace for k, trace in enumerate(new)]
        self.traces, self._sound, self.warmup = new, kept, warmup or self.warmup

    def report(self) -> None:
        """Show the progress and any new kind of warning, and save if that is due."""
        # The warnings stay in the chains, so that a resumed run repeats them.
        for kind, message in first_of_each_kind(x.diagnostics for x, _ in self.traces if x.draws).items():
            if kind not in self._warned:
                self._warned.add(kind)
                log_warning(SamplerWarning(WarningType.CONVERGENCE, message, "warn"))
        calls, expected = self.calls, self._expected_total()
        drawing = all(trace.chain.draws for trace in self.traces)
        stage = "Done" if self.run.finished else "Sampling" if drawing else "Tuning"
        shown = expected if drawing or math.isinf(self.wanted) else self.run.max_calls
        self.bar.show(stage, calls, shown, self._estimate() if self.bar.due or self.run.finished else None)
        if self._pace.save_is_due(calls, expected):
            self.save()

    def _estimate(self) -> str:
        """The weights of the modes so far or, if there is only one, the first variable's mean."""
        kernel = self.traces[0].chain.kernel
        kernel = kernel.inner if isinstance(kernel, Corrected) else kernel
        length = int(min(self.wanted, *(len(trace.draws) for trace in self.traces)))
        if not length:
            return ""
        step = 1 + length // _SHOWN_DRAWS
        positions = np.concatenate([trace.draws.positions[:length:step] for trace in self.traces])
        # The charts of any other kernel leave out copies or parts.
        modes = modes_at(kernel.plan, positions) if isinstance(kernel, ChartMoves) else np.zeros(1, int)
        if (shares := np.sort(np.bincount(modes) / len(modes))[::-1])[0] < 1:
            listed = " ".join(f"{share:.0%}" for share in shares[:_SHOWN_MODES] if share)
            return f"{length:,} draws, modes {listed}" + " ..." * bool(shares[_SHOWN_MODES:].any())
        outputs = self.job.outputs
        for name, values in outputs.free_values(positions[:: len(self.traces)], 0).items():
            if values.size:
                first = values.reshape(len(values), -1)[:, 0]
                return f"{length:,} draws, {name}{'[0]' * (values.ndim > 1)} {first.mean():.3g} ± {first.std():.2g}"
        return f"{length:,} draws"

    def save(self) -> None:
        self.run = run = replace(self.run, seconds=self._pace.seconds, false_alarms=self.outages.alarms)
        if self.job.saved:
            self.checkpoint.save(
                {
                    "run": run,
                    "draws": [trace.draws for trace in self._sound],
                    "chains": [chain_tree(trace.chain, run) for trace in self._sound],
                    "warmup": self.warmup,
                    call_log.SECTION: self.log.section(),
                }
            )
        self._pace.note_save(self.calls)
