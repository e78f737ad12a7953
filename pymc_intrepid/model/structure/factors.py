"""The density as a vector of terms, with the coordinates that each of them holds."""

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from scipy import sparse

from pymc_intrepid.model.graph.black_box import all_ops, can_fail_somewhere, needs_python
from pymc_intrepid.model.graph.dependence import EntangledError, dependence
from pymc_intrepid.model.graph.discrete import is_discrete
from pymc_intrepid.model.graph.terms import Terms, total
from pymc_intrepid.model.graph.trial_points import varied_rows
from pymc_intrepid.model.structure.summands import summands


def factored(
    model: Any, terms: Terms, variables: Sequence[Any], point: Mapping[Any, Any]
) -> tuple[Any, Any] | None:
    """The graph of a vector of terms, and a sparse matrix with a row for each and a column for each coordinate.

    None if the likelihood is a black box, or could fail where the prior is zero: that graph runs it everywhere.
    """
    continuous = [value for value in variables if not is_discrete(value)]  # The others are clipped.
    if any(map(needs_python, all_ops(terms.arrays()))) or can_fail_somewhere(total(terms.rest), continuous):
        return None
    parts = summands(terms.arrays(), variables, point, varied_rows(model, point), model.check_bounds)
    try:
        patterns = dependence(parts, variables, point)
    except EntangledError:
        return None
    kept = [(part, pattern) for part, pattern in zip(parts, patterns, strict=True) if pattern.nnz]
    if not kept:
        return None
    vector = pt.concatenate([part.ravel().astype("float64") for part, _ in kept])
    return vector, sparse.vstack([pattern for _, pattern in kept], "csr")
