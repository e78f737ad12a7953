"""A problem's Laplace fits, and the problems of its hyperparameters that follow from them."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.options import NEGLIGIBLE
from pymc_intrepid.core.problem import Curvature, Problem
from pymc_intrepid.kernels.latent import rotation, targets
from pymc_intrepid.kernels.latent.laplace import NUMBERS, SPARE, STANDARD, Laplace
from pymc_intrepid.kernels.latent.records import RECORD_SLOTS
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.target import address_of, new_target

# The chain's own fit must outlast those of a few rejected proposals.
_REMEMBERED = 4
# Squared lengths of Newton's last step. A search takes differences of the mass, so it needs that to be smooth.
_ROUGH, _SMOOTH = 1.0, 1e-9
# Where the density is normal any step is the last, unless it is so long that rounding matters.
_EXACT = 1e4
_SAME_PEAK = 0.01  # In nats, a dip that is only rounding, or a climb's last step.


@dataclass(frozen=True, eq=False)
class Anchors:
    """Where Newton's method starts: at the peak for some hyperparameters, and along its slopes from there."""

    centres: Matrix
    widths: Matrix
    peaks: Matrix
    slopes: Matrix  # By anchor, then for one width of each hyperparameter.

    @classmethod
    def at(cls, problem: Problem, latent: Integers, position: Vector) -> Self:
        """One that starts from this position's latents everywhere."""
        centre, width = (np.delete(x, latent)[None] for x in (position, problem.unit))
        return cls(centre, width, position[None, latent], np.zeros((1, centre.size, latent.size)))

    def packed(self) -> Vector:
        return np.hstack(
            [self.centres, self.widths, self.peaks, self.slopes.reshape(len(self.peaks), -1)]
        ).ravel()


@dataclass(frozen=True, eq=False)
class _HyperProblem(Problem):
    fitter: "Fitter"  # It keeps the target's addresses alive.


