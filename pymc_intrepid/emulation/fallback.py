"""The usual warm-up, for when an emulator will not serve. It begins with a chart at each peak that was climbed.

Those charts come from the slopes of the outputs. A scout has only the density to go by, and on a jumpy simulator it
takes the distance to the nearest jump for the width of the mode.
"""

from functools import reduce
from operator import add

import numpy as np

from pymc_intrepid.approximation.fitting import chart_along
from pymc_intrepid.base.charts import usual_degrees_of_freedom
from pymc_intrepid.core.options import GOOD_FIT
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.emulation.climbing import Summit
from pymc_intrepid.emulation.peaks import Peaks
from pymc_intrepid.kernels.atlas import pack
from pymc_intrepid.sampler.chain import Chain, Settings
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.moves.latent.adapter import LatentAdapter
from pymc_intrepid.sampler.plan import Plan, shares_of, stream_from
from pymc_intrepid.sampler.search.modes import Mode, probe, rough_mass_error
from pymc_intrepid.sampler.search.scouts import Findings
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.warmup import Warmup


def _mode(summit: Summit, visits: int, real: Problem, effort: Effort, rng: np.random.Generator) -> Mode:
    lengths, size = np.linalg.norm(summit.axes / real.unit, axis=1), real.dimension
    directions = summit.axes / real.unit / lengths[:, None]
    chart = chart_along(summit.centre, real.unit, directions, lengths, usual_degrees_of_freedom(size))
    chart = chart.with_periods(real.target.periods)
    draws, logps, weights = probe(real, pack([chart]), effort, stream_from(rng))
    draws, logps = np.vstack([draws, summit.position]), np.append(logps, summit.logp)
    best, fit, lineages = (
        logps.argmax(keepdims=True),
        weights.effective_share,
        rng.integers(2**63, size=visits),
    )
    log_mass = weights.log_mean if fit > GOOD_FIT else summit.log_mass
    # A scout's widths are those along each coordinate, with the others held.
    narrow = 1 / np.linalg.norm(np.linalg.inv(summit.axes), axis=1)
    rough = logps[best] + np.log(narrow).sum()
    return Mode(
        Findings(draws[best], logps[best], lineages[:1], narrow[None], rough, np.array([summit.arrived])),
        Plan.within(chart, shares_of(sweep=1)),
        log_mass,
        fit,
        draws[best],
        logps[best],
        frozenset(lineages.tolist()),
        found_in=0,
        mass_error=0.0 if fit > GOOD_FIT else rough_mass_error(size),
        covered=False,
    )


def tuned_from(peaks: Peaks, real: Problem, settings: Settings, effort: Effort, seed: int) -> Chain:
    """A chain that is tuned on the real density, within the effort's calls."""
    rng, before, modes = np.random.default_rng([seed, 18]), real.calls, list[Mode]()
    with real.limited_to(effort.tuning_calls):
        for summit in peaks.heavy:
            if not modes or real.calls - before < effort.search_calls / 2:
                modes.append(_mode(summit, peaks.visits[peaks.summits.index(summit)], real, effort, rng))
        found = reduce(add, (mode.peak for mode in modes))
        search = Search(
            real.options, found, found[:0], modes=modes, sent=peaks.climbs, calls=real.calls - before
        )
        search.best_rough_mass = float(found.log_masses.max())
        search.prune()
        # Those that there were no calls to chart get scouts.
        hints = np.reshape([x.position for x in peaks.heavy[len(found) :]], (-1, real.dimension))
        charts = ChartAdapter(
            seed, settings.beta, effort, hints, search, settings.transitions, calls=search.calls
        )
        chain = Chain.starting_at(found.positions[0], seed, settings, effort)
        chain.state.logp = float(found.logps[0])
        chain.warmup = Warmup(charts, chain.position, LatentAdapter(charts))
        while chain.searching:
            chain.tune(real)
    return chain
