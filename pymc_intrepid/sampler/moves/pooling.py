"""One plan from several, for a target that other moves change between ours."""

from dataclasses import replace

import numpy as np

from pymc_intrepid.approximation.mixture import overlapping
from pymc_intrepid.sampler import mixing
from pymc_intrepid.sampler.plan import Plan

_LEAST_TRANSITIONS = 6


def pooled(old: Plan | None, new: Plan, gradient: bool, beta: float, most_charts: int) -> Plan:
    """The new charts beside the old, whose weights fade.

    Jumps will fit worse than they did while the others stood still, so every move keeps a good share.
    """
    if old is not None:
        weights = np.concatenate([new.weights, 1.5 * old.weights])
        kept = np.argsort(-weights, kind="stable")[: min(4 * len(new.charts) + 8, most_charts)]
        charts = [[*new.charts, *old.charts][index] for index in kept]
        new = replace(
            new,
            charts=charts,
            weights=weights[kept] / weights[kept].sum(),
            modes=overlapping(charts, weights[kept]),
            proposal_scales=np.concatenate([new.proposal_scales, old.proposal_scales])[kept],
            step_sizes=np.concatenate([new.step_sizes, old.step_sizes])[kept],
        )
    shares = 0.5 * (new.shares + mixing.trial_shares(new, gradient, beta))
    return replace(new, shares=shares, transitions=max(new.transitions, _LEAST_TRANSITIONS))