class Fitter:
    """It holds addresses, so each process makes its own. Its calls count as the problem's."""

    def __init__(
        self,
        problem: Problem,
        latent: Integers,
        curvature: Curvature,
        anchors: Anchors,
        *,
        quadratic: bool,
        smooth: bool,
    ) -> None:
        self.problem, self.latent = problem, latent
        self.hyper = np.delete(np.arange(problem.dimension), latent)
        self.curvature, sparsity, size = curvature, curvature.sparsity, latent.size
        length = (
            problem.dimension
            + NUMBERS
            + int(sparsity.panels.starts[-1])
            + sparsity.rank * (size + sparsity.rank)
        )
        update = int(np.diff(sparsity.panels.row_starts).max()) ** 2
        self.laplace = Laplace(
            problem.target,
            *curvature.function,
            *curvature.hyperprior,
            sparsity,
            self.hyper,
            latent,
            problem.unit[latent],
            anchors.packed(),
            curvature.single,
            quadratic,
            _EXACT if quadratic else _SMOOTH if smooth else _ROUGH,
            np.full(_REMEMBERED * length, np.nan),
            np.zeros(_REMEMBERED, np.int64),
            problem.centre.copy(),
            np.zeros(curvature.width),
            np.zeros(SPARE * size + max(update, size + sparsity.rank, 2 * sparsity.rank**2)),
        )
        self.standard = self.laplace.work[STANDARD * size : (STANDARD + 1) * size]
        self._table = np.zeros(RECORD_SLOTS, np.int64)
        targets.store(self.laplace, self._table)

    def anchored(self, anchors: Anchors, *, smooth: bool = True) -> "Fitter":
        """Another for the same latents."""
        quadratic = self.laplace.quadratic
        return Fitter(self.problem, self.latent, self.curvature, anchors, quadratic=quadratic, smooth=smooth)

    def forget(self) -> None:
        self.laplace.fits.reshape(_REMEMBERED, -1)[:, 0] = np.nan

    def approximate(self) -> Problem:
        """With the latents integrated out by Laplace's approximation. Its last digits depend on earlier calls."""
        return self._of_hyperparameters(targets.approximate)

    def given_standard(self) -> Problem:
        """With `standard` held. Its density is the whole's in h and u, over that of a standard normal u."""
        return self._of_hyperparameters(targets.given_standard)

    def climbed(self, positions: Matrix) -> tuple[Matrix, Vector]:
        """The positions with their latents at the peak that lies uphill, and the log mass about each peak."""
        positions, log_masses = np.array(positions, order="C"), np.empty(len(positions))
        targets.climb_latents(self.laplace, positions, log_masses)
        self.forget()
        return positions, log_masses

    def peaks(self, hyper: Matrix, start: Vector) -> tuple[Matrix, Vector]:
        """The same for these hyperparameters, from the latents of one position."""
        positions = np.tile(start, (len(hyper), 1))
        positions[:, self.hyper] = hyper
        return self.climbed(positions)

    def other_peaks(self, positions: Matrix, start: Vector) -> tuple[Matrix, Vector, Vector]:
        """Those peaks that the positions' latents climb to and `start`'s do not, with their log masses and its."""
        (usual, masses), (ends, their_masses) = (
            self.peaks(positions[:, self.hyper], start),
            self.climbed(positions),
        )
        # A climb that has not arrived may be on the usual peak's slope, where the density falls all the way to it.
        heights = np.array([self.problem(usual + share * (ends - usual)) for share in (0.0, 0.5, 0.9, 1.0)])
        apart = (heights[:-1].min(axis=0) < heights[-1] - _SAME_PEAK) & ~(their_masses < masses - NEGLIGIBLE)
        apart &= np.fmax(masses, their_masses) > -np.inf
        return ends[apart], their_masses[apart], masses[apart]

    def anchors(self, centres: Matrix, widths: Matrix, start: Vector) -> Anchors:
        peaks, slopes = self.peaks(centres, start)[0], []
        for peak, centre, steps in zip(peaks, centres, map(np.diag, widths), strict=True):
            above, below = (self.peaks(centre + x, peak)[0][:, self.latent] for x in (steps, -steps))
            slopes.append((above - below) / 2)
        return Anchors(centres, widths, peaks[:, self.latent], np.array(slopes))

    def conditional_log_densities(self, positions: Matrix) -> Vector:
        """Of each position's latents, under the normal fit at its hyperparameters."""
        hyper = np.empty(self.hyper.size)
        return -np.array([rotation.enter(self.laplace, x, hyper) for x in np.array(positions, order="C")])

    def completed(self, hyper: Matrix, rng: np.random.Generator) -> tuple[Matrix, Vector]:
        """Positions with latents drawn from those fits, and the same log densities."""
        positions, logs = np.empty((len(hyper), self.problem.dimension)), np.empty(len(hyper))
        for row, own in enumerate(np.array(hyper, order="C")):
            self.standard[:] = rng.standard_normal(self.latent.size)
            logs[row] = -rotation.leave(self.laplace, positions[row], own)
        return positions, logs

    def _of_hyperparameters(self, likelihood: Any) -> Problem:
        """It has a count of its own, in which a whole fit is one call."""
        part = self.problem.given(self.hyper)
        functions = address_of(targets.hyperprior), address_of(likelihood)
        target = new_target(self.hyper.size, *functions, 0, self._table, part.target.periods)
        kept: dict[str, Any] = {x.name: getattr(part, x.name) for x in fields(part)}
        return replace(_HyperProblem(**kept, fitter=self), target=target, hierarchical=False)


def load_latent_kernels(problem: Problem) -> None:
    """Compile the kernels that fit its latents, or read them from disk, at no call."""
    latents = problem.latents()
    curvature = latents and problem.curvature(latents.coordinates)
    assert latents and curvature
    anchors = Anchors.at(problem, latents.coordinates, problem.centre)
    fitter = Fitter(problem, latents.coordinates, curvature, anchors, quadratic=True, smooth=False)
    position, hyper = problem.centre.copy(), fitter.approximate().centre.copy()
    with problem.limited_to(0):
        fitter.given_standard()
        fitter.climbed(position[None])
        for kernel in (rotation.enter, rotation.leave):
            kernel(fitter.laplace, position, hyper)
        rotation.turn(fitter.laplace, hyper, 0.0, 0.0, 0, new_stream(0), position, 1.0)
