"""A chain's turn on a worker. It takes a copy of the chain, and returns its successor, its draws and its calls."""

import math
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.execution.calls import Interceptor, has_failed, is_costly
from pymc_intrepid.execution.interception import listen
from pymc_intrepid.execution.outputs import Outputs, Recorder
from pymc_intrepid.execution.pace import Turn
from pymc_intrepid.execution.workers import run_has_ended
from pymc_intrepid.model.setup import BoundProblem, Setup, measured_call_time
from pymc_intrepid.runner.state import Columns, Draws, SamplingRun
from pymc_intrepid.sampler.chain import STATS, Chain
from pymc_intrepid.storage.records import DETERMINISTICS, LIKELIHOOD, Call, Question


@dataclass(frozen=True)
class Job:
    """The job is what each worker is sent. `saved` says whether the run has a checkpoint."""

    setup: Setup
    outputs: Outputs
    saved: bool
    has_log: bool = False  # Whether that holds calls already, which the run must then ask for again.
    function = LIKELIHOOD

    @cached_property
    def costly(self) -> bool:
        """Whether calls are worth a log, and a worker each. Those that fit latents are too many and too large."""
        return is_costly(self.setup.density) and (self.has_log or not self.setup.integrates_at_once())

    @property
    def logged(self) -> bool:
        return self.saved and self.costly

    def evaluator(self, seed: int) -> BoundProblem:
        problem = self.setup.problem(None, seed)
        return problem.without_latents() if self.costly else problem


@dataclass(frozen=True)
class Goal:
    """A goal is what is left for one chain to do."""

    run: SamplingRun
    allowance: int  # The chain's calls in all.
    draws: float  # Still wanted; may be infinite.
    values: Columns  # Of the costly outputs at its last draw.


class _ChainTurn:
    """A chain's turn has a problem of its own, keeps the calls for the log, and knows when it is over."""

    def __init__(self, job: Job, seed: int, turn: Turn) -> None:
        self.problem, self.calls = job.evaluator(seed), list[Call]()
        if job.logged:
            self._interceptor = Interceptor(self.problem, LIKELIHOOD, self._answer)
            self.problem = self._interceptor.evaluator
        self._last_call, self._deadline = turn.calls, time.monotonic() + turn.seconds

    def _answer(self, question: Question) -> Call:
        self.calls.append(self._interceptor.make(question))
        return self.calls[-1]

    @property
    def over(self) -> bool:
        return self.problem.calls >= self._last_call or time.monotonic() > self._deadline or run_has_ended()


def time_a_call(job: Job, position: Vector) -> tuple[float, int, list[Call]]:
    """The microseconds that a call is taken to need, the count of calls made, and those for the log."""
    job.evaluator(0)(np.empty((0, position.size)))  # Loading the code is no part of a call.
    work = _ChainTurn(job, 0, Turn(0.0, 0))
    with work.problem.explaining_errors():
        return measured_call_time(work.problem, position), work.problem.calls, work.calls


def advance(job: Job, chain: Chain, goal: Goal, turn: Turn) -> tuple[Chain, Draws, list[Call]]:
    """Work on a chain until its turn is over or it is done. A warm-up that is left to it is made in one go."""
    work, draws = _ChainTurn(job, chain.seed, turn), Draws(np.empty((0, chain.position.size)))
    problem, run = work.problem, goal.run
    with problem.explaining_errors(), problem.limited_to(goal.allowance - chain.calls):
        while run.search and chain.searching:
            chain.tune(problem)
        chain.warmup = None
        while not chain.draws and chain.tuning_draws < run.burn_in_draws and chain.calls < run.burn_in_calls:
            chain.tuning_draw(problem)
            if work.over:
                return chain, draws, work.calls
        if not chain.draws:
            problem.audit(chain)
        draws = _draw(job, chain, goal, work)
    return chain, draws, work.calls


def _draw(job: Job, chain: Chain, goal: Goal, work: _ChainTurn) -> Draws:
    problem, reserve, values = work.problem, job.outputs.costly.most_calls, goal.values
    recorder = Recorder(job.outputs.costly) if job.outputs.costly_names else None
    if recorder:
        listen(problem.binding, recorder.hear)
    chain.planned_draws = None if math.isinf(goal.draws) else chain.draws + int(goal.draws)
    positions: list[Vector] = []
    all_stats, all_values = [], []
    while len(positions) < goal.draws and chain.calls + reserve < goal.allowance:
        before = chain.position.copy()
        with problem.limited_to(goal.allowance - reserve - chain.calls):
            stats = chain.draw(problem)
        if stats is None:
            chain.diagnostics.review(chain.calls - chain.tuning_calls, chain.nans, chain.draws)
            break
        positions.append(chain.position.copy())
        if recorder:
            if not (values and np.array_equal(before, chain.position)):
                values, runs = recorder.values_at(chain.position)
                calls = len(runs) + job.outputs.costly.hides_a_box
                chain.calls += calls
                stats["intrepid_calls"] += calls
                if runs and job.saved:
                    failed = has_failed(0.0, runs)
                    work.calls.append(Call(DETERMINISTICS, positions[-1], 0.0, failed, simulations=runs))
            recorder.know(())
        all_stats.append(stats)
        all_values.append(values)
        if work.over:
            break
    return Draws(
        np.reshape(positions, (-1, problem.dimension)),
        {name: np.array([stats[name] for stats in all_stats], dtype) for name, dtype in STATS.items()},
        {name: np.array([values[name] for values in all_values]) for name in job.outputs.costly_names},
    )
