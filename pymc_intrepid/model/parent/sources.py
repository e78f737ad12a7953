"""The three kinds of parent behind one face: a name, a shape to probe, draws and compiled code."""

import weakref
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from pymc.distributions.shape_utils import change_dist_size
from pymc.model import Model
from pytensor.tensor.variable import TensorVariable

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.internals import private
from pymc_intrepid.base.numeric_settings import per_coordinate
from pymc_intrepid.base.parents import NormalParent, UniformParent
from pymc_intrepid.kernels.contours import normal_parent, normal_parent_data
from pymc_intrepid.kernels.explore import PRIOR
from pymc_intrepid.kernels.target import address_of, log_densities
from pymc_intrepid.model.compile.binding import Binding
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.parent.shape import ParentShape
from pymc_intrepid.model.prior import PriorSample, prior_sample

_PROBE_DRAWS = 256
MeasurableOp = private("pymc.logprob.abstract:MeasurableOp", object)


class ParentSource(ABC):
    """A parent of any kind. It holds no address, so it can be pickled."""

    name: str
    drawable = True

    @abstractmethod
    def shape(self, binding: Binding) -> ParentShape: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Vector: ...

    def compiled(self) -> tuple[int, Integers | None]:
        """An address and its table of data, for numerical contours. The table keeps the code alive."""
        return PRIOR, None


class _Prior(ParentSource):
    def __init__(self, sample: PriorSample, name: str = "prior") -> None:
        self.name, self.sample, self.drawable = name, sample, bool(sample.drawable.all())

    def shape(self, binding: Binding) -> ParentShape:
        def levels(positions: Matrix) -> Vector:
            return log_densities(binding.target, positions, prior_only=True)

        return ParentShape(levels, self.sample.draws, self.sample.centre, self.sample.spread)

    def draw(self, rng: np.random.Generator) -> Vector:
        return self.sample.draws[rng.integers(len(self.sample.draws))]


class _Distribution(_Prior):
    """A PyMC distribution is the prior of a model of its own."""

    def __init__(self, distribution: Any, dimension: int) -> None:
        if "float" not in distribution.dtype:
            raise TypeError("`parent` must be a continuous distribution, not a discrete one.")
        if distribution.ndim == 0:
            copy = change_dist_size(distribution, (dimension,))
        else:
            copy = distribution.owner.clone().outputs[distribution.index]
        model = Model(model=None)
        model.register_rv(copy, "parent", default_transform=None)
        try:
            self.density = Density(model)
        except (ValueError, NotImplementedError) as error:
            raise ValueError(
                "`parent` must have a log density, and parameters that are fixed, not random variables."
            ) from error
        if self.density.layout.size != dimension:
            raise ValueError(
                f"`parent` has size {self.density.layout.size}, but the sampled space has dimension "
                f"{dimension}. Give a scalar distribution, or one with an element for each coordinate."
            )
        super().__init__(prior_sample(self.density), type(copy.owner.op).__name__.removesuffix("RV"))

    def shape(self, binding: Binding) -> ParentShape:
        return super().shape(self.density.bind())

    def compiled(self) -> tuple[int, Integers]:
        own = self.density.bind()
        data = own.target.data.copy()
        weakref.finalize(data, id, own)  # A finaliser holds its arguments until its object dies.
        return own.target.prior, data


class _Normal(ParentSource):
    def __init__(self, parent: NormalParent, dimension: int) -> None:
        self.name = repr(parent)
        self.mu = per_coordinate("parent.mu", parent.mu, dimension)
        self.sigma = per_coordinate("parent.sigma", parent.sigma, dimension)

    def _levels(self, positions: Matrix) -> Vector:
        return -0.5 * (((positions - self.mu) / self.sigma) ** 2).sum(axis=1)

    def shape(self, binding: Binding) -> ParentShape:
        draws = np.random.default_rng(0).normal(self.mu, self.sigma, (_PROBE_DRAWS, self.mu.size))
        shape = ParentShape(self._levels, draws, self.mu, self.sigma)
        shape.peak = self.mu
        return shape

    def draw(self, rng: np.random.Generator) -> Vector:
        return rng.normal(self.mu, self.sigma)

    def compiled(self) -> tuple[int, Integers]:
        return address_of(normal_parent), normal_parent_data(self.mu, self.sigma)


class _Uniform(ParentSource):
    def __init__(self, parent: UniformParent, dimension: int) -> None:
        self.name = repr(parent)
        self.lower = per_coordinate("parent.lower", parent.lower, dimension)
        self.upper = per_coordinate("parent.upper", parent.upper, dimension)

    def _levels(self, positions: Matrix) -> Vector:
        return np.where(((self.lower <= positions) & (positions <= self.upper)).all(axis=1), 0.0, -np.inf)

    def shape(self, binding: Binding) -> ParentShape:
        draws = np.random.default_rng(0).uniform(self.lower, self.upper, (_PROBE_DRAWS, self.lower.size))
        spread = (self.upper - self.lower) / np.sqrt(12)
        shape = ParentShape(self._levels, draws, 0.5 * (self.lower + self.upper), spread)
        shape.box = self.lower, self.upper
        return shape

    def draw(self, rng: np.random.Generator) -> Vector:
        return rng.uniform(self.lower, self.upper)


def parent_source(parent: Any, prior: PriorSample, dimension: int) -> ParentSource:
    if parent is None:
        return _Prior(prior)
    if isinstance(parent, NormalParent):
        return _Normal(parent, dimension)
    if isinstance(parent, UniformParent):
        return _Uniform(parent, dimension)
    if isinstance(parent, TensorVariable) and parent.owner and isinstance(parent.owner.op, MeasurableOp):
        return _Distribution(parent, dimension)
    raise TypeError(
        "`parent` must be None for the prior, a NormalParent, a UniformParent or a PyMC distribution "
        f"such as `pm.Normal.dist(0, 3)`, not {parent!r}."
    )
