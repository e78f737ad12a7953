"""`sample`: the step, driven under a budget of calls, with checkpoints, on any executor."""

import json
import logging
import os
import warnings
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pymc.model import Model
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_intrepid.base.numeric_settings import optional_count
from pymc_intrepid.emulation.regression import NotEmulableError
from pymc_intrepid.emulation.surrogate import require_emulable
from pymc_intrepid.execution.calls import is_costly
from pymc_intrepid.execution.workers import Workers, require_one_way
from pymc_intrepid.model.compile.audit import MismatchError
from pymc_intrepid.model.setup import Setup
from pymc_intrepid.runner import budget
from pymc_intrepid.runner.driver import drive
from pymc_intrepid.runner.keywords import Keywords
from pymc_intrepid.runner.result import (
    KIND,
    as_saved,
    has_log,
    inference_data,
    outputs_for,
    with_late_outputs,
)
from pymc_intrepid.runner.resuming import resumed
from pymc_intrepid.runner.session import Session
from pymc_intrepid.runner.starts import Initvals, starting_points
from pymc_intrepid.runner.state import ChainTrace, Draws, SamplingRun, WarmupInputs
from pymc_intrepid.runner.tasks import Job
from pymc_intrepid.sampler.diagnostics import SAVED_WARNINGS, first_of_each_kind
from pymc_intrepid.step import IntrepidMetropolis
from pymc_intrepid.storage.checkpoint import Checkpoint, Folder
from pymc_intrepid.storage.identity import Identity, versioned, wiring_digest

_log = logging.getLogger("pymc")

_USUAL_DRAWS = 1000
_USEFUL_DRAWS = 100
_USUAL_MOST_CORES = 4


