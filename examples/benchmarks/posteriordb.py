"""Speed beside nutpie on posteriors with one mode: python -m examples.benchmarks.posteriordb FOLDER [NAME ...]

FOLDER is a checkout of twiecki/posteriordb, a fork that has PyMC versions of posteriordb's models. A name is
one of its posteriors, or groups_N for a simulated hierarchical regression with N groups. Each run has two
chains on one core, in a process of its own. It needs Linux or macOS, and nutpie.
"""

import argparse
import json
import re
import runpy
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from examples.benchmarks.compare import worker_rows
from examples.benchmarks.latent_models import LATENT, latent_model
from examples.benchmarks.measure import COMPILING_ALLOWANCE
from examples.benchmarks.posteriordb_report import GAPS, NUTPIE, OURS, Means, gaps_to_nutpie, print_report

POSTERIORS = [
    "gp_pois_regr-gp_pois_regr",
    "loss_curves-losscurve_sislob",
    "diamonds-diamonds",
    "GLMM_Poisson_data-GLMM_Poisson_model",
    "rats_data-rats_model",
    "mcycle_gp-accel_gp",
    "radon_mn-radon_hierarchical_intercept_centered",
    "irt_2pl-irt_2pl",
    "radon_mn-radon_variable_intercept_slope_noncentered",
    "Mh_data-Mh_model",
    "radon_all-radon_variable_intercept_noncentered",
    "lsat_data-lsat_model",
]
GROUPS = re.compile(r"groups_([1-9]\d*)")


def is_simulated(name: str) -> bool:
    return name in LATENT or bool(GROUPS.fullmatch(name))


def load(folder: str | Path, name: str) -> pm.Model:
    """Build a posterior's model. This runs the checkout's own Python file for it."""
    if groups := GROUPS.fullmatch(name):
        return grouped_regression(int(groups[1]))
    if name in LATENT:
        return latent_model(name)
    source, archive, _ = _files(folder, name)
    data = json.loads(zipfile.Path(archive, archive.stem).read_bytes())
    # The files use these names without importing them.
    return runpy.run_path(str(source), {"np": np, "pm": pm, "pt": pt})["make_model"](data)


def reference_means(folder: str | Path, name: str) -> Means:
    """The means of posteriordb's reference draws, which are of the Stan model. Empty if there are none."""
    if is_simulated(name) or not (path := _files(folder, name)[2]).exists():
        return {}
    summary = json.loads(path.read_text())
    columns = zip(summary["names"], summary["mean_value"], summary["mcse_mean"], strict=True)
    return {element: (mean, error) for element, mean, error in columns}


def _files(folder: str | Path, name: str) -> tuple[Path, Path, Path]:
    """A posterior's model, its data and its reference means. The last need not exist."""
    database = Path(folder, "posterior_database")
    entry = json.loads(_required(database / "posteriors" / f"{name}.json").read_text())
    means = database / "reference_posteriors/summary_statistics/mean_value/mean_value"
    return (
        _required(database / "models/pymc" / f"{entry['model_name']}.py"),
        _required(database / "data/data" / f"{entry['data_name']}.json.zip"),
        means / f"{entry.get('reference_posterior_name')}.json",
    )


def _required(path: Path) -> Path:
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no {path}. Give a checkout of twiecki/posteriordb, and a posterior with a PyMC model."
        )
    return path


def grouped_regression(groups: int) -> pm.Model:
    """Centred varying intercepts and a common slope, with five rows a group on average."""
    rng, rows = np.random.default_rng(0), 5 * groups
    group, x = rng.integers(groups, size=rows), rng.normal(size=rows)
    y = rng.normal(rng.normal(1, 1, groups)[group] + 0.5 * x, 1)
    with pm.Model() as model:
        intercept = pm.Normal("intercept", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=groups)
        slope, sigma = pm.Normal("slope", 0, 5), pm.HalfNormal("sigma", 2)
        pm.Normal("y", intercept[group] + slope * x, sigma, observed=y)
    return model


def run(
    folder: Path, name: str, samplers: list[str], seed: int, time_limit: float, draws: int
) -> Iterator[dict]:
    """Yield a row for each of these samplers, which share one compiled model."""
    while samplers:
        arguments = [str(folder), name, str(seed), str(time_limit), str(draws), *samplers]
        command = [sys.executable, "-m", "examples.benchmarks.posteriordb_measure", *arguments]
        for row in worker_rows(command, [seed] * len(samplers)):
            sampler, *samplers = samplers
            yield {"posterior": name, "sampler": sampler, **row, "time_limit": time_limit, "draws": draws}


def reusable_rows(options: argparse.Namespace) -> list[dict]:
    """A later row for the same run replaces an earlier one, and a longer time limit undoes a time-out."""
    rows = [json.loads(line) for path in options.reuse for line in path.read_text().splitlines()]
    return [
        row
        for row in {(row["posterior"], row["sampler"], row["seed"]): row for row in rows}.values()
        if row["posterior"] in options.posteriors
        and row["draws"] == options.draws
        and (row["status"] != "timed out" or row["time_limit"] >= options.time_limit)
    ]


def record(row: dict, output: Path | None) -> None:
    if output:
        with output.open("a") as file:
            print(json.dumps(row), file=file)
    print(json.dumps({key: value for key, value in row.items() if key not in GAPS.values()}), flush=True)


def parse_options(description: str | None, usual: list[str], *, from_folder: bool) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    if from_folder:
        add("folder", type=Path)
    parser.set_defaults(folder=Path())
    add("posteriors", nargs="*", default=usual, help="default: " + ", ".join(usual))
    add("--samplers", nargs="+", choices=[OURS, *NUTPIE], default=[OURS, *NUTPIE])
    add("--seeds", type=int, nargs="+", default=[0], metavar="SEED", help="one run for each (default 0)")
    add("--draws", type=int, default=1000, help="in each chain (default 1,000)")
    add("--time-limit", type=float, default=120, help="CPU seconds for one run's sampling (default 120)")
    add("--output", type=Path, metavar="FILE", help="append the new rows to this file")
    add("--reuse", type=Path, nargs="+", default=[], metavar="FILE", help="do not repeat these files' runs")
    add("--cold", action="store_true", help="skip the short run that compiles our kernels")
    options = parser.parse_args()
    try:
        for name in options.posteriors:
            if not is_simulated(name):
                _files(options.folder, name)
        if options.output:
            options.output.touch()
        options.rows = reusable_rows(options)
    except OSError as error:
        parser.error(str(error))
    return options


def main(options: argparse.Namespace) -> None:
    rows, rehearsed = options.rows, options.cold
    for name in options.posteriors:
        for seed in options.seeds:
            done = {row["sampler"] for row in rows if (row["posterior"], row["seed"]) == (name, seed)}
            pending = set(options.samplers) - done
            if OURS in pending and not rehearsed:
                list(run(options.folder, "groups_50", [OURS], 0, COMPILING_ALLOWANCE, 100))
                rehearsed = True
            for family in (NUTPIE, [OURS]):
                samplers = [sampler for sampler in family if sampler in pending]
                for row in run(options.folder, name, samplers, seed, options.time_limit, options.draws):
                    if row["sampler"] == OURS and row["status"] == "ok":
                        row |= gaps_to_nutpie(row, rows)
                    rows.append(row)
                    record(row, options.output)
    print_report(rows, options.posteriors, {name for name in options.posteriors if GROUPS.fullmatch(name)})


if __name__ == "__main__":
    main(parse_options(__doc__, POSTERIORS, from_folder=True))
