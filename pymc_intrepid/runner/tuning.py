"""Warm-ups that run in the calling process: the one that chains share under a budget, and all costly ones.

Their batches and tasks go to the workers, and their calls to the log. A warm-up that was stopped runs again from its
beginning, and the log answers for as far as it had come.
"""

import logging
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.execution.calls import Answers, is_costly
from pymc_intrepid.execution.dispatch import Dispatcher, UnpaidCallError
from pymc_intrepid.execution.outage import LONG_STREAK, sound_calls
from pymc_intrepid.execution.probes import high_and_far_apart
from pymc_intrepid.kernels.target import NO_LIMIT
from pymc_intrepid.model.repeatability import require_repeatable
from pymc_intrepid.runner.session import Session
from pymc_intrepid.runner.state import Lane, WarmupInputs
from pymc_intrepid.runner.tasks import Job, time_a_call
from pymc_intrepid.sampler.chain import Chain
from pymc_intrepid.sampler.options import COSTLY_CALL_TIME
from pymc_intrepid.storage.records import GRADIENT, LIKELIHOOD, Call

_log = logging.getLogger("pymc")
_MOST_HINTS = 16


def check_the_simulator(session: Session) -> None:
    """A run's first calls make sure that a black box repeats its answers. The chains share their cost."""
    if not session.job.setup.density.black_box:
        return
    _forgive_an_outage_from_the_start(session)
    if session.calls > session.run.overhead:
        return
    paid, own = list[Call](), session.job.evaluator(0)
    problem = Dispatcher(
        own,
        LIKELIHOOD,
        session.workers,
        with_simulations=session.job.logged,
        known=Answers(),
        report=paid.extend,
        turn=session.turn,
    ).evaluator
    with problem.explaining_errors():
        require_repeatable(
            problem, own.binding, np.vstack([session.lanes[0].chain.position, own.parent_draws])
        )
    session.record(paid)
    inputs, chains = session.warmup, {k: lane.chain for k, lane in enumerate(session.lanes)}
    inputs = replace(inputs, budget=inputs.budget and inputs.budget - len(paid), first_call=len(session.log))
    session.update(charged(session, chains, len(paid)), inputs)


def _forgive_an_outage_from_the_start(session: Session) -> None:
    """If no call of a resumed run has been answered, it begins again with its whole budget."""
    history = session.log.history() if session.job.logged and session.untuned else {}
    if history and all(call.failed for call in history.values()):
        session.log.retract(list(history))
        inputs, spent = session.warmup, sum(lane.chain.calls for lane in session.lanes)
        lanes = [Lane(replace(chain, calls=0, tuning_calls=0), draws) for chain, draws in session.lanes]
        inputs = replace(inputs, budget=inputs.budget and inputs.budget + spent, first_call=len(session.log))
        session.update(dict(enumerate(lanes)), inputs)


def warm_up(session: Session) -> None:
    """Any chain that is still untuned after this is ready to make its own warm-up on a worker."""
    if not session.untuned:
        return
    density = session.job.setup.density
    if density.black_box and session.warmup.budget is None and session.warmup.call_time is None:
        start = session.lanes[session.untuned[0]].chain.position
        ((call_time, count, calls),) = session.workers.map(time_a_call, [(start,)])
        session.log.add(calls)
        session.run = replace(session.run, overhead=session.run.overhead + count)
        session.update({}, replace(session.warmup, call_time=call_time, first_call=len(session.log)))
    slow = is_costly(density) and session.warmup.call_time in (None, COSTLY_CALL_TIME)
    if session.warmup.budget is not None:
        _tune(session, [session.untuned])
    elif slow or session.job.logged:
        _tune(session, [[index] for index in session.untuned])
    else:
        session.update({k: Lane(new_chain(session, k), session.lanes[k].draws) for k in session.untuned})


def new_chain(session: Session, index: int) -> Chain:
    setup, inputs, old = session.job.setup, session.warmup, session.lanes[index].chain
    effort = setup.effort(inputs.budget, inputs.call_time)
    return deepcopy(replace(old, effort=effort, hints=inputs.hints, tuning_calls=old.calls))


