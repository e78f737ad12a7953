"""Checks that a saved run may go on under a new call of `sample`, and brings its budget up to date."""

import logging
import math
import warnings
from dataclasses import replace

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.execution.probes import high_and_far_apart, require_same_answers
from pymc_intrepid.execution.workers import Workers
from pymc_intrepid.kernels.atlas import mixture_at
from pymc_intrepid.model.compile.audit import MismatchError
from pymc_intrepid.runner.budget import chain_allowance
from pymc_intrepid.runner.session import Session
from pymc_intrepid.runner.state import ChainTrace, Draws, SamplingRun, WarmupInputs, restored_chain
from pymc_intrepid.runner.tasks import Job
from pymc_intrepid.runner.tuning import logged_densities
from pymc_intrepid.storage import format1
from pymc_intrepid.storage.checkpoint import Checkpoint, refusal, reporting_damage
from pymc_intrepid.storage.encoding import from_tree
from pymc_intrepid.storage.records import DETERMINISTICS, LIKELIHOOD

_log = logging.getLogger("pymc")
# While a warm-up is under way its modes are not saved, so these stand in for them.
_PROBES_OF_A_WARM_UP = 8


def resumed(
    job: Job,
    checkpoint: Checkpoint,
    workers: Workers,
    seeds: list[int] | None,
    max_calls: int | None,
    draws: int | None,
) -> Session:
    """`seeds` is None if any will do."""
    saved, folder, setup = checkpoint.saved, checkpoint.folder, job.setup
    assert saved is not None
    with reporting_damage(folder):
        run = from_tree(SamplingRun, saved["run"])
        warmup = from_tree(WarmupInputs, saved["warmup"])
        start = setup.density.initial_point
        chains = [
            restored_chain(setup.new_chain(start, seed, warmup.budget, warmup.call_time), tree)
            for seed, tree in zip(run.seeds, saved["chains"], strict=True)
        ]
        traces = list(map(ChainTrace, chains, from_tree(list[Draws], saved["draws"])))
    if seeds is not None and seeds != run.seeds:
        remedy = "Pass the same one, or None, to resume it. Or choose another folder to start afresh."
        raise refusal(folder, "is of a run with another `random_seed`", remedy)
    if max_calls is not None and max_calls < (run.max_calls or math.inf):
        allowance = chain_allowance(max_calls, len(chains), run.overhead)
        if any(not chain.draws or chain.calls > allowance for chain in chains):
            cause = (
                f"is of a run that has spent, or planned its tuning for, more than `max_calls={max_calls}`"
            )
            remedy = f"Pass `max_calls={run.max_calls}` to resume it, or look at it with `read_draws`."
            raise refusal(folder, cause, remedy)
    try:
        for chain in chains:
            job.evaluator(chain.seed).audit(chain)
    except MismatchError as mismatch:  # A run that fell back to PyTensor's own function does so again.
        setup.density.fall_back(mismatch)
    session = Session(job, checkpoint, workers, replace(run, max_calls=max_calls), warmup, traces, draws)
    _check_the_model(session)
    _log.info(f"Resuming the run in '{folder}'.")
    if format1.SECTION in saved and session.untuned:
        _log.warning(
            f"The warm-up in '{folder}' was begun by an earlier version, and cannot go on as it was. A new one starts "
            f"from the {saved[format1.SECTION]['modes']} mode(s) that it had found. Its calls count as spent."
        )
    return session


def _check_the_model(session: Session) -> None:
    run, (positions, logps) = session.run, _probes(session)
    if not len(positions):
        return
    # After a kill the check is part of what the kill cost, so that it cannot change the draws.
    affordable = run.max_calls - session.calls if run.finished and run.max_calls else len(positions)
    if affordable <= 0:
        warnings.warn(
            f"`max_calls` is spent, so the run in '{session.checkpoint.folder}' is returned without the calls that "
            "check whether the simulator still gives the same answers. `read_draws` returns it quietly.",
            UserWarning,
            stacklevel=5,
        )
        return
    positions, logps = positions[:affordable], logps[:affordable]
    single = any(dtype.itemsize < 8 for dtype in session.job.outputs.layout.dtypes)
    require_same_answers(session.checkpoint, session.workers, positions, logps, single_precision=single)
    session.outages.answered = LIKELIHOOD, positions[0].tobytes()
    session.charge(run.finished * len(positions))


def _probes(session: Session) -> tuple[Matrix, Vector]:
    """Points of known density: one in each mode that any chain has found."""
    logged = [call for call in session.log.history().values() if call.function != DETERMINISTICS]
    parts = [
        logged_densities(session.job, logged),
        (session.warmup.hints, session.warmup.hint_logps),
        *((draws.positions, draws.stats["intrepid_logp"]) for _, draws in session.traces if len(draws)),
        *((chain.position[None], [chain.logp]) for chain, _ in session.traces),
    ]
    positions, logps = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(-logps, kind="stable")
    order = order[np.isfinite(logps[order])]
    positions, logps = positions[order], logps[order]
    unsure = not all(chain.tuned and chain.plan for chain, _ in session.traces)
    chosen = (
        high_and_far_apart(positions, logps, _PROBES_OF_A_WARM_UP if session.untuned else 2) if unsure else []
    )
    for chain, _ in session.traces:
        if chain.tuned and chain.plan is not None:
            modes = chain.plan.modes[mixture_at(chain.plan.atlas, positions)[1].argmax(axis=1)]
            highest = np.unique(modes, return_index=True)[1]
            chosen += sorted(highest[~np.isin(modes[highest], modes[chosen])].tolist())
    return positions[chosen], logps[chosen]
