"""Spaces and targets written in NumPy, so that there is nothing to compile."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intrepid.core.evaluator import Evaluator
from pymc_intrepid.core.symmetry_space import Space, Variable
from pymc_intrepid.kernels.target import CALLS, new_target


def space_of(**shapes):
    variables, size = [], 0
    for name, shape in shapes.items():
        indices = size + np.arange(math.prod(shape)).reshape(shape)
        variables.append(Variable(name, np.asarray(indices), (None,) * len(shape), "", signed=True))
        size += indices.size
    return Space(variables, np.zeros(size), 1e-8)


@dataclass(frozen=True, eq=False)
class PlainEvaluator(Evaluator):
    """The prior and the likelihood take the variables by name."""

    space: Space
    prior: object
    likelihood: object

    @classmethod
    def of(cls, space, prior, likelihood):
        return cls(new_target(space.size, 0, 0), space, prior, likelihood)

    def _values(self, function, points):
        return np.array(
            [function(**{x.name: row[x.indices] for x in self.space.variables}) for row in points]
        )

    def log_priors(self, points):
        return self._values(self.prior, points)

    def __call__(self, points):
        self.target.counts[CALLS] += len(points)
        return self.log_priors(points) + self._values(self.likelihood, points)
