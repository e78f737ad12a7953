"""Compile one posterior for the `posteriordb` benchmark, and print a JSON row for each sampler.

Seconds are CPU seconds. Those of sampling include tuning, and stop before the draws are converted or checked.
Those of compiling include the functions that `pm.sample` compiles for itself before its first step.
"""

import argparse
import contextlib
import json
import logging
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from examples.benchmarks.accuracy import Warnings
from examples.benchmarks.compare import ending
from examples.benchmarks.measure import COMPILING_ALLOWANCE, cpu_seconds, failure, limit_cpu, peak_megabytes
from examples.benchmarks.posteriordb import load, reference_means
from examples.benchmarks.posteriordb_report import NUTPIE, OURS, Means, largest_gap
from pymc_intrepid import IntrepidMetropolis

CHAINS = 2
TAILS = 0.05, 0.95


def sample_ours(model: pm.Model, step: IntrepidMetropolis, seed: int, draws: int) -> tuple[Any, dict]:
    log, heard = logging.getLogger("pymc"), Warnings()
    log.handlers, log.propagate = [heard], False
    row: dict[str, Any] = {}

    def first_step(point: dict) -> tuple:
        # Until now `pm.sample` has been compiling and checking functions of its own.
        row["pymc_setup_seconds"] = cpu_seconds() - began
        del step.step
        return step.step(point)

    step.step, began = first_step, cpu_seconds()
    trace = pm.sample(
        draws,
        step=step,
        model=model,
        chains=CHAINS,
        cores=1,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
        return_inferencedata=False,
    )
    row["sample_seconds"] = cpu_seconds() - began - row["pymc_setup_seconds"]
    idata = pm.to_inference_data(trace, model=model)
    stats = idata.sample_stats
    tuning_calls = int(stats["intrepid_tuning_calls"][:, -1].sum())
    return idata, row | {
        "calls": tuning_calls + int(stats["intrepid_calls"].sum()),
        "tuning_calls": tuning_calls,
        "warnings": heard.messages,
        "search_modes": stats["intrepid_search_modes"][:, -1].values.tolist(),
    }


def sample_nutpie(compiled: Any, adaptation: str, seed: int, draws: int) -> tuple[Any, dict]:
    import nutpie

    began = cpu_seconds()
    sampler = nutpie.sample(
        compiled,
        draws=draws,
        chains=CHAINS,
        cores=1,
        seed=seed,
        adaptation=adaptation,
        progress_bar=False,
        blocking=False,
    )
    finished = False
    while not finished:  # `wait` would convert the draws too.
        time.sleep(0.05)
        with contextlib.suppress(TimeoutError):  # This is how nutpie says that it is still running.
            finished = sampler.is_finished
    seconds, idata = cpu_seconds() - began, sampler.wait()
    tuning_calls = int(idata.warmup_sample_stats["n_steps"].sum())
    calls = tuning_calls + int(idata.sample_stats["n_steps"].sum())
    return idata, {"sample_seconds": seconds, "calls": calls, "tuning_calls": tuning_calls}


def compile_for(samplers: list[str], model: pm.Model) -> tuple[list[Callable], float]:
    """A function from a seed and a number of draws to a run, for each sampler, and the seconds that compiling took."""
    if samplers == [OURS]:
        began = cpu_seconds()
        return [partial(sample_ours, model, IntrepidMetropolis(model=model))], cpu_seconds() - began
    import nutpie

    began = cpu_seconds()
    compiled = nutpie.compile_pymc_model(model)
    return [partial(sample_nutpie, compiled, NUTPIE[name]) for name in samplers], cpu_seconds() - began


def by_element(posterior: Any, names: list[str]) -> xr.Dataset:
    """These variables' elements in one array, named as in posteriordb: sigma, b[1], L[2,1]."""
    arrays = {name: np.asarray(posterior[name], dtype=float) for name in names}
    elements = [
        f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name
        for name, array in arrays.items()
        for index in np.ndindex(array.shape[2:])
    ]
    columns = np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays.values()], axis=-1)
    return xr.Dataset({"all": (("chain", "draw", "element"), columns)}, {"element": elements})


def means_of(draws: xr.Dataset) -> Means:
    pairs = np.column_stack([draws["all"].mean(("chain", "draw")), az.mcse(draws)["all"]])
    return dict(zip(draws["element"].values.tolist(), pairs.tolist(), strict=True))


def tails_of(draws: xr.Dataset) -> Means:
    """Each element's tail quantiles, in the form of its mean."""
    tails = {}
    for share in TAILS:
        quantiles = draws["all"].quantile(share, ("chain", "draw"))
        errors = az.mcse(draws, method="quantile", prob=share)["all"]
        for element, *pair in zip(
            draws["element"].values, quantiles.values.tolist(), errors.values.tolist(), strict=True
        ):
            tails[f"{element} {share}"] = pair
    return tails


def scores(model: pm.Model, idata: Any, reference: Means) -> dict:
    free = by_element(idata.posterior, [rv.name for rv in model.free_RVs])
    # ArviZ gives a constant series full marks.
    ess = az.ess(free)["all"].where(free["all"].std("draw").min("chain") > 0, 0.0)
    means, referenced = means_of(free), {element.partition("[")[0] for element in reference}
    derived = [variable.name for variable in model.deterministics if variable.name in referenced]
    derived_means = means_of(by_element(idata.posterior, derived)) if derived else {}
    stats = idata.sample_stats
    return {
        "coordinates": ess.size,
        "slowest": ess.idxmin().item(),
        "slowest_ess": float(ess.min()),
        "r_hat": float(az.rhat(free)["all"].max()),
        "divergences": int(stats["diverging"].sum()) if "diverging" in stats else None,
        "gap_to_reference": largest_gap(means | derived_means, reference),
        "means": means,
        "tails": tails_of(free),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("posterior")
    parser.add_argument("seed", type=int)
    parser.add_argument("time_limit", type=float)
    parser.add_argument("draws", type=int)
    parser.add_argument("samplers", nargs="+", choices=[OURS, *NUTPIE], help="ours alone, or nutpie's")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = sys.stdout

    def report(row: dict) -> None:
        print(json.dumps({"seed": options.seed, **row}), file=rows, flush=True)

    def measure(sample: Callable) -> None:
        limit_cpu(options.time_limit)
        try:
            idata, row = sample(options.seed, options.draws)
        except Exception as error:
            return report(failure(error))
        limit_cpu(COMPILING_ALLOWANCE)
        compiling = compile_seconds + row.get("pymc_setup_seconds", 0.0)
        row |= {"compile_seconds": compiling, "megabytes": max(compile_megabytes, peak_megabytes())}
        row |= scores(model, idata, reference_means(options.folder, options.posterior))
        row["ess_per_second"] = row["slowest_ess"] / row["sample_seconds"]
        row["ess_per_second_with_compiling"] = row["slowest_ess"] / (row["sample_seconds"] + compiling)
        report({"status": "ok", **row})

    with contextlib.redirect_stdout(sys.stderr):
        limit_cpu(COMPILING_ALLOWANCE)
        model = load(options.folder, options.posterior)
        (*others, last), compile_seconds = compile_for(options.samplers, model)
        compile_megabytes = peak_megabytes()
        for sample in others:
            # A fork shares the compiled model, and has a peak memory and a time limit of its own.
            fork = multiprocessing.get_context("fork").Process(target=measure, args=[sample])
            fork.start()
            fork.join()
            if fork.exitcode:
                report(ending(fork.exitcode))
        measure(last)


if __name__ == "__main__":
    main()
