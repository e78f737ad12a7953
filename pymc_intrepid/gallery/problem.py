"""A model, the regions whose probabilities are known, and the scores of a run against them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pymc_intrepid.base.numeric_settings import whole_number
from pymc_intrepid.gallery.answers import Answer, Draw, Draws, Locate


@dataclass(frozen=True, eq=False)
class Problem:
    """A PyMC model whose posterior is known without MCMC.

    Wherever a method takes a posterior, it may be the result of `pm.sample`, its `posterior` group, or a
    mapping from variable names to arrays whose leading axes are (chain, draw).

    Attributes
    ----------
    name
        The problem's key in `SUITE`, `FRONTIER`, `SMALL_BASINS`, `STRUCTURED`, `DISCRETE` or `COSTLY`.
    model
        The PyMC model.
    mode_count
        The number of modes with appreciable mass, or None where that is a matter of taste.
    """

    name: str
    model: pm.Model = field(repr=False)
    _locate: Locate = field(repr=False)
    _solve: Callable[[], Answer] = field(repr=False)
    _draw: Draw | None = field(default=None, repr=False)
    mode_count: int | None = field(default=None, kw_only=True)
    _root_mean_square: bool = field(default=False, kw_only=True, repr=False)

    @cached_property
    def _answer(self) -> Answer:
        return self._solve()

    @property
    def probabilities(self) -> np.ndarray:
        """Each region's true probability. Regions may overlap, so these need not sum to 1."""
        return np.array(self._answer.probabilities)

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, with potentials counted as likelihood, or None if unknown."""
        return self._answer.log_evidence

    @property
    def means(self) -> dict[str, np.ndarray]:
        """The posterior mean of each variable for which it is known."""
        return {name: np.array(mean) for name, mean in self._answer.means.items()}

    @property
    def variances(self) -> dict[str, np.ndarray]:
        """The posterior variance of each variable for which it is known."""
        return {name: np.array(variance) for name, variance in self._answer.variances.items()}

    @property
    def has_exact_draws(self) -> bool:
        """Whether `exact_draws` works for this problem."""
        return self._draw is not None

    def exact_draws(self, n: int, random_seed: int | np.random.Generator | None = None) -> Draws:
        """Return n independent posterior draws, as {variable name: array of shape (n, ...)}."""
        if self._draw is None:
            raise NotImplementedError(f"{self.name} has no exact draws. Check `has_exact_draws` first.")
        whole_number("n", n)
        return self._draw(n, np.random.default_rng(random_seed))

    def regions(self, posterior: Any) -> np.ndarray:
        """Say which regions hold each draw, as booleans of shape (chain, draw, region)."""
        return self._locate(self._free_draws(posterior))

    def weight_error(self, posterior: Any, weights: np.ndarray | None = None) -> float:
        """The largest gap between a region's share of the draws and its probability.

        On `squares` and `gaussians_40`, with their many regions, it is the root mean square gap. `weights`,
        of shape (chain, draw), are for samplers whose draws do not count equally.
        """
        inside = self.regions(posterior)
        flat_weights = None if weights is None else np.ravel(weights)
        shares = np.average(inside.reshape(-1, inside.shape[-1]), axis=0, weights=flat_weights)
        gaps = np.abs(shares - self.probabilities)
        return float(np.sqrt(np.mean(gaps**2)) if self._root_mean_square else gaps.max())

    def region_ess(self, posterior: Any) -> float:
        """The least effective sample size of a region's indicator.

        Only regions with a probability between .01 and .99 count, and one that was never visited or never
        left scores 0. With no such region, this is the worst parameter's bulk ESS.
        """
        inside = self.regions(posterior)
        if inside.ndim != 3:
            raise ValueError("An effective sample size needs draws whose leading axes are (chain, draw).")
        uncertain = (self.probabilities > 0.01) & (self.probabilities < 0.99)
        if uncertain.any():
            return _least_ess(inside[..., uncertain], "mean")
        return min(_least_ess(values, "bulk") for values in self._free_draws(posterior).values())

    def _free_draws(self, posterior: Any) -> Draws:
        group: Mapping[str, Any] = getattr(posterior, "posterior", posterior)
        names = [variable.name for variable in self.model.free_RVs]
        if missing := [name for name in names if name not in group]:
            raise ValueError(f"The draws lack {missing}. Pass draws from the model of {self.name}.")
        return {name: np.asarray(group[name]) for name in names}


def _least_ess(values: np.ndarray, method: str) -> float:
    columns = values.reshape(*values.shape[:2], -1).astype(float)
    # ArviZ gives a constant series full marks.
    if (np.ptp(columns, axis=(0, 1)) == 0).any():
        return 0.0
    dataset = xr.Dataset({"values": (("chain", "draw", "column"), columns)})
    return float(az.ess(dataset, method=method)["values"].min())
