"""A run of `sample` under a budget, with an emulator. All but the real calls is done in the calling process."""

import logging
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.core.options import STRAY_MARGIN
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.emulation.fallback import tuned_from
from pymc_intrepid.emulation.learning import Learner, Learnt
from pymc_intrepid.emulation.regression import NotEmulableError
from pymc_intrepid.emulation.surrogate import Surrogate
from pymc_intrepid.execution.calls import Answers
from pymc_intrepid.execution.ledger import simulate
from pymc_intrepid.execution.outputs import Recorder
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.model.graph.layout import Values
from pymc_intrepid.runner import budget
from pymc_intrepid.runner.session import Session
from pymc_intrepid.runner.state import ChainTrace, Draws
from pymc_intrepid.runner.tuning import charged, hinted, new_chain, resume, settle_calls
from pymc_intrepid.sampler.chain import STATS, Chain
from pymc_intrepid.sampler.kernel import Context, Location
from pymc_intrepid.sampler.moves.corrected import BoundCorrected, Corrected, Proposal, corrected
from pymc_intrepid.storage.records import Simulation

_log = logging.getLogger("pymc")

# A chain's draws from one path. One of them is the jump, so that share of the calls goes on exploring.
_PATH = 32
_MOST_HINTS = 8
# A round that ends with so many failures may have met an outage.
_FAILURES_AT_AN_OUTAGE = 2


def _learner(session: Session) -> Learner:
    setup, calls, seed = session.job.setup, session.warmup.budget, session.run.seeds[0]
    assert calls is not None
    real = session.ledger.evaluator(session.job.evaluator(0))
    real = real.without_gradient()
    return Learner(setup, real, partial(simulate, real), setup.effort(calls), calls, seed)


def _learnt(session: Session, learner: Learner, say: Callable[[str], None]) -> Learnt | None:
    """None if the emulator was given up and no climb gives a chart, so that the usual warm-up must begin afresh."""
    fewest = budget.fewest_to_search(len(session.traces), learner.real.dimension) // 2
    with learner.real.explaining_errors():  # type: ignore[attr-defined]
        try:
            return learner.learn(session.traces[0].chain.position, fewest=fewest)
        except NotEmulableError as reason:
            say(f"Sampling goes on without an emulator, because {reason}.")
        # A climb's chart would hold only one value of each integer.
        if not learner.peaks.summits or learner.real.integers.size:
            return None
        setup, real = session.job.setup, learner.real
        effort = setup.effort(learner.budget - real.calls)
        chain = tuned_from(learner.peaks, real, setup.settings, effort, session.run.seeds[0])
        learner.review_search(chain)
        return Learnt([], chain, np.empty((0, real.dimension)), np.empty(0))


def learn(session: Session) -> None:
    """Afterwards the chains are tuned, or else the run has given up on emulating."""
    if not resume(session, [lambda: _learnt(session, _learner(session), _log.debug)]):
        session.warmup = replace(session.warmup, emulating=False)
        return
    learner = _learner(session)
    learnt = _learnt(session, learner, _log.info)
    session.rule_out_an_outage()
    if learnt is None:  # The best points so far seed the usual search.
        inputs = hinted(session, learner.training.positions, learner.training.values, _MOST_HINTS)
        settle_calls(session, learner.real.calls, replace(inputs, emulating=False))
    else:
        _adopt(session, learnt, learner.real.calls)
    session.save()


def _adopt(session: Session, learnt: Learnt, spent: int) -> None:
    chains = {index: new_chain(session, index) for index in range(len(session.traces))}
    for index, chain in chains.items():
        if not learnt.emulators:
            chain.adopt(learnt.chain)
            continue
        row = index % len(learnt.starts)
        chain.adopt(learnt.chain, (learnt.starts[row], float(learnt.logps[row])))
        # The level is now that of the real density over the emulated one.
        chain.diagnostics.stray_level = STRAY_MARGIN / 2
    inputs = replace(
        session.warmup,
        emulators=learnt.emulators,
        emulating=bool(learnt.emulators),
        first_call=len(session.log),
    )
    session.update(charged(session, chains, spent), inputs)


