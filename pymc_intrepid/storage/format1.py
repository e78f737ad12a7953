"""Reads checkpoints of format 1 as the sections of format 2. It works on plain trees, and knows no class of today's."""

import hashlib
from typing import Any

import numpy as np

from pymc_intrepid.storage.encoding import decode

# This section marks a checkpoint that has just been migrated, and holds what format 2 has no place for.
SECTION = "format 1"
KEPT_AS = "checkpoint-format-1.zip"

Tree = dict[str, Any]

_SPARE_CALLS = 64  # The most that format 2 keeps from the chains.


def migrated(kind: str, parts: dict[str, tuple[Any, bytes]]) -> Tree:
    """`parts` holds each section's JSON and block of bytes."""
    sections = {name: decode(_without_classes(node), block) for name, (node, block) in parts.items()}
    return _sampling(sections) if kind == "sample" else _failure(sections["margins"])


def digest(position: bytes) -> int:
    """What a margin's value was saved under."""
    return int.from_bytes(hashlib.blake2b(position, digest_size=8).digest(), "little")


def _without_classes(node: Any) -> Any:
    if isinstance(node, list):
        return [_without_classes(item) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag in ("object", "dict"):
        fields = content[1] if tag == "object" else content
        return {"dict": {name: _without_classes(item) for name, item in fields.items()}}
    return _without_classes(content) if tag == "tuple" else node


def _renamed(tree: Tree, **names: str) -> Tree:
    return {names.get(name, name): value for name, value in tree.items()}


def _failure(margins: Tree) -> Tree:
    values = dict(zip(margins["digests"].tolist(), margins["values"].tolist(), strict=True))
    return {
        "run": {"seed": margins["seed"], "modes": np.empty((0, margins["probe"].size))},
        SECTION: {"values": values, "probe": margins["probe"]},
    }


def _sampling(sections: Tree) -> Tree:
    run = _renamed(sections["run"], warm_draws="burn_in_draws", warm_calls="burn_in_calls") | {
        "false_alarms": 0
    }
    states, dimension = sections["chains"], sections["draws"][0]["positions"].shape[1]
    untuned = [state for state in states if run["search"] and state["chain"]["plan"] is None]
    budget = None
    if run["max_calls"] is not None:
        spare = max(8, min(run["max_calls"] // 100, _SPARE_CALLS), run["overhead"])
        allowance = (run["max_calls"] - spare) // len(states)
        budget = max(sum(allowance - _spent(state) for state in untuned), 1)
    points = [point for state in states for point in _known_points(state)]
    warmup = {
        "budget": budget,
        "hints": np.reshape([position for position, _ in points], (-1, dimension)),
        "hint_logps": np.array([logp for _, logp in points], float),
        "call_time": None,
        "first_call": 0,
    }
    return {
        "run": run,
        "draws": [_draws(draws) for draws in sections["draws"]],
        "chains": [
            _start(state) if any(state is x for x in untuned) else _chain(state["chain"]) for state in states
        ],
        "warmup": warmup,
        SECTION: {"modes": max(len(_sites(state)) for state in states)},
    }


def _spent(state: Tree) -> int:
    errands = sum(errand["calls"] + errand["journal"]["calls"] for errand in state["errands"])
    return int(state["chain"]["calls"] + state["journal"]["calls"] + errands)


def _start(state: Tree) -> Tree:
    return {"position": state["chain"]["position"], "calls": _spent(state)}


def _sites(state: Tree) -> list[Tree]:
    tuner = state["chain"]["tuner"]
    return tuner["search"]["sites"] if tuner else []


def _known_points(state: Tree) -> list[tuple[Any, float]]:
    """The modes that a chain had charted, and the ends of scouts that it had not yet looked at."""
    tuner, points = state["chain"]["tuner"], [(site["position"], site["logp"]) for site in _sites(state)]
    findings = [errand["findings"] for errand in state["errands"]] + (
        [tuner["search"]["waiting"]] if tuner else []
    )
    for found in filter(None, findings):
        points += zip(found["positions"], found["logps"], strict=True)
    return points or ([state["probe"]] if state["probe"] else [])


def _draws(draws: Tree) -> Tree:
    """The search of format 1 ruled out no basin, and its trajectories were not checked for divergence."""
    count = len(draws["positions"])
    added = {"intrepid_search_basin": np.ones(count), "diverging": np.zeros(count, bool)}
    return draws | {"stats": draws["stats"] | added}


def _chain(chain: Tree) -> Tree:
    kept = ("position", "stream", "logp", "phases", "disturbed", "tuning_draws", "tuning_calls", "draws")
    return {name: chain[name] for name in (*kept, "planned_draws", "calls")} | {
        "tuned": chain["tuner"] is not None,
        "plan": chain["plan"] and _plan(chain["plan"]),
        "diagnostics": chain["watch"] | {"smallest_basin": 1.0},
        "nans": 0,  # Format 1 counted those of tuning too.
        "infinity_checks": 0,
    }


def _plan(plan: Tree) -> Tree:
    names = {
        "strides": "proposal_scales",
        "leaps": "step_sizes",
        "screened": "delayed_acceptance",
        "places": "marginals",
    }
    flat = {"hubs": np.zeros(0, np.int64), "dependence": np.zeros((0, 3, 0)), "periods": np.zeros(0)}
    return _renamed({name: value for name, value in plan.items() if name != "duration"}, **names) | {
        "charts": [_renamed(chart, freedom="degrees_of_freedom") | flat for chart in plan["charts"]],
        "most_doublings": 10,
    }
