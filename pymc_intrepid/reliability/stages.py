"""The analysis without an emulator: a first stage about design points, and a second where that is not enough."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.reliability.estimate import Estimate
from pymc_intrepid.reliability.funnels import require_no_neck
from pymc_intrepid.reliability.resuming import MarginLog
from pymc_intrepid.reliability.schedule import NoFailureDrawnError, Schedule
from pymc_intrepid.reliability.second_stage import SecondStage, fewest_calls
from pymc_intrepid.reliability.system import System
from pymc_intrepid.reliability.unseen import unseen_error

_USUAL_FIRST_STAGE = 15_000  # Of the calls beyond these, it may have a third.
# Among so many regions, a search that has found nothing new may still have missed some.
_MANY_REGIONS = 16
# A failure that would stand for more of the estimate than this is out of the sample's reach.
_UNREACHED_SHARE = 0.1


def estimate_in_stages(
    system: System, target: float, reserve: int, rng: np.random.Generator, *, cheap: bool, log: MarginLog
) -> Estimate:
    """Estimate the probability, and leave `reserve` calls.

    An inherited `log` holds a first stage that may have spent all the rest, at points that rounding helped to choose.
    """
    kept = (system.left - _USUAL_FIRST_STAGE) * 2 // 3
    kept = kept if cheap or (not log.inherited and kept - reserve >= fewest_calls(system)) else 0
    schedule = Schedule(system, target, max(reserve, kept), rng, portable=not log.inherited)
    try:
        first = schedule.run()
    except NoFailureDrawnError:
        _require_levels_outside_a_neck(schedule)
        raise
    _require_levels_outside_a_neck(schedule)
    second = SecondStage(schedule, first, max(reserve, system.left // 30 * cheap), cheap=cheap)
    short = kept > 0 and first.relative_error > target and system.left < kept + reserve
    # Versions of ArviZ and of this package differ on which tails are heavy, so a stage that was paid for goes on.
    wanted = second.aimed and (short or _in_doubt(schedule, first) or log.awaits(second.first_positions()))
    estimate = second.run() if cheap or wanted else first
    # A second stage has covered what heavy weights only hint at, so then it takes a sign of something missed.
    if any(not second.aimed or warning in ("unreached", "levels") for warning in estimate.warnings):
        return replace(estimate, relative_error=_with_what_was_missed(schedule, estimate))
    return estimate


def _require_levels_outside_a_neck(schedule: Schedule) -> None:
    """Chains stall in a neck and no proposal reaches one, so the levels' course may be the only sign of it."""
    inputs, first, last = schedule.system.inputs, schedule.levels[0], schedule.levels[-1]
    if not inputs.groups.size:
        return
    drift = last.positions.mean(axis=0) - first.positions.mean(axis=0)
    drift[inputs.groups] = 0
    for ahead in np.linspace(0, 1, 1 if last.threshold == 0 else 3):
        points = inputs.space.points(last.positions + ahead * drift)
        require_no_neck(inputs, first.positions, points, np.ones(len(last)))


def _in_doubt(schedule: Schedule, first: Estimate) -> bool:
    if first.failures is None:
        return bool(len(schedule.design.points))
    design = schedule.design
    return bool(
        first.warnings or design.relevant.sum() >= _MANY_REGIONS or design.overstate(first.probability)
    )


def _with_what_was_missed(schedule: Schedule, estimate: Estimate) -> float:
    """The relative error, with what the search's own calls show that the final sample may have missed."""
    probability, proposal, inputs = estimate.probability, estimate.proposal, schedule.system.inputs
    if proposal is None:
        return estimate.relative_error
    log_limit = np.log(_UNREACHED_SHARE * probability * estimate.size)
    missed = [np.exp(x.beyond(proposal, log_limit).log_probability) for x in schedule.known_failures]
    if "levels" in estimate.warnings:
        missed.append(schedule.reached.probability - probability)
    error = np.hypot(estimate.relative_error, np.log1p(max(missed, default=0.0) / probability))
    if "search" in estimate.warnings and not inputs.costly:
        points, margins = schedule.system.tested
        unexplained = points[(margins <= 0) & (schedule.design.only_relevant().shortfall(points) > 0)]

        def reached(rows: Matrix) -> NDArray[np.bool_]:
            return inputs.at(rows)[1] - proposal.log_density(rows) < log_limit

        rng = schedule.rng.spawn(1)[0]
        error = np.hypot(error, unseen_error(points[margins > 0], unexplained, reached, probability, rng))
    return float(error)
