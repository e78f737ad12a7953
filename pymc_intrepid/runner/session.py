"""A run of `sample` as it stands: its chains, its log and its count of calls, and the saving of them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_intrepid.execution.dispatch import Turn
from pymc_intrepid.execution.outage import OutageWatch
from pymc_intrepid.execution.pace import Pace
from pymc_intrepid.execution.progress import Bar
from pymc_intrepid.execution.workers import Workers
from pymc_intrepid.kernels.target import NO_LIMIT
from pymc_intrepid.runner.budget import chain_allowance
from pymc_intrepid.runner.state import Lane, Run, WarmupInputs, chain_tree
from pymc_intrepid.runner.tasks import Job
from pymc_intrepid.sampler.mixing import modes_at
from pymc_intrepid.storage import call_log
from pymc_intrepid.storage.checkpoint import Checkpoint
from pymc_intrepid.storage.records import Call

# Less work than this is not worth a save: calls of a black box, or microseconds by the model's estimate.
_LEAST_CALLS, _LEAST_WORK = 10, 5e3
_QUICK_SECONDS = 0.1
_SHOWN_MODES, _SHOWN_DRAWS = 3, 1000


class Session:
    """`draws` is per chain; None asks for as many as the budget buys."""

    def __init__(
        self,
        job: Job,
        checkpoint: Checkpoint,
        workers: Workers,
        run: Run,
        warmup: WarmupInputs,
        lanes: list[Lane],
        draws: int | None,
    ) -> None:
        self.job = job
        self.checkpoint = checkpoint
        self.workers = workers
        self.log = call_log.CallLog(checkpoint)
        self.run, self.warmup, self.lanes = run, warmup, lanes
        self.wanted = math.inf if draws is None else draws
        # Each lane as it was when its solver last answered. Only that is saved, in case an outage has begun.
        self._sound = list(lanes)
        self.outages = OutageWatch(workers, run.false_alarms)
        density = job.setup.density
        self._pace = Pace(
            _LEAST_CALLS if density.black_box else _LEAST_WORK / (density.call_cost + 0.1), run.seconds
        )
        self.bar: Bar | None = None
        self._reported = 0, 0.0

    @property
    def allowance(self) -> int:
        """Each chain's calls in all."""
        return chain_allowance(self.run.max_calls, len(self.lanes), self.run.overhead)

    @property
    def calls(self) -> int:
        under_way = len(self.log) - self.warmup.first_call if self.untuned or self.warmup.emulating else 0
        return self.run.overhead + under_way + sum(lane.chain.calls for lane in self.lanes)

    @property
    def untuned(self) -> list[int]:
        return [index for index, lane in enumerate(self.lanes) if self.run.search and lane.chain.searching]

    def _exhausted(self, lane: Lane) -> bool:
        return lane.chain.calls + self.job.outputs.most_calls >= self.allowance

    def draws_left(self, lane: Lane) -> float:
        wanted = self.wanted
        if wanted < math.inf:  # Draws beyond the end of another chain would not be returned.
            wanted = min([wanted, *(len(other.draws) for other in self.lanes if self._exhausted(other))])
        return wanted - len(lane.draws)

    def done(self, lane: Lane) -> bool:
        return self._exhausted(lane) or self.draws_left(lane) <= 0

    def _expected_calls(self, lane: Lane) -> int:
        """One chain's calls by the end. Before it draws, and with no budget to go by, this errs low."""
        chain = lane.chain
        if self.done(lane):
            return chain.calls
        per_draw = (chain.calls - chain.tuning_calls + 1) / (chain.draws + 1)
        return int(min(self.allowance, chain.calls + per_draw * self.draws_left(lane)))

    def _expected_total(self) -> int:
        return max(self.calls, self.run.overhead + sum(map(self._expected_calls, self.lanes)))

    def turn(self, lane: Lane | None = None) -> Turn:
        """Of a chain, or else of a task of the warm-up."""
        turn = self._pace.turn(
            self._expected_total() / len(self.lanes) if lane is None else self._expected_calls(lane)
        )
        return turn if self.job.saved else replace(turn, calls=NO_LIMIT)

    def record(self, calls: Sequence[Call], stream: int | None = None) -> None:
        """Raises if they show an outage."""
        self.log.add(calls)
        if self.job.with_simulations:
            self._charge(self.outages.see(calls, stream))

    def record_warm_up(self, calls: Sequence[Call]) -> None:
        """These may come one at a time, and a quick one takes less than a report does."""
        self.record(calls)
        logged, seconds = self._reported
        if len(self.log) >= logged + _LEAST_CALLS or self._pace.seconds > seconds + _QUICK_SECONDS:
            self._reported = len(self.log), self._pace.seconds
            self.report()

    def _charge(self, calls: int) -> None:
        if calls:
            self.run = replace(self.run, overhead=self.run.overhead + calls, false_alarms=self.outages.alarms)

    def rule_out_an_outage(self) -> None:
        self._charge(self.outages.settle())

    def try_the_simulator(self) -> None:
        """Raises if it is down. Unlike `rule_out_an_outage`, its cost does not depend on the order of the answers."""
        if self.calls < (self.run.max_calls or math.inf):
            self._charge(self.outages.check(None))

    def update(self, lanes: dict[int, Lane], warmup: WarmupInputs | None = None) -> None:
        new = [lanes.get(index, lane) for index, lane in enumerate(self.lanes)]
        kept = [self._sound[k] if self.outages.in_doubt(k) else lane for k, lane in enumerate(new)]
        self.lanes, self._sound, self.warmup = new, kept, warmup or self.warmup

    def report(self) -> None:
        """Show the progress, and save if that is due."""
        calls, expected = self.calls, self._expected_total()
        if self.bar is not None:
            drawing = all(lane.chain.draws for lane in self.lanes)
            stage = "Done" if self.run.finished else "Sampling" if drawing else "Tuning"
            shown = expected if drawing or math.isinf(self.wanted) else self.run.max_calls
            self.bar.show(
                stage, calls, shown, self._estimate() if self.bar.due or self.run.finished else None
            )
        if self._pace.save_is_due(calls, expected):
            self.save()

    def _estimate(self) -> str:
        """The weights of the modes so far or, if there is only one, the first variable's mean."""
        plan = self.lanes[0].chain.plan
        length = int(min(self.wanted, *(len(lane.draws) for lane in self.lanes)))
        if plan is None or not length:
            return ""
        step = 1 + length // _SHOWN_DRAWS
        positions = np.concatenate([lane.draws.positions[:length:step] for lane in self.lanes])
        shares = np.sort(np.bincount(modes_at(plan, positions)) / len(positions))[::-1]
        if shares[0] < 1 and not self.lanes[0].chain.folding:
            listed = " ".join(f"{share:.0%}" for share in shares[:_SHOWN_MODES] if share)
            return f"{length:,} draws, modes {listed}" + " ..." * bool(shares[_SHOWN_MODES:].any())
        outputs = self.job.outputs
        for name, values in outputs.free_values(positions[:: len(self.lanes)], 0).items():
            if values.size:
                first = values.reshape(len(values), -1)[:, 0]
                return f"{length:,} draws, {name}{'[0]' * (values.ndim > 1)} {first.mean():.3g} ± {first.std():.2g}"
        return f"{length:,} draws"

    def save(self) -> None:
        self.run = run = replace(self.run, seconds=self._pace.seconds)
        if self.job.saved:
            self.checkpoint.save(
                {
                    "run": run,
                    "draws": [lane.draws for lane in self._sound],
                    "chains": [chain_tree(lane.chain, run) for lane in self._sound],
                    "warmup": self.warmup,
                    call_log.SECTION: self.log.section(),
                }
            )
        self._pace.note_save(self.calls)