class Sampler:
    """Each round takes one path for each chain, and asks for all their calls together."""

    def __init__(self, session: Session) -> None:
        self.session, setup = session, session.job.setup
        surrogate = Surrogate(setup.density, session.warmup.emulators)
        self.problem: Problem = setup.of(surrogate.density).problem(None, 0)
        session.ledger.recall(session.warmup.first_call)
        self.real = session.ledger.evaluator(session.job.evaluator(0))
        real, self.moves = replace(self.real, emulated=self.problem), list[BoundCorrected]()
        for chain, _ in session.traces:
            assert isinstance(chain.kernel, Corrected)
            self.moves.append(chain.kernel.bind(Context(real, chain.state)))
        outputs = session.job.outputs
        self.recorder = Recorder(outputs.costly, may_run=False) if outputs.costly_names else None

    def advance(self, indices: list[int]) -> None:
        session, proposals, rngs = self.session, list[Proposal](), list[np.random.Generator]()
        for index in indices:
            chain, move = session.traces[index].chain, self.moves[index]
            move.context.tally.fill(0)
            rngs.append(np.random.default_rng(new_stream(chain.seed, _PATH, chain.draws)))
            count = min(_PATH, session.allowance - chain.calls - self._own_call(chain))
            proposals.append(move.propose(chain.position, max(count, 1), rngs[-1]))
        asked = [
            np.append(x.new, x.sources[x.own]) if self._own_call(session.traces[k].chain) else x.new
            for k, x in zip(indices, proposals, strict=True)
        ]
        points = np.vstack(
            [proposal.points[places] for proposal, places in zip(proposals, asked, strict=True)]
        )
        failures = self.real.failures
        with self.real.explaining_errors():
            logps, simulations = simulate(self.real, points)
        nans, free = self.real.failures - failures, self.problem.log_priors(points) == -np.inf
        if nans and (logps[~free][-_FAILURES_AT_AN_OUTAGE:] == -np.inf).all():
            session.try_the_simulator()
        traces, first = {}, 0
        for index, proposal, places, rng in zip(indices, proposals, asked, rngs, strict=True):
            rows = slice(first, first := first + places.size)
            answers = dict(
                zip(places.tolist(), zip(logps[rows], simulations[rows], strict=True), strict=True)
            )
            traces[index] = self._extended(
                index, proposal, answers, int((~free[rows]).sum()), bool(nans), rng
            )
        session.charge(
            session.ledger.known.count
        )  # Any that are left were made on a machine that rounds differently.
        session.ledger.known = Answers()
        session.update(traces, replace(session.warmup, first_call=len(session.log)))

    def _own_call(self, chain: Chain) -> bool:
        """The outputs at a chain's start are not kept."""
        return bool(self.recorder) and not chain.draws

    def _extended(
        self,
        index: int,
        proposal: Proposal,
        answers: dict[int, tuple[float, Sequence[Simulation]]],
        calls: int,
        nans: bool,
        rng: np.random.Generator,
    ) -> ChainTrace:
        trace, sources = self.session.traces[index], proposal.sources
        chain = replace(
            trace.chain, state=trace.chain.state.copy(), diagnostics=deepcopy(trace.chain.diagnostics)
        )
        logps = np.array([answers[source][0] if source in answers else chain.logp for source in sources])
        places, chain.calls = corrected(proposal, logps, rng), chain.calls + calls
        chain.nans += nans * int((logps[:-1] == -np.inf).sum())
        positions = proposal.points[places]
        stats = self._noted(
            chain,
            positions,
            logps[places],
            logps[places] - proposal.emulated[places],
            calls,
            self.moves[index],
        )
        values = {
            source: self._values(trace, proposal.points[source], answers.get(source))
            for source in set(sources[places])
        }
        columns = {
            name: np.array([values[x][name] for x in sources[places]])
            for name in self.session.job.outputs.costly_names
        }
        return ChainTrace(chain, trace.draws + Draws(positions, stats, columns))

    def _values(
        self, trace: ChainTrace, position: Vector, answer: tuple[float, Sequence[Simulation]] | None
    ) -> Values:
        if self.recorder is None or answer is None:
            return {name: column[-1] for name, column in trace.draws.values.items()}
        self.recorder.know(answer[1])
        return self.recorder.values_at(position)[0]

    def _noted(
        self, chain: Chain, positions: Matrix, logps: Vector, errors: Vector, calls: int, move: BoundCorrected
    ) -> Values:
        """Tell the chain of its draws, and return their stats."""
        rows, culprits = [], chain.culprits(self.problem)
        spent = np.diff(np.linspace(0, calls, len(positions) + 1).round()).astype(int)
        for row, position in enumerate(positions):
            chain.state.move_to(position, float(logps[row]))
            chain.draws += 1
            chain.diagnostics.see(Location(move.mode_at(position), errors[row]), culprits)
            rows.append(chain.stats(spent[row], move.context.tally * (row == 0)) | {"diverging": False})
        chain.diagnostics.review(chain.calls - chain.tuning_calls, 0, None, culprits)
        if chain.nans >= 3 and (share := chain.nans / chain.draws) > 0.005:
            chain.diagnostics.warn("lost", variables=culprits.all_variables(), share=share)
        return {name: np.array([stats[name] for stats in rows], dtype) for name, dtype in STATS.items()}
