"""Variables that come with a step of their own, which may hold a prior that their log density leaves out."""

from typing import Any

import pymc as pm
from pymc import step_methods
from pymc.step_methods.compound import Competence

# Its step is only a convenience, and its density is whole.
_WHOLE_DENSITY = "DiscreteMarkovChainRV"


def _competence(step: Any, rv: Any) -> Competence:
    try:
        return step.competence(rv, True)
    except TypeError:  # PyMC allows both signatures.
        return step.competence(rv)


def own_step(rv: Any) -> Any:
    """The step that another package has registered for this kind of variable alone, as PGBART for BART, or None."""
    if type(rv.owner.op).__name__ == _WHOLE_DENSITY:
        return None
    # Under PyMC 5, packages register by replacing the list in `pymc` itself.
    for step in vars(pm).get("STEP_METHODS", step_methods.STEP_METHODS):
        if not step.__module__.startswith("pymc.") and _competence(step, rv) >= Competence.PREFERRED:
            ordinary = pm.Normal.dist() if rv.dtype.startswith("float") else pm.Poisson.dist(1)
            if _competence(step, ordinary) < _competence(step, rv):
                return step
    return None
