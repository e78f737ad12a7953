"""How an exploration move draws its new direction, and the factor γ that stretches its radius."""

import math
from dataclasses import dataclass

from pymc_intrepid.base.numeric_settings import PerCoordinate, number, numbers


@dataclass(frozen=True)
class UniformDirection:
    """A direction uniform on the sphere. Unlike proposals of angles, it keeps working in many dimensions."""


@dataclass(frozen=True)
class UniformAngles:
    """Each hyperspherical angle uniform on its range, as in the paper's experiments."""


@dataclass(frozen=True)
class TruncatedNormalAngles:
    """Each angle normal about its current value, and truncated to its range.

    `sigma` is the standard deviation for the angles on [0, π]. The last, on [0, 2π), takes twice that.
    """

    sigma: float = math.pi / 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", number("sigma", self.sigma, above=0))


@dataclass(frozen=True)
class VonMisesAngles:
    """Each angle von Mises about its current value, with concentration `kappa`, reflected into its range."""

    kappa: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "kappa", number("kappa", self.kappa, above=0))


@dataclass(frozen=True)
class UniformRadial:
    """γ uniform on [1/gamma0, gamma0], as in the paper's experiments."""

    gamma0: float = 2.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma0", number("gamma0", self.gamma0, above=1))


@dataclass(frozen=True)
class PowerRadial:
    """γ with density proportional to γ^(k/2) on [1/gamma0, gamma0]: uniform at k = 0, log-uniform at -2."""

    k: float
    gamma0: float = 2.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", number("k", self.k))
        object.__setattr__(self, "gamma0", number("gamma0", self.gamma0, above=1))


@dataclass(frozen=True)
class LogNormalRadial:
    """log γ ~ N(0, sigma²/d) for a move on d coordinates, since mass lies in a thinner shell as d grows."""

    sigma: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", number("sigma", self.sigma, above=0))


@dataclass(frozen=True)
class DirectionalRadial:
    """log γ ~ N(0, Σ (sigma_i·u_i)²/d), where u is the proposed direction.

    `sigma` has one entry for each coordinate. Make it large along those where modes may lie far from the
    current contour, and small along the rest.
    """

    sigma: PerCoordinate

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", numbers("sigma", self.sigma, above=0))


AngularProposal = UniformDirection | UniformAngles | TruncatedNormalAngles | VonMisesAngles
RadialProposal = UniformRadial | PowerRadial | LogNormalRadial | DirectionalRadial
