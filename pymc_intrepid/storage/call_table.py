"""`read_calls`: a checkpoint's log as a dataset."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from pymc_intrepid.storage.call_log import Batch, CallLog
from pymc_intrepid.storage.checkpoint import Checkpoint, Folder

# The runs of one simulator that are stored together: their places in the dataset, and their values.
_Part = tuple[Any, Any]


def read_calls(checkpoint: Folder) -> xr.Dataset:
    """Every simulator run that a checkpoint has logged, in the order of the calls that they were part of.

    The run of `sample` or `failure_probability` may be going on. This needs no model, and writes nothing.

    Along the dimension `run`, it has `input_0`, `input_1`, ... and `output_0`, ...; the `status`, which is "ok" or
    "failed"; the `simulator`'s name; and of the call its number `call`, the `function` that was called, its `value`,
    and the `position` in PyMC's transformed space. With several simulators, the inputs and outputs of each begin
    with its name, and are NaN in the others' runs.

    Raises
    ------
    CheckpointError
        If the checkpoint is missing or damaged.
    """
    store = Checkpoint(checkpoint, None, {})
    store.load()
    columns: dict[str, list[Any]] = {name: [] for name in _NO_RUNS}
    arrays: dict[tuple[str, str, int], list[_Part]] = {}
    calls = runs = 0
    for batch in CallLog(store).batches():
        for name, column in _described(batch, calls, runs, arrays).items():
            columns[name].append(column)
        calls, runs = calls + len(batch.values), runs + len(columns["call"][-1])
    variables = {name: np.concatenate(parts) if parts else _NO_RUNS[name] for name, parts in columns.items()}
    dataset = xr.Dataset({name: (("run", "coordinate")[: x.ndim], x) for name, x in variables.items()})
    several, forms = len({key[0] for key in arrays}) > 1, Counter(key[:2] for key in arrays)
    for (simulator, role, ndim), parts in arrays.items():
        name = f"{simulator}_" * several + role + f"_{ndim}d" * (forms[simulator, role] > 1)
        dataset[name] = ("run", *(f"{name}_dim_{axis}" for axis in range(ndim))), _joined(parts, runs)
    return dataset.assign_coords(run=np.arange(runs))


_NO_RUNS = {
    "status": np.empty(0, str),
    "simulator": np.empty(0, str),
    "call": np.empty(0, np.int64),
    "function": np.empty(0, str),
    "value": np.empty(0),
    "position": np.empty((0, 0)),
}


def _described(batch: Batch, calls: int, runs: int, arrays: dict[Any, list[_Part]]) -> dict[str, Any]:
    """The batch's columns, given how many calls and runs came before. Its inputs and outputs join `arrays`."""
    tables = batch.simulations
    # A call whose runs could not be intercepted stands for them.
    bare = np.setdiff1d(np.arange(len(batch.values)), [row for table in tables for row in table.rows])
    rows = np.concatenate([*(table.rows for table in tables), bare])
    names = np.repeat([*(table.name for table in tables), ""], [*(len(x.rows) for x in tables), len(bare)])
    order = np.argsort(rows, kind="stable")
    places = np.split(runs + np.argsort(order), np.cumsum([len(table.rows) for table in tables], dtype=int))
    failed = []
    for table, place in zip(tables, places, strict=False):
        for side, values in (("input", table.inputs), ("output", table.outputs)):
            for index, value in enumerate(values):
                arrays.setdefault((table.name, f"{side}_{index}", value.ndim - 1), []).append((place, value))
        spoilt = sum(np.isnan(x).reshape(len(x), -1).any(axis=1) for x in table.outputs)
        failed.append(batch.failed[table.rows] & (spoilt > 0))
    functions = np.empty(len(batch.values), "U16")
    for name, members in batch.functions.items():
        functions[members] = name
    return {
        "status": np.where(np.concatenate([*failed, batch.failed[bare]]), "failed", "ok")[order],
        "simulator": names[order],
        "call": calls + rows[order],
        "function": functions[rows[order]],
        "value": batch.values[rows[order]],
        "position": batch.positions[rows[order]],
    }


def _joined(parts: list[_Part], runs: int) -> Any:
    """NaN where a run has none, or a smaller one. Data that every run was given take the room of one."""
    first, shape = parts[0][1], tuple(np.max([value.shape for _, value in parts], axis=0)[1:])
    whole = sum(len(place) for place, _ in parts) == runs and all(x.shape[1:] == shape for _, x in parts)
    if whole and len(first) == 1 and all(np.array_equal(value, first) for _, value in parts):
        return np.broadcast_to(first, (runs, *shape))
    joined = np.empty((runs, *shape), first.dtype) if whole else np.full((runs, *shape), np.nan)
    for place, value in parts:
        joined[(place, *map(slice, value.shape[1:]))] = value
    return joined
