"""Warm-ups that run in the calling process: the one that chains share under a budget, and all costly ones.

Their batches and tasks go to the workers, and their calls to the log. A warm-up that was stopped runs again from its
beginning, and the log answers for as far as it had come.
"""

import logging
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.execution.calls import Answers
from pymc_intrepid.execution.probes import high_and_far_apart
from pymc_intrepid.kernels.target import NO_LIMIT
from pymc_intrepid.model.repeatability import require_repeatable
from pymc_intrepid.runner.session import Session
from pymc_intrepid.runner.state import ChainTrace, WarmupInputs
from pymc_intrepid.runner.tasks import Job, time_a_call
from pymc_intrepid.sampler.chain import Chain
from pymc_intrepid.sampler.effort import COSTLY_CALL_TIME
from pymc_intrepid.storage.records import GRADIENT, Call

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
    # They are logged only once they agree, so that the folder serves again when the simulator has been mended.
    problem = session.ledger.evaluator(own, record=paid.extend)
    with problem.explaining_errors():
        require_repeatable(
            problem, own.binding, np.vstack([session.traces[0].chain.position, own.parent_draws])
        )
    session.record(paid)
    settle_calls(session, len(paid), session.warmup)


def _forgive_an_outage_from_the_start(session: Session) -> None:
    """If no call of a resumed run has been answered, it begins again with its whole budget."""
    history = session.log.history() if session.job.logged and session.untuned else {}
    if history and all(call.failed for call in history.values()):
        session.log.retract(list(history))
        inputs, spent = session.warmup, sum(trace.chain.calls for trace in session.traces)
        traces = [
            ChainTrace(replace(chain, calls=0, tuning_calls=0), draws) for chain, draws in session.traces
        ]
        inputs = replace(inputs, budget=inputs.budget and inputs.budget + spent, first_call=len(session.log))
        session.update(dict(enumerate(traces)), inputs)


def warm_up(session: Session) -> None:
    """Make the warm-ups that belong in this process. A chain that is still untuned makes its own on a worker."""
    if not session.untuned:
        return
    density = session.job.setup.density
    if density.black_box and session.warmup.budget is None and session.warmup.call_time is None:
        start = session.traces[session.untuned[0]].chain.position
        ((call_time, count, calls),) = session.workers.map(time_a_call, [(start,)])
        session.log.add(calls)
        session.charge(count)
        session.update({}, replace(session.warmup, call_time=call_time, first_call=len(session.log)))
    slow = session.job.costly and session.warmup.call_time in (None, COSTLY_CALL_TIME)
    if session.warmup.budget is not None:
        _tune(session, [session.untuned])
    elif slow or session.job.logged:
        _tune(session, [[index] for index in session.untuned])
    else:
        session.update(
            {k: ChainTrace(new_chain(session, k), session.traces[k].draws) for k in session.untuned}
        )


def new_chain(session: Session, index: int) -> Chain:
    setup, inputs, old = session.job.setup, session.warmup, session.traces[index].chain
    effort = setup.effort(inputs.budget, inputs.call_time)
    return deepcopy(replace(old, effort=effort, hints=inputs.hints, tuning_calls=old.calls))


def _tune(session: Session, groups: list[list[int]]) -> None:
    """The chains of a group share one warm-up."""
    works = [partial(_tuned, session, group[0]) for group in groups]
    resume(session, works)
    tuned = session.workers.together(works)
    session.rule_out_an_outage()
    traces: dict[int, ChainTrace] = {}
    for group, first in zip(groups, tuned, strict=True):
        others = {index: new_chain(session, index) for index in group[1:]}
        for chain in others.values():
            chain.adopt(first)
        traces |= charged(session, {group[0]: replace(first, warmup=None), **others}, 0)
    session.update(traces)
    session.save()


def resume(session: Session, works: Sequence[Callable[[], Any]]) -> bool:
    """Let the log answer the warm-ups under way, and say whether they ask for all of its calls again.

    If they do not, they are set to start anew from the best of those calls.
    """
    paid = session.ledger.recall(session.warmup.first_call)
    if not session.ledger.unasked_by(works):
        return True
    session.ledger.known = Answers()
    settle_calls(session, len(paid), hinted(session, *logged_densities(session.job, paid), _MOST_HINTS))
    _log.warning(
        f"The warm-up in '{session.checkpoint.folder}' took another course when it was repeated, as it does after an "
        f"upgrade, on other hardware or after an outage. A new one starts from the best of its {len(paid):,} calls."
    )
    return False


def _tuned(session: Session, index: int) -> Chain:
    chain = new_chain(session, index)
    problem = session.job.evaluator(chain.seed)
    if session.job.costly:
        problem = session.ledger.evaluator(problem, seed=chain.seed)
    with problem.explaining_errors(), problem.limited_to(session.warmup.budget or NO_LIMIT):
        while chain.searching:
            chain.tune(problem)
    return chain


def charged(session: Session, chains: dict[int, Chain], calls: int) -> dict[int, ChainTrace]:
    """The chains' traces, with these calls and all their earlier ones shared equally."""
    calls += sum(chain.calls for chain in chains.values())
    shares = [(calls + place) // len(chains) for place in range(len(chains))]
    return {
        index: ChainTrace(replace(chain, calls=share, tuning_calls=share), session.traces[index].draws)
        for (index, chain), share in zip(chains.items(), shares, strict=True)
    }


def hinted(session: Session, positions: Matrix, logps: Vector, most: int) -> WarmupInputs:
    """The inputs of a new warm-up, whose scouts start from the best of these points."""
    inputs, best = session.warmup, high_and_far_apart(positions, logps, most)
    hints, hint_logps = np.vstack([inputs.hints, positions[best]]), np.append(inputs.hint_logps, logps[best])
    return replace(inputs, hints=hints, hint_logps=hint_logps)


def settle_calls(session: Session, calls: int, inputs: WarmupInputs) -> None:
    """Charge the calls so far to the untuned chains and their budget, and begin a warm-up with these inputs."""
    budget = inputs.budget and max(inputs.budget - calls, 1)
    chains = {k: session.traces[k].chain for k in session.untuned or range(len(session.traces))}
    session.update(
        charged(session, chains, calls), replace(inputs, budget=budget, first_call=len(session.log))
    )


def logged_densities(job: Job, calls: list[Call]) -> tuple[Matrix, Vector]:
    """The positions of calls of the likelihood or its gradient, and the whole log density at each."""
    problem = job.evaluator(0)
    positions = np.reshape([call.position for call in calls], (-1, problem.dimension))
    priors = np.where([call.function == GRADIENT for call in calls], 0.0, problem.log_priors(positions))
    return positions, priors + [np.nan if call.failed else call.value for call in calls]
