"""A search for modes that a trace lacks."""

import numpy as np

from pymc_intrepid.analysis.reading import Run
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.model.setup import Setup
from pymc_intrepid.sampler.chain import Settings

FEWEST_SEARCH_CALLS = 2500
_DRAWS, _FEWEST_DRAWS = 200, 20


def independent_draws(run: Run, max_calls: int, rng: np.random.Generator) -> tuple[Matrix, Vector, int]:
    """Draws of a short Intrepid chain, their log densities, and its calls. No draws if calls run out."""
    setup, seed = Setup(run.density, Settings(), symmetries=True), int(rng.integers(2**63))
    point = run.density.layout.unravel(run.rows[-1])
    chain, problem = setup.new_chain(point, seed, max_calls), setup.problem(point, seed)
    positions: list[Vector] = []
    logps: list[float] = []
    with problem.explaining_errors(), problem.limited_to(max_calls):
        while chain.searching and problem.calls < max_calls:
            chain.tune(problem)
        while not chain.searching and len(logps) < _DRAWS and chain.draw(problem) is not None:
            positions.append(chain.position.copy())
            logps.append(chain.logp)
    kept = len(logps) * (len(logps) >= _FEWEST_DRAWS)
    return np.reshape(positions[:kept], (kept, problem.dimension)), np.array(logps[:kept]), problem.calls
