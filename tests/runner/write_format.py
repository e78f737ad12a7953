"""Write the current format's sample checkpoints: `python -m tests.runner.write_format`.

Run it only for a format that has not been released. Those of released formats stay as they are for ever.
"""

import contextlib
import dataclasses
import json
import shutil
import types
import typing
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_intrepid as intrepid
from pymc_intrepid.reliability.inputs import ChartedInputs
from pymc_intrepid.reliability.resuming import FailureRun
from pymc_intrepid.runner.state import CHAIN_FIELDS, Draws, SamplingRun, WarmupInputs
from pymc_intrepid.sampler.chain import STATS
from pymc_intrepid.sampler.kernel import Kernel
from pymc_intrepid.storage.call_log import LogSection
from pymc_intrepid.storage.checkpoint import FORMAT
from pymc_intrepid.storage.encoding import saved_fields
from tests.runner import simulated
from tests.runner.simulated import SIMULATOR, raising, run, simulate

FORMATS = Path(__file__).parent / "formats"
STRUCTURED = ("folded", "ensemble", "series")
CALL = {"max_calls": 1600, "chains": 2, "draws": 20}


def published(**options):
    step = intrepid.IntrepidMetropolis.published(model=simulated.model(), scale=0.2)
    return run(step=step, **{"tune": 50, "draws": 20, "max_calls": None} | options)


def compiled(**options):
    """No black box and no budget. Its curved mode needs several bent charts."""
    with pm.Model():
        x = pm.Normal("x", 1, 1)
        pm.Normal("curve", x**2, pm.HalfNormal("width", 0.3) + 0.1)
        return intrepid.sample(**{"draws": 30, "chains": 1, "cores": 1, "random_seed": 1} | options)


def by_parts(**options):
    """Shared coordinates, blocks of counts, and indicators with their coefficients."""
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0.4, 1, shape=2) ** 2, 0.2, observed=[1, 0])
        pm.Poisson("counts", 5, shape=3)
        pm.Normal(
            "total", (pm.Bernoulli("on", 0.5, shape=3) * pm.Normal("b", shape=3)).sum() ** 3, observed=1.0
        )
        pm.Potential("few", -(pm.math.sum(pm.Model.get_context()["on"]) ** 2) / 4)
        return intrepid.sample(
            **{"draws": 20, "chains": 1, "cores": 1, "random_seed": 1, "max_calls": 200_000} | options
        )


def with_structure(name, **options):
    """Models whose chains chart one copy of a mode, sum blocks out, and reflect a series."""
    with pm.Model():
        if name == "folded":
            x = pm.Normal("x", 0.1, 2, shape=5)
            pm.Normal(
                "y", pm.math.stack([x.sum(), (x**2).sum(), pm.math.cos(x).sum()]), 0.1, observed=[0, 10, 1]
            )
            pm.Potential("wells", -10 * ((x[:, None] - np.arange(-2, 3)) ** 2).min(axis=0))
        elif name == "ensemble":
            mean = pm.Normal("mean")
            pm.Normal(
                "y", (pm.Normal("x", 0.4, 1, shape=10) + mean) ** 2, 0.1, observed=np.linspace(0.5, 2, 10)
            )
        else:
            x = pm.Normal("x", 0.1, 2, shape=12)
            pm.Potential("steps", -0.3 * (x[1:] - x[:-1]) ** 2)
            pm.Normal("y", x**2, pm.LogNormal("noise", -2, 0.2), observed=np.linspace(0.5, 1, 12))
        return intrepid.sample(**{"draws": 20, "chains": 1, "cores": 1, "random_seed": 1} | options)


def with_labels():
    """The second release did not see that these form a chain, and so did not sum them out."""
    with pm.Model() as model:
        z, x = pm.Bernoulli("z", 0.5, shape=8), pm.Normal("x", 0.5, 1)
        pm.Potential("steps", -((z[1:] - z[:-1]) ** 2).sum() / 2)
        pm.Potential("readings", -((z * x - np.linspace(0, 2, 8)) ** 2).sum() / 2)
    return model


def failure(posterior=False, **options):
    with pm.Model():
        loads = pm.math.stack([pm.LogNormal("sway", 0.1, 0.3), pm.Gumbel("snow", 1.0, 0.7)])
        if posterior:
            pm.Normal("seen", loads.sum(), 3.0, observed=2.0)
        margin = (np.array([14.0, 9.0]) - simulate(loads)).min()
        return intrepid.failure_probability(margin, **{"max_calls": 1500, "random_seed": 1} | options)


# Each run, and the call of the simulator at which it is stopped.
RUNS = {
    "finished": (lambda **options: run(**CALL | options), None),
    "searching": (lambda **options: run(**CALL | options), 120),
    "charting": (run, 640),
    "half_tuned": (run, 900),
    "sampling": (run, 1400),
    "burning": (published, 120),
    "compiled": (compiled, None),
    "emulated": (lambda **options: run(**CALL | {"emulate": True} | options), None),
    "by_parts": (by_parts, None),
    **{name: (partial(with_structure, name), None) for name in STRUCTURED},
    "failure": (lambda **options: failure(emulate=False, **options), None),
    "failure_unfinished": (failure, 700),
    "failure_under_a_posterior": (lambda **options: failure(True, **options), None),
}
# Formats after the first save no stage of a warm-up, so these stand for the rest.
WRITTEN = ("finished", "searching", "sampling", "compiled", "emulated", "by_parts", *STRUCTURED, "failure")


def names_within(hints):
    """The stored name of each field, and of the fields within it."""
    found = {}
    for name, hint in hints.items():
        while not dataclasses.is_dataclass(hint) and typing.get_origin(hint) in (list, types.UnionType):
            hint = typing.get_args(hint)[0]
        found[name] = names_within(saved_fields(hint)) if dataclasses.is_dataclass(hint) else None
    return found if any(found.values()) else " ".join(sorted(found))


def stored_names():
    sections = {
        "run": SamplingRun,
        "draws": Draws,
        "warmup": WarmupInputs,
        "calls": LogSection,
        "failure run": FailureRun,
        "charted inputs": ChartedInputs,
    }
    # The manual defines a kernel of its own.
    kinds = {name: x for name, x in Kernel.kinds.items() if x.__module__.startswith("pymc_intrepid.")}
    named = {"chains": names_within(CHAIN_FIELDS), "kernels": names_within(kinds)}
    return names_within(sections) | named | {"stats": " ".join(sorted(STATS))}


def main():
    folder, answers = FORMATS / str(FORMAT), {}
    warnings.simplefilter("ignore")
    for name in WRITTEN:
        call, stop = RUNS[name]
        shutil.rmtree(folder / name, ignore_errors=True)
        SIMULATOR.reset()
        SIMULATOR.events[stop] = raising(KeyboardInterrupt())
        with contextlib.suppress(KeyboardInterrupt):
            result = call(checkpoint=folder / name, progressbar=False)
            if name.startswith("failure"):
                answers[name] = {"probability": result.probability, "calls": result.calls}
        (folder / name / "checkpoint.lock").unlink(missing_ok=True)
    (folder / "fields.json").write_text(json.dumps(stored_names(), indent=1, sort_keys=True) + "\n")
    (folder / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")


if __name__ == "__main__":
    main()
