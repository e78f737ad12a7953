"""Simple parents, in sampled space. Each setting is one number for all coordinates, or one for each."""

from dataclasses import dataclass

import numpy as np

from pymc_intrepid.base.numeric_settings import PerCoordinate, numbers


@dataclass(frozen=True)
class NormalParent:
    """Independent normals, with means `mu` and standard deviations `sigma`."""

    mu: PerCoordinate = 0.0
    sigma: PerCoordinate = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "mu", numbers("mu", self.mu))
        object.__setattr__(self, "sigma", numbers("sigma", self.sigma, above=0))
        _require_same_length(mu=self.mu, sigma=self.sigma)


@dataclass(frozen=True)
class UniformParent:
    """Uniform on the box from `lower` to `upper`."""

    lower: PerCoordinate
    upper: PerCoordinate

    def __post_init__(self) -> None:
        object.__setattr__(self, "lower", numbers("lower", self.lower))
        object.__setattr__(self, "upper", numbers("upper", self.upper))
        _require_same_length(lower=self.lower, upper=self.upper)
        if not np.less(self.lower, self.upper).all():
            raise ValueError(f"`lower` must be below `upper`, but they are {self.lower} and {self.upper}.")


def _require_same_length(**settings: PerCoordinate) -> None:
    lengths = {name: len(value) for name, value in settings.items() if isinstance(value, tuple)}
    if len(set(lengths.values())) > 1:
        found = " and ".join(f"`{name}` has length {length}" for name, length in lengths.items())
        raise ValueError(f"{found}. Give one number, or one for each coordinate.")
