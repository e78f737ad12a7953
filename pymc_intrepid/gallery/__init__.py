"""Reference problems: PyMC models whose answers are known without MCMC.

Each function builds a fresh model. Answers are computed, by quadrature or in closed form, when first read.

>>> problem = gallery.frame()
>>> idata = pm.sample(model=problem.model)
>>> problem.weight_error(idata)

`SUITE`, `FRONTIER`, `SMALL_BASINS`, `STRUCTURED`, `DISCRETE`, `COSTLY` and `RARE_FAILURES` map names to builders
that take no argument.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from pymc_intrepid.gallery.blocks import frames, growth
from pymc_intrepid.gallery.building import frame
from pymc_intrepid.gallery.discrete import change_point, latent_labels, magnet, spike_and_slab, which_curve
from pymc_intrepid.gallery.dosing import flip_flop
from pymc_intrepid.gallery.failures import RareFailure, four_branch, linear, ring, two_sided
from pymc_intrepid.gallery.localisation import sensors
from pymc_intrepid.gallery.mixtures import gaussians_40, needle_12, students_10
from pymc_intrepid.gallery.peaks import eggbox, rotated, two_bananas, two_gaussians
from pymc_intrepid.gallery.problem import Problem
from pymc_intrepid.gallery.schools import eight_schools
from pymc_intrepid.gallery.shapes import (
    gauss_circles,
    gauss_planes,
    gauss_ring,
    gumbel_circles,
    gumbel_planes,
    gumbel_ring,
    planes,
    rosenbrock_circles,
    rosenbrock_planes,
    rosenbrock_ring,
)
from pymc_intrepid.gallery.signals import aliasing, chirp, long_baseline, sharp_tone
from pymc_intrepid.gallery.simulators import eight_storeys, simulated_flip_flop, simulated_frame
from pymc_intrepid.gallery.structured import ideal_points, mixture_8, population_flip_flop, signed_groups
from pymc_intrepid.gallery.symmetries import factor_20, mixture_3, squares
from pymc_intrepid.gallery.wells import many_well

_Built = TypeVar("_Built")


def _by_name(*builders: Callable[[], _Built]) -> dict[str, Callable[[], _Built]]:
    return {builder.__name__: builder for builder in builders}


SUITE: dict[str, Callable[[], Problem]] = {
    **_by_name(gauss_ring, gauss_planes, gauss_circles),
    **_by_name(gumbel_ring, gumbel_planes, gumbel_circles),
    **_by_name(rosenbrock_ring, rosenbrock_planes, rosenbrock_circles),
    "planes_50": partial(planes, 50),
    "frame": frame,
    "two_gaussians_40": partial(two_gaussians, 40),
    **_by_name(aliasing, sharp_tone, mixture_3, flip_flop),
    "squares_20": partial(squares, 20),
    **_by_name(factor_20, eggbox, sensors, eight_schools),
}

FRONTIER: dict[str, Callable[[], Problem]] = {
    "two_gaussians_200": partial(two_gaussians, 200),
    "two_gaussians_1000": partial(two_gaussians, 1000),
    "squares_100": partial(squares, 100),
    "rotated_60": partial(rotated, 60),
    "two_bananas_20": partial(two_bananas, 20),
    "eight_schools_centred": partial(eight_schools, centred=True),
}

SMALL_BASINS = _by_name(long_baseline, chirp, needle_12, many_well, gaussians_40, students_10)
STRUCTURED = _by_name(ideal_points, population_flip_flop, signed_groups, frames, mixture_8, growth)
DISCRETE = _by_name(spike_and_slab, change_point, latent_labels, which_curve, magnet)
COSTLY = _by_name(simulated_frame, simulated_flip_flop, eight_storeys)
RARE_FAILURES = _by_name(four_branch, ring, two_sided, linear)

__all__ = [
    "COSTLY",
    "DISCRETE",
    "FRONTIER",
    "RARE_FAILURES",
    "SMALL_BASINS",
    "STRUCTURED",
    "SUITE",
    "Problem",
    "RareFailure",
    "aliasing",
    "change_point",
    "chirp",
    "eggbox",
    "eight_schools",
    "eight_storeys",
    "factor_20",
    "flip_flop",
    "four_branch",
    "frame",
    "frames",
    "gauss_circles",
    "gauss_planes",
    "gauss_ring",
    "gaussians_40",
    "growth",
    "gumbel_circles",
    "gumbel_planes",
    "gumbel_ring",
    "ideal_points",
    "latent_labels",
    "linear",
    "long_baseline",
    "magnet",
    "many_well",
    "mixture_3",
    "mixture_8",
    "needle_12",
    "planes",
    "population_flip_flop",
    "ring",
    "rosenbrock_circles",
    "rosenbrock_planes",
    "rosenbrock_ring",
    "rotated",
    "sensors",
    "sharp_tone",
    "signed_groups",
    "simulated_flip_flop",
    "simulated_frame",
    "spike_and_slab",
    "squares",
    "students_10",
    "two_bananas",
    "two_gaussians",
    "two_sided",
    "which_curve",
]