def _tune(session: Session, groups: list[list[int]]) -> None:
    """The chains of a group share one warm-up."""
    leaders = [group[0] for group in groups]
    known = Answers(_replayable_calls(session, leaders) if session.job.logged else ())
    tuned = session.workers.together([partial(_tuned, session, index, known) for index in leaders])
    session.rule_out_an_outage()
    lanes: dict[int, Lane] = {}
    for group, first in zip(groups, tuned, strict=True):
        others = {index: new_chain(session, index) for index in group[1:]}
        for chain in others.values():
            chain.adopt(first)
        lanes |= charged(session, {group[0]: replace(first, warmup=None), **others}, 0)
    session.update(lanes)
    session.save()


def _replayable_calls(session: Session, leaders: list[int]) -> list[Call]:
    """Those of the warm-ups under way, if these ask for all of them again. If not, they start anew."""
    history = session.log.history(session.warmup.first_call)
    paid = sound_calls(session.log, history, session.workers, LONG_STREAK)
    unasked = Answers(paid)
    for index in leaders if paid else ():
        with suppress(UnpaidCallError):
            _tuned(session, index, unasked, replay_only=True)
    if not unasked.count:
        return paid
    start_again(session, paid)
    return []


def _tuned(session: Session, index: int, known: Answers, *, replay_only: bool = False) -> Chain:
    chain = new_chain(session, index)
    problem = session.job.evaluator(chain.seed)

    if is_costly(session.job.setup.density):
        problem = Dispatcher(
            problem,
            LIKELIHOOD,
            session.workers,
            with_simulations=session.job.logged,
            known=known,
            report=session.record_warm_up,
            turn=session.turn,
            seed=chain.seed,
            replay_only=replay_only,
        ).evaluator
    with problem.explaining_errors(), problem.limited_to(session.warmup.budget or NO_LIMIT):
        while chain.searching:
            chain.tune(problem)
    return chain


def charged(session: Session, chains: dict[int, Chain], calls: int) -> dict[int, Lane]:
    """The chains' lanes, with these calls and all their earlier ones shared equally."""
    calls += sum(chain.calls for chain in chains.values())
    shares = [(calls + place) // len(chains) for place in range(len(chains))]
    return {
        index: Lane(replace(chain, calls=share, tuning_calls=share), session.lanes[index].draws)
        for (index, chain), share in zip(chains.items(), shares, strict=True)
    }


def hinted(session: Session, positions: Matrix, logps: Vector, most: int) -> WarmupInputs:
    """The inputs of a new warm-up, whose scouts start from the best of these points."""
    inputs, best = session.warmup, high_and_far_apart(positions, logps, most)
    hints, hint_logps = np.vstack([inputs.hints, positions[best]]), np.append(inputs.hint_logps, logps[best])
    return replace(inputs, hints=hints, hint_logps=hint_logps, first_call=len(session.log))


def start_again(session: Session, paid: list[Call]) -> None:
    inputs = hinted(session, *logged_densities(session.job, paid), _MOST_HINTS)
    inputs = replace(inputs, budget=inputs.budget and max(inputs.budget - len(paid), 1))
    session.update(charged(session, {k: session.lanes[k].chain for k in session.untuned}, len(paid)), inputs)
    _log.warning(
        f"The warm-up in '{session.checkpoint.folder}' took another course when it was repeated, as it does after an "
        f"upgrade, on other hardware or after an outage. A new one starts from the best of its {len(paid):,} calls."
    )


def logged_densities(job: Job, calls: list[Call]) -> tuple[Matrix, Vector]:
    """The positions of calls of the likelihood or its gradient, and the whole log density at each."""
    problem = job.evaluator(0)
    positions = np.reshape([call.position for call in calls], (-1, problem.dimension))
    priors = np.where([call.function == GRADIENT for call in calls], 0.0, problem.log_priors(positions))
    return positions, priors + [np.nan if call.failed else call.value for call in calls]
