"""The density as a vector of terms, with the coordinates that each of them holds."""

from typing import TYPE_CHECKING, Any

import pytensor.tensor as pt
from scipy import sparse

from pymc_intrepid.model.black_box import all_ops, can_fail_somewhere, needs_python
from pymc_intrepid.model.dependence import EntangledError, dependence
from pymc_intrepid.model.discrete import is_discrete
from pymc_intrepid.model.interpreter import without_c_compiler
from pymc_intrepid.model.program import Program
from pymc_intrepid.model.summands import summands
from pymc_intrepid.model.trial_points import varied_rows

if TYPE_CHECKING:
    from pymc_intrepid.model.density import Density


def factored(density: "Density") -> tuple[Program, Any] | None:
    """A program that writes out the terms, and a sparse matrix with a row for each and a column for each coordinate.

    None if the likelihood is a black box, or could fail where the prior is zero: that program runs it everywhere.
    """
    rest, point = density.terms[1], density.point_by_variable
    continuous = [value for value in density.vars if not is_discrete(value)]  # The others are clipped.
    if any(map(needs_python, all_ops(density.terms))) or can_fail_somewhere(rest, continuous):
        return None
    whole, rows = [*density.parts.prior.values(), *density.parts.rest], varied_rows(density.model, point)
    parts = summands(whole, density.vars, point, rows, density.model.check_bounds)
    try:
        patterns = dependence(parts, density.vars, point)
    except EntangledError:
        return None
    kept = [(part, pattern) for part, pattern in zip(parts, patterns, strict=True) if pattern.nnz]
    if not kept:
        return None
    with without_c_compiler():
        vector = pt.concatenate([part.ravel().astype("float64") for part, _ in kept])
        incidence = sparse.vstack([pattern for _, pattern in kept], "csr")
        return density.program_of_terms(vector[:1].sum(), vector, incidence.shape[0]), incidence
