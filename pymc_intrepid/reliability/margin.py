"""The margin as a compiled function of positions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_intrepid.kernels.jit import entry_point
from pymc_intrepid.kernels.target import address_of
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph import terms
from pymc_intrepid.model.graph.interpreter import is_named_tensor
from pymc_intrepid.model.setup import BoundEvaluator
from pymc_intrepid.storage.records import MARGIN

# Infinite margins are brought in to this, which leaves -inf free to stand for NaN, as it does in any evaluator.
LARGEST_MARGIN = np.float64(1e300)
UNDEFINED = -np.inf


def margin_density(model: Any, margin: Any) -> Density:
    """The model with the margin in T's place."""
    if not isinstance(margin, Variable):
        raise TypeError(
            f"The margin must be a PyTensor expression of the model's variables, not {margin!r}. "
            "Wrap a Python function with `@intrepid.black_box`, and apply it to them."
        )
    margin = margin.values if is_named_tensor(margin) else margin
    if margin.ndim != 0:
        raise ValueError(
            f"The margin must be a scalar, but has {margin.ndim} dimension(s). Use `margin.min()` if any one "
            "part's failure is a failure, or `margin.max()` if all must fail."
        )
    if margin.dtype == "bool":
        raise TypeError(
            "The margin is a condition, but must be a number that is at most 0 on failure. "
            "For the event `demand > capacity`, pass `capacity - demand`."
        )
    used = set(ancestors([margin], blockers=model.observed_RVs))
    if used.isdisjoint([*model.free_RVs, *model.value_vars]):
        raise ValueError(
            "The margin depends on none of this model's free variables, which are "
            f"{terms.listed(model.free_RVs) or 'none'}. Build it from them, or pass its own model as `model`."
        )
    value = pt.cast(margin, "float64")
    bounded = pt.clip(value, -LARGEST_MARGIN, LARGEST_MARGIN)
    density = Density(model, likelihood=pt.switch(pt.isnan(value), value, bounded))
    density.require_room(latents=False)
    return density


@entry_point
def _no_prior(position: Any, data: Any, out: Any) -> float:
    return 0.0


@dataclass(frozen=True)
class MarginSource:
    """This is what each worker is sent: the model with the margin in T's place."""

    density: Density
    function = MARGIN

    def evaluator(self, seed: int = 0) -> BoundEvaluator:
        """Make an evaluator of the margin by itself, with no prior added to round it."""
        binding = self.density.bind()
        return BoundEvaluator(binding.target._replace(prior=address_of(_no_prior), highest=np.inf), binding)
