"""Reads the sections of format 2 as those of format 3. It works on plain trees, and knows no class of today's."""

from typing import Any

import numpy as np

Tree = dict[str, Any]

_MOVES = ("explore", "sweep", "hamiltonian", "independent", "transport", "coordinate")
_IDLE_SHARE = 1 / 6


def migrated(kind: str, sections: Tree) -> Tree:
    """Only `sample`'s chains differ. The earliest files of format 2 lack the fields that get defaults here."""
    if kind != "sample" or "chains" not in sections:
        return sections
    warmup = {"emulating": False, "emulators": []} | sections["warmup"]
    chains = [
        _chain(chain, warmup["emulating"]) if "plan" in chain else chain for chain in sections["chains"]
    ]
    return sections | {"warmup": warmup, "chains": chains}


def _chain(chain: Tree, emulating: bool) -> Tree:
    chain = {"folding": None, "frame": None, "gibbs": None} | chain
    state = {name: chain.pop(name) for name in ("position", "logp", "stream", "phases", "frame")}
    plan, folding, gibbs = (chain.pop(name) for name in ("plan", "folding", "gibbs"))
    kernel = plan and _charts(plan)
    if folding:
        kernel = {"kind": "aligned charts", "plan": plan, **folding}
    if gibbs:
        kernel = _mix(gibbs, plan)
    if emulating:
        kernel = {"kind": "corrected", "inner": kernel, "spacing": plan["transitions"]}
    return chain | {"state": state, "kernel": kernel}


def _charts(plan: Tree) -> Tree:
    """The plans of parts, like all of format 1, had their shares in a row."""
    shares = plan["shares"]
    shares = shares if isinstance(shares, dict) else dict(zip(_MOVES, shares.tolist(), strict=True))
    return {"kind": "charts", "plan": plan | {"shares": shares}}


def _mix(gibbs: Tree, plan: Tree) -> Tree:
    """Such a chain made no move of the whole, so its plan gets no share."""
    parts, scales = dict[str, Tree](), gibbs["scales"]
    if blocks := gibbs["blocks"]:
        parts["blocks"] = {"kind": "blocks", **blocks, "scales": scales}
    if joint := gibbs["ensemble"]:
        pooled = {"free": joint["coordinates"], "blocks": parts["blocks"], "pool": joint["pool"]}
        parts["ensemble"] = {"kind": "ensemble", **pooled, "inner": _charts(joint["plan"])}
    if sites := gibbs["sites"]:
        parts |= _integers(sites, scales, gibbs["parts"][:1])
    for name, part in zip(("shared", "trajectories"), gibbs["parts"], strict=False):
        parts[name] = {"kind": "given", "free": part["coordinates"], "inner": _charts(part["plan"])}
    shares = {name: _IDLE_SHARE if name == "idle coefficients" else 1.0 for name in parts}
    return {
        "kind": "mix",
        "parts": parts | {"exploration": _charts(plan | {"transitions": 1})},
        "shares": shares | {"exploration": 0.0},
        "transitions": plan["transitions"],
        "watched": "exploration",
    }


def _integers(sites: Tree, scales: Any, shared: list[Tree]) -> dict[str, Tree]:
    """The shared coordinates followed the integers from their first chart."""
    followers = {"followers": np.zeros(0, np.int64), "centre": np.zeros(0), "widths": np.zeros(0)}
    for part in shared:
        chart = part["plan"]["charts"][0]
        lengths = np.linalg.norm(chart["axes"], axis=0) if len(chart["axes"]) == chart["centre"].size else 1.0
        followers = {
            "followers": part["coordinates"],
            "centre": chart["centre"],
            "widths": chart["scale"] * lengths,
        }
    own = {"joint_flips" if name == "leaps" else name: value for name, value in sites.items()}
    own["shares"] = {"joint flip" if name == "leap" else name: x for name, x in sites["shares"].items()}
    parts = {"integers": {"kind": "integers", **own, **followers, "scales": scales}}
    rows, slots = np.nonzero(sites["partners"] >= 0)
    if rows.size:
        parts["idle coefficients"] = {
            "kind": "idle coefficients",
            "coefficients": sites["partners"][rows, slots],
            "indicators": sites["coordinates"][rows],
            "idle": sites["idle"][rows],
            "scales": scales,
        }
    return parts
