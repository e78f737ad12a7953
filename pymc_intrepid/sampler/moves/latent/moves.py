"""The combinator that moves hyperparameters with the latents carried along, and the latents between such moves."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.kernels.latent.rotation import enter, leave, turn
from pymc_intrepid.kernels.loop import HAMILTONIAN
from pymc_intrepid.sampler.kernel import Context, Kernel, Location, Move, called_directly
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.latent.fitter import Anchors, Fitter

_ACCEPTANCE = 0.85
# Just over a quarter turn, so that the next state tends to lie opposite. That sharpens means, and hardly blurs squares.
_ANGLE = 0.55 * math.pi
_KICKS = 0.01, 200.0
# A trajectory of the usual steps may always fail where the fit is at its worst, so this share takes far finer ones.
_CAREFUL_SHARE, _CAREFUL_FACTOR = 0.08, 4


@dataclass(frozen=True, eq=False)
class Latent(Kernel):
    """In x = m(h) + F(h)⁻ᵀu, a kernel of h with u held, and trajectories of u with h held.

    That is a change of variables, so the chain is exact however poor the fit of m and F.
    """

    kind = "latent"
    coordinates: Integers  # Of x.
    quadratic: bool  # Whether the log density is, in x.
    anchors: Anchors
    inner: Kernel
    moves: int  # Its transitions in one of this kernel's, which also has one trajectory.
    kicks: Vector  # The mean number in a trajectory, for each of the inner kernel's modes.
    transitions: int = 1

    def bind(self, context: Context) -> Move:
        problem = context.problem
        if problem.curvature(self.coordinates):
            return BoundLatent(self, context)
        # New data can make the Hessian too dense. Plain sweeps are slow, but exact.
        return ChartMoves.published(problem.centre, problem.unit, 0.0, 1).bind(context)

    @property
    def pace(self) -> int:
        return self.transitions


class BoundLatent(Move):
    """The inner state's log density is that of h and u, less that of a standard normal u."""

    def __init__(self, kernel: Latent, context: Context) -> None:
        super().__init__(context)
        curvature = self.problem.curvature(kernel.coordinates)
        assert curvature is not None
        self.fitter = fitter = Fitter(
            self.problem,
            kernel.coordinates,
            curvature,
            kernel.anchors,
            quadratic=kernel.quadratic,
            smooth=False,
        )
        self.kernel, self.inner = kernel, kernel.inner.bind(context.given(fitter.given_standard()))
        self.modes, self.overhead = self.inner.modes, kernel.moves * (self.inner.overhead + curvature.time)
        self._gradient, self._left = np.zeros(self.problem.dimension), (b"", math.nan)
        self._enter, self._leave, self._turn = map(called_directly, (enter, leave, turn))

    def advance(self, transitions: int) -> None:
        state, inner, rng = self.state, self.inner.state, self.rng()
        self.enter()
        if not abs(inner.logp) < math.inf:
            return
        start = inner.position.tobytes(), self.fitter.standard.tobytes()
        for _ in range(transitions):
            for step in self.context.in_order([self.move_hyperparameters, self.move_latents]):
                step(rng)
        if start != (inner.position.tobytes(), self.fitter.standard.tobytes()):
            state.logp = inner.logp - self._leave(self.fitter.laplace, state.position, inner.position)
            state.frame = None
        # A fit that the calls' end cut short must not be remembered.
        self._left = state.position.tobytes(), math.nan if self.problem.exhausted else state.logp

    def enter(self) -> None:
        state, inner = self.state, self.inner.state
        # Whatever changed the state may have changed the target.
        if self._left != (state.position.tobytes(), state.logp):
            self.fitter.forget()
        inner.logp = state.logp + self._enter(self.fitter.laplace, state.position, inner.position)
        inner.frame, self._left = None, (state.position.tobytes(), state.logp)

    def move_hyperparameters(self, rng: np.random.Generator) -> None:
        self.inner.advance(self.kernel.moves)

    def move_latents(self, rng: np.random.Generator) -> None:
        inner, size = self.inner.state, self.kernel.coordinates.size
        kicks = self.kernel.kicks[self.inner.locate().mode if self.modes > 1 else 0 :]
        careful = not self.kernel.quadratic and rng.random() < _CAREFUL_SHARE
        count = _CAREFUL_FACTOR * math.ceil(kicks[0]) if careful else int(kicks[0] + rng.random())
        angle = _ANGLE * (rng.random() if careful else 1.0)
        arguments = inner.position, inner.logp, angle, count, self.state.stream, self._gradient, 1.0
        inner.logp, chance, accepted = self._turn(self.fitter.laplace, *arguments)
        inner.frame = None
        self.context.count(HAMILTONIAN, size, size * accepted)
        if self.context.adaptation and not careful:
            kicks[0] = min(
                max(kicks[0] * math.exp(4 * self.context.adaptation * (_ACCEPTANCE - chance)), _KICKS[0]),
                _KICKS[1],
            )

    def locate(self) -> Location:
        return self.inner.locate()._replace(charted=None)
