"""Hands out the chains' turns, and takes in what comes back."""

import math
from dataclasses import replace

from pymc_intrepid.execution.progress import Bar
from pymc_intrepid.runner.emulating import Sampler, learn
from pymc_intrepid.runner.session import Session
from pymc_intrepid.runner.state import ChainTrace
from pymc_intrepid.runner.tasks import Goal, advance
from pymc_intrepid.runner.tuning import check_the_simulator, warm_up


def drive(session: Session, progressbar: bool) -> None:
    session.run = replace(session.run, finished=all(map(session.done, session.traces)))
    session.save()  # A folder that cannot be written to should fail before anything is spent.
    with Bar(progressbar, session.calls) as session.bar:
        try:
            session.report()
            check_the_simulator(session)
            if session.warmup.emulating and session.untuned:
                learn(session)
            warm_up(session)
            (_emulate if session.warmup.emulating else _take_turns)(session)
            session.rule_out_an_outage()
        except BaseException as error:
            _save_despite(session, error)
            raise
        _settle(session)
        session.save()
        session.report()


def _emulate(session: Session) -> None:
    sampler = None
    while indices := [index for index, trace in enumerate(session.traces) if not session.done(trace)]:
        sampler = sampler or Sampler(session)
        sampler.advance(indices)
        session.report()


def _take_turns(session: Session) -> None:
    def begin(index: int) -> None:
        chain, draws = trace = session.traces[index]
        if not session.done(trace):
            values = {name: column[-1] for name, column in draws.values.items() if len(column)}
            goal = Goal(session.run, session.allowance, session.draws_left(trace), values)
            session.workers.submit(index, advance, chain, goal, session.turn(trace))

    for index in range(len(session.traces)):
        begin(index)
    for index, (chain, draws, calls) in session.workers.finished():
        session.record(calls, index)
        session.update({index: ChainTrace(chain, session.traces[index].draws + draws)})
        begin(index)
        session.report()


def _save_despite(session: Session, error: BaseException) -> None:
    try:
        session.save()
    except OSError:
        return  # The first error is the one to tell.
    if session.job.saved:
        error.add_note(f"The run is saved in '{session.checkpoint.folder}'. Repeat the call to resume it.")


def _settle(session: Session) -> None:
    """Equal budgets buy unequal numbers of draws. Thinning keeps the worth that cutting would lose."""
    start, end = session.run.settled, min(len(trace.draws) for trace in session.traces)
    thin = math.isinf(session.wanted) and end > start
    session.update(
        {
            index: ChainTrace(chain, draws[:start] + draws[start:].thinned(end - start) if thin else draws)
            for index, (chain, draws) in enumerate(session.traces)
        }
    )
    session.run = replace(session.run, finished=True, settled=end)
