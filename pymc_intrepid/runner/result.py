"""From the chains' draws to what `pm.sample` returns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import coords_and_dims_for_inferencedata, dict_to_dataset
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.model import modelcontext

from pymc_intrepid.execution.outputs import LOG_LIKELIHOOD, Outputs, Recorder, UnknownRunError
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.layout import Values
from pymc_intrepid.runner.keywords import Keywords
from pymc_intrepid.runner.state import Draws, SamplingRun
from pymc_intrepid.storage.call_log import CallLog
from pymc_intrepid.storage.checkpoint import Checkpoint, CheckpointError, Folder, refusal, reporting_damage
from pymc_intrepid.storage.encoding import from_tree

KIND = "sample"


def as_saved(density: Density, folder: Folder | None) -> Density:
    """The density with the labels that a saved run has in its positions. Versions differ in what they sum out."""
    parts = Checkpoint(folder, KIND, {}).saved_identity().get("model", {})
    kept = [value.name for value in density.summed if f"shape of {value.name!r}" in parts]
    return density.with_settings(kept=kept) if kept else density


def has_log(folder: Folder | None) -> bool:
    store = Checkpoint(folder, KIND, {})
    store.saved = store.read()
    return len(CallLog(store)) > 0


def outputs_for(model: Any, density: Density | None, folder: Folder | None, keywords: Keywords) -> Outputs:
    """Once a run has draws, they decide which costly outputs it records."""
    saved, recorded = Checkpoint(folder, KIND, {}).read(), None
    with reporting_damage(folder):
        for draws in from_tree(list[Draws], saved["draws"]) if saved else ():
            recorded = list(draws.values) if len(draws) else recorded
    transformed = bool(keywords.idata_kwargs.get("include_transformed"))
    observed = keywords.log_likelihood(model)
    return Outputs(model, density, log_likelihood=observed, transformed=transformed, recorded=recorded)


def with_late_outputs(outputs: Outputs, chains: list[Draws], store: Checkpoint) -> list[Draws]:
    """The draws with those costly outputs that they did not record, from the logged runs."""
    if not outputs.late.names:
        return chains
    store.load()  # The log as it is now.
    wanted = {position.tobytes() for draws in chains for position in draws.positions}
    recorder, found = Recorder(outputs.late, may_run=False), dict[bytes, Values]()
    try:
        for call in CallLog(store).calls(simulations=True):
            if call.position.tobytes() in wanted and call.simulations and not call.failed:
                recorder.know(call.simulations)
                found[call.position.tobytes()] = recorder.values_at(call.position)[0]
        if wanted - found.keys():
            raise UnknownRunError
    except UnknownRunError:
        names = [name.replace(LOG_LIKELIHOOD, "the log likelihood of ") for name in outputs.late.names]
        cause = f"has not logged the simulator's outputs for every draw, which {', '.join(names)} would need"
        remedy = "Leave that out. `pm.compute_log_likelihood` and `pm.compute_deterministics` run it anew."
        raise refusal(store.folder, cause, remedy) from None

    def columns(draws: Draws) -> Values:
        rows = [found[position.tobytes()] for position in draws.positions]
        return {name: np.array([row[name] for row in rows]) for name in outputs.late.names}

    return [replace(draws, values=draws.values | columns(draws)) for draws in chains]


def inference_data(
    outputs: Outputs,
    chains: Sequence[Draws],
    run: SamplingRun,
    keywords: Keywords,
    most_draws: int | None = None,
) -> Any:
    """The chains, cut to the shortest. It calls no black box."""
    model, length = outputs.model, min(len(draws) for draws in chains)
    chains = [draws[: min(length, most_draws or length)] for draws in chains]
    values = [
        outputs.free_values(x.positions, seed) | x.values for x, seed in zip(chains, run.seeds, strict=True)
    ]
    names = keywords.variables(model) or outputs.names
    trace = MultiTrace([_trace(outputs, names, values[k], draws, k) for k, draws in enumerate(chains)])
    options = {**keywords.idata_kwargs, "log_likelihood": False}
    idata = pm.to_inference_data(trace, model=model, save_warmup=False, **options)
    for group in (idata.posterior, idata.sample_stats):
        group.attrs.update(sampling_time=run.seconds, tuning_steps=run.burn_in_draws)
    if outputs.log_likelihood:
        _add_log_likelihood(idata, outputs, values, options)
    return idata


def _trace(outputs: Outputs, names: list[str], values: Values, draws: Draws, chain: int) -> Any:
    values = {name: values[name] for name in names}
    variables = {value.name: value for value in outputs.inputs} | outputs.model.named_vars
    # Given all this, PyMC neither compiles the model nor evaluates it.
    trace = NDArray(
        model=outputs.model,
        vars=[variables[name] for name in names],
        fn=outputs.free_values,
        var_shapes={name: column.shape[1:] for name, column in values.items()},
        var_dtypes={name: column.dtype for name, column in values.items()},
    )
    trace.setup(len(draws), chain, [{name: column.dtype for name, column in draws.stats.items()}])
    trace.samples, trace._stats, trace.draw_idx = values, [draws.stats], len(draws)
    return trace


def _add_log_likelihood(idata: Any, outputs: Outputs, values: list[Values], options: dict[str, Any]) -> None:
    pointwise = {x: np.stack([chain[LOG_LIKELIHOOD + x] for chain in values]) for x in outputs.log_likelihood}
    coords, dims = coords_and_dims_for_inferencedata(outputs.model)
    coords, dims = coords | (options.get("coords") or {}), dims | (options.get("dims") or {})
    # A multivariate distribution has one value for all of its last dimensions.
    dims = {name: list(dims[name])[: x.ndim - 2] for name, x in pointwise.items() if name in dims}
    group = dict_to_dataset(pointwise, coords=coords, dims=dims)
    if pm.__version__.startswith("5."):
        idata.add_groups(log_likelihood=group)
    else:
        idata["log_likelihood"] = group


def read_draws(checkpoint: Folder, *, model: Any = None, idata_kwargs: Any = None) -> Any:
    """The draws that a run of `sample` has saved so far, in the form that `sample` returns.

    The run may be going on, in this process or another. This writes nothing and calls no black box. The
    chains are cut to the length of the shortest.

    Parameters
    ----------
    checkpoint
        The run's folder.
    model
        The run's model, unless this is called within it. It may have new deterministics of the simulator's outputs.
    idata_kwargs
        As for `sample`. With `{"log_likelihood": True}` that group comes from the saved outputs.

    Raises
    ------
    CheckpointError
        If some chain has no draws yet, or the checkpoint is missing, damaged or of another model.
    """
    keywords = Keywords.of({"idata_kwargs": idata_kwargs})
    model, density = modelcontext(model), None
    if model.discrete_value_vars:
        density = as_saved(Density(model, model.value_vars, summing=True), checkpoint)
    outputs = outputs_for(model, density, checkpoint, keywords)
    store = Checkpoint(checkpoint, KIND, outputs.identity())
    saved = store.load()
    with reporting_damage(checkpoint):
        run, chains = from_tree(SamplingRun, saved["run"]), from_tree(list[Draws], saved["draws"])
    if tuning := sum(not len(draws) for draws in chains):
        raise CheckpointError(
            f"The checkpoint in '{checkpoint}' has no draws yet: {tuning} of its {len(chains)} "
            "chains are still tuning. Try again later."
        )
    return inference_data(outputs, with_late_outputs(outputs, chains, store), run, keywords)