def sample(
    draws: int | None = None,
    *,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    step: IntrepidMetropolis | None = None,
    max_calls: int | None = None,
    checkpoint: Folder | None = None,
    executor: Any = None,
    initvals: Initvals = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: Any = None,
    emulate: bool = True,
    mp_ctx: Any = None,
    **keywords: Any,
) -> Any:
    """Sample a model whose likelihood is costly, and return what `pm.sample` would.

    >>> idata = sample(max_calls=10_000, checkpoint="run", executor=client)

    A seed gives the same draws whatever the executor, and however often the run is stopped and resumed.

    Parameters
    ----------
    draws
        For each chain. By default as many as `max_calls` buys, or 1,000 if there is no such limit.
    tune
        Draws to discard from each chain. The search for modes has an end of its own and comes before them,
        so by default there are none; the published step discards 1,000. With 0 there is no search. A run with an
        emulator discards none.
    chains
        The number of chains.
    cores
        The number of processes, if there is no `executor`. With 1, all work is done in this process.
        By default it is half of the machine's logical processors, and at most 4.
    step
        An `IntrepidMetropolis` on all of the model's free variables. By default, one with no settings.
    max_calls
        A hard cap on calls of the likelihood over all chains, tuning included.
    checkpoint
        A folder to save the run in. The same call resumes from it, and a larger `draws` or `max_calls`
        extends it. A resumed run keeps the `tune` and `initvals` that it began with.
    executor
        A Dask `Client` or a `concurrent.futures.Executor`. It is left running.
    initvals, random_seed, progressbar, model
        As for `pm.sample`.
    emulate
        Whether to fit an emulator to a black box's outputs, if there is a `max_calls`. It only makes proposals, and
        each draw is corrected by a real call. Where it is poor, the run goes on without it.
    mp_ctx
        How to start the processes of `cores`: a `multiprocessing` context or its name, as for `pm.sample`.
    keywords
        `var_names`, `idata_kwargs`, `compile_kwargs`, `compute_convergence_checks` and `quiet` are as for
        `pm.sample`. Its other keywords are refused by name, unless they have their default values.

    Raises
    ------
    CheckpointError
        If the checkpoint is of another model, data or settings, damaged, from a newer version, or in use.
    """
    draws, max_calls = optional_count("draws", draws), optional_count("max_calls", max_calls)
    tune, cores = optional_count("tune", tune, least=0), optional_count("cores", cores)
    chains = optional_count("chains", chains) or 4
    require_one_way(cores, executor, mp_ctx)
    options = Keywords.of(keywords)
    if draws is None and max_calls is None:
        draws = _USUAL_DRAWS
    cores = cores or min(_USUAL_MOST_CORES, max(1, (os.cpu_count() or 1) // 2))
    seeds = [int(rng.integers(2**63)) for rng in get_random_generator(random_seed).spawn(chains)]
    setup = _setup_of(step, model, options.compile_kwargs)
    if (density := as_saved(setup.density, checkpoint)) is not setup.density:
        setup = setup.of(density)
    outputs = outputs_for(setup.density.model, setup.density, checkpoint, options)
    options.variables(outputs.model)
    logged = is_costly(setup.density) and has_log(checkpoint)  # Looking reads the whole checkpoint.
    job = Job(setup, outputs, saved=checkpoint is not None, has_log=logged)
    emulating = bool(emulate) and max_calls is not None and tune != 0 and _can_emulate(job)
    # A deterministic that cannot be computed should fail now, and not when the calls are spent.
    job.outputs.free_values(job.outputs.layout.ravel(setup.density.initial_point)[None], 0)
    identity = {} if checkpoint is None else job.outputs.identity() | _settings_identity(setup, chains)

    def run(resume: bool) -> Session:
        with (
            Workers(job, executor, cores, mp_ctx) as workers,
            Checkpoint(checkpoint, KIND, identity) as store,
        ):
            if store.saved is not None and resume:
                session = resumed(
                    job, store, workers, None if random_seed is None else seeds, max_calls, draws
                )
            else:
                store.saved = None
                session = Session(
                    job, store, workers, *_new_run(setup, seeds, tune, max_calls, initvals, emulating), draws
                )
            try:
                drive(session, bool(progressbar) and not options.quiet)
            except KeyboardInterrupt:
                # With no checkpoint to keep them, return the draws so far, as PyMC does.
                if checkpoint is not None or not all(trace.draws for trace in session.traces):
                    raise
                _log.warning("Sampling was interrupted. These are the draws so far.")
        return session

    try:
        session = run(resume=True)
    except MismatchError as mismatch:  # The search was of another density.
        setup.density.fall_back(mismatch)
        session = run(resume=False)
    all_draws = with_late_outputs(outputs, [trace.draws for trace in session.traces], session.checkpoint)
    length = min(map(len, all_draws))
    if session.run.finished and length < (draws or _USEFUL_DRAWS):
        _report_shortfall(length, draws, max_calls)
    idata = inference_data(job.outputs, all_draws, session.run, options, draws)
    said = first_of_each_kind(trace.chain.diagnostics for trace in session.traces)
    idata.sample_stats.attrs[SAVED_WARNINGS] = json.dumps(list(said.values()))
    if options.compute_convergence_checks:
        log_warnings(run_convergence_checks(idata, outputs.model))
    return idata


def _can_emulate(job: Job) -> bool:
    setup = job.setup
    if not setup.density.black_box or setup.settings.scale is not None:
        return False
    try:
        if job.outputs.needs_own_runs:
            raise NotEmulableError("a deterministic makes runs of its own")
        require_emulable(setup.density)
    except NotEmulableError as reason:
        _log.info(f"Sampling without an emulator, because {reason}.")
        return False
    return True


def _setup_of(step: Any, model: Any, compile_kwargs: Any) -> Setup:
    if step is not None and compile_kwargs:
        raise ValueError("`step` is already compiled. Pass `compile_kwargs` to `IntrepidMetropolis` instead.")
    if step is None:
        step = IntrepidMetropolis(model=model, compile_kwargs=compile_kwargs)
    if not isinstance(step, IntrepidMetropolis):
        raise TypeError(f"`step` must be one IntrepidMetropolis, not {step!r}. For others use `pm.sample`.")
    setup = step._setup
    model = Model.get_context(error_if_none=False) if model is None else model
    if model is not None and model.value_vars != setup.density.model.value_vars:
        raise ValueError("`step` was made for another model. Make it within the model that you are sampling.")
    if others := setup.density.others:
        raise ValueError(
            f"`sample` drives one step, which must move all the free variables, but it leaves out "
            f"{', '.join(map(repr, others))}. Leave `vars` unset, and with discrete variables `parent`, "
            "`anchor`, `contours` and `radial` too, or use `pm.sample`, which can add other steps."
        )
    return setup.refreshed()


def _settings_identity(setup: Setup, chains: int) -> Identity:
    settings, choice = setup.settings, setup.choice
    named = {
        "chains": chains,
        "beta": settings.beta,
        "transitions": settings.transitions,
        "scale": None if settings.scale is None else settings.scale.tolist(),
        "scouts": setup.scouts,
        "parent": choice.source.name,
        "contours": choice.contours,
        "angular": choice.angular,
        "radial": choice.radial,
    }
    # As they were given, since what is worked out from the prior may be rounded otherwise after an upgrade.
    anchor, parent = setup.exploration.get("anchor"), setup.exploration.get("parent")
    anchor = anchor if anchor is None or isinstance(anchor, str) else choice.anchor.tolist()  # type: ignore[union-attr]
    return {
        "settings": {f"`{name}`": str(value) for name, value in named.items()},
        "settings of exploration": {"`anchor`": str(anchor)},
        versioned("settings"): {
            "`parent`": wiring_digest([parent])[:12] if isinstance(parent, Variable) else "-"
        },
    }


def _new_run(
    setup: Setup,
    seeds: list[int],
    tune: int | None,
    max_calls: int | None,
    initvals: Initvals,
    emulating: bool,
) -> tuple[SamplingRun, WarmupInputs, list[ChainTrace]]:
    dimension, published = setup.density.layout.size, setup.settings.scale is not None
    search, nowhere = not published and tune != 0, np.empty((0, dimension))
    budget.require_useful(max_calls, len(seeds), dimension, search, emulating)
    points, overhead = starting_points(setup.density, initvals, seeds)
    allowance = budget.chain_allowance(max_calls, len(seeds), overhead)
    total = None if max_calls is None else allowance * len(seeds)
    return (
        SamplingRun(seeds, max_calls, search, *budget.burn_in(tune, allowance, published), overhead),
        WarmupInputs(total, nowhere, np.empty(0), emulating=emulating),
        [
            ChainTrace(setup.new_chain(x, seed, total), Draws(nowhere))
            for x, seed in zip(points, seeds, strict=True)
        ],
    )


def _report_shortfall(length: int, draws: int | None, max_calls: int | None) -> None:
    remedy = "Raise it; with a `checkpoint`, that extends the run."
    if not length:
        raise SamplingError(f"`max_calls={max_calls}` was spent before every chain had a draw. {remedy}")
    measure = "too few to trust" if draws is None else f"not the {draws:,} asked for"
    message = f"`max_calls={max_calls}` bought only {length:,} draws a chain, {measure}. {remedy}"
    warnings.warn(message, UserWarning, stacklevel=3)
