"""Whether a trace covers its posterior, judged by a search for modes that it lacks."""

import numpy as np

from pymc_intrepid.analysis import diagnostics
from pymc_intrepid.analysis.integrating import CALLS_IN_A_FIT
from pymc_intrepid.analysis.trace import Trace
from pymc_intrepid.approximation.bridge import robust_spread
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.model.setup import Setup
from pymc_intrepid.sampler.chain import Settings

FEWEST_SEARCH_CALLS = 2500
_DRAWS, _FEWEST_DRAWS = 200, 20
# Nats by which a point must outdo every draw, against the reference, to lie where the trace has not been.
_BEYOND = 3.0
_UNEDITED = "If you sorted or filtered the draws, pass them as they were sampled."


def independent_draws(trace: Trace, max_calls: int, rng: np.random.Generator) -> tuple[Matrix, Vector]:
    """Draws of a short Intrepid chain and their log densities, or none if calls run out."""
    if not max_calls:
        return trace.rows[:0], np.zeros(0)
    max_calls -= bool(trace.integrated) * min(CALLS_IN_A_FIT * _DRAWS, max_calls // 4)  # To place the draws.
    setup, seed = Setup(trace.density, Settings(), symmetries=True), int(rng.integers(2**63))
    point = trace.density.layout.unravel(trace.rows[-1])
    chain, problem = setup.new_chain(point, seed, max_calls), setup.problem(point, seed)
    with problem.explaining_errors(), problem.limited_to(max_calls):
        while chain.searching and problem.calls < max_calls:
            chain.tune(problem)
        positions, logps = chain.sample(problem, 0 if chain.searching else _DRAWS)
    kept = len(logps) * (len(logps) >= _FEWEST_DRAWS)
    trace.evaluator.charge(problem.calls)
    return positions[:kept], logps[:kept]


def warnings_if_unchecked(trace: Trace, labels: Integers, copies: int) -> list[str]:
    """What to say if there were no calls for a search here, so that only the sampler's own can vouch for the trace."""
    account = diagnostics.search_account(trace)
    if account is None:
        return [
            "This sampler made no search for modes, and there were too few calls for one here, so the "
            "evidence counts only the modes in the trace. Raise `max_calls`, or sample with "
            "`step=IntrepidMetropolis()`."
        ]
    if account["modes"].min() > float(copies) * (labels.max() + 1):
        return [
            "The sampler's search found more modes than the draws lie in, and there were too few calls to see "
            f"whether the others hold any mass. Raise `max_calls`. {_UNEDITED}"
        ]
    return []


def warnings_about_coverage(at_others: Vector, at_states: Vector) -> list[str]:
    """Compare the log ratios to a reference at the search's draws with those at the trace's."""
    # Where the ratios vary widely, so does the largest of the trace's.
    margin = max(_BEYOND, robust_spread(at_states))
    missed = float(np.mean(at_others > np.quantile(at_states, 0.999) + margin))
    if missed > 0.01:
        return [
            f"A short search put {missed:.0%} of its draws where the trace has none, so the trace lacks "
            f"a mode or a tail, and the evidence is too low. {_UNEDITED} Otherwise sample with "
            "`step=IntrepidMetropolis()`, or with more `scouts`."
        ]
    return []
