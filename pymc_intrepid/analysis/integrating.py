"""A trace's latent variables, integrated out. Its modes and its evidence are then those of a few hyperparameters."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_intrepid.analysis.target import ModeTarget
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.setup import BoundEvaluator, Setup
from pymc_intrepid.sampler.chain import Settings
from pymc_intrepid.sampler.moves.latent.fitter import Anchors, Fitter
from pymc_intrepid.sampler.moves.latent.scans import summits_along_latents

CALLS_IN_A_FIT = 6  # Seldom more.
# With fewer, the draws show the posterior's shape by themselves, and nothing need be compiled.
_FEWEST_LATENTS = 16
_CHECKED_DRAWS = 100


@dataclass(frozen=True, eq=False)
class Integrated:
    """Its calls count as the trace's own."""

    smooth: Fitter  # For Laplace's approximation.
    exact: Fitter  # For the change of variables.

    def target(self, whole: ModeTarget) -> ModeTarget:
        return _HyperTarget(whole.evaluator, self.smooth)


class _HyperTarget(ModeTarget):
    def __init__(self, evaluator: BoundEvaluator, fitter: Fitter) -> None:
        super().__init__(evaluator)
        self.periods, self.problem = self.periods[fitter.hyper], fitter.approximate()

    @property
    def points_left(self) -> int:
        return self.evaluator.left // CALLS_IN_A_FIT

    def _log_densities(self, rows: Matrix) -> Vector:
        self.evaluator.require(CALLS_IN_A_FIT * len(rows))
        values = self.problem(rows)
        self.evaluator.require(1)
        return values


def latent_setup(density: Density) -> Setup | None:
    """The density's set-up, if it has many latents and they can be integrated out."""
    if density.layout.size <= _FEWEST_LATENTS or len(density.vars) < 2 or density.others or density.black_box:
        return None
    setup = Setup(density, Settings(), symmetries=True)
    latents = setup.latents()
    return setup if latents and latents.coordinates.size >= _FEWEST_LATENTS and setup.integrates() else None


def integrated(setup: Setup, evaluator: BoundEvaluator, rows: Matrix) -> Integrated | None:
    """None if the calls are too few, or the latents have another peak than the usual one."""
    problem = setup.problem(None, 0)
    problem = replace(problem, target=problem.target._replace(counts=evaluator.target.counts))
    latents = problem.latents()
    curvature = latents and problem.curvature(latents.coordinates)
    assert latents and curvature
    if evaluator.left < 100 * CALLS_IN_A_FIT * (1 + problem.dimension - latents.coordinates.size):
        return None

    anchors = Anchors.at(problem, latents.coordinates, rows[-1])
    smooth = Fitter(
        problem, latents.coordinates, curvature, anchors, quadratic=latents.quadratic, smooth=True
    )
    count = min(_CHECKED_DRAWS, evaluator.left // (40 * CALLS_IN_A_FIT))
    (peak,), _ = smooth.climbed(rows[-1:])
    starts = np.vstack([rows[:: 1 + len(rows) // count], summits_along_latents(problem, smooth.latent, peak)])
    if len(smooth.other_peaks(starts, rows[-1])[0]):
        return None
    hyper = rows[:, smooth.hyper]
    anchors = smooth.anchors(np.median(hyper, axis=0)[None], hyper.std(axis=0)[None] + 1e-9, rows[-1])
    return Integrated(smooth, smooth.anchored(anchors, smooth=False))
