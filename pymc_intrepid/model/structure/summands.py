"""Takes a log density apart into the smallest arrays whose elements add up to it, however it is spelt.

A term is multiplied out through every operation that is linear in some input. A step is kept only if it parts
two inputs that shared a summand, so squares are never expanded. The result is then compared with the term.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort
from scipy import sparse

from pymc_intrepid.model.graph.cancellation import without_cancellation
from pymc_intrepid.model.graph.dependence import EntangledError, Tracer
from pymc_intrepid.model.graph.interpreter import evaluate_rows, plain_tensors
from pymc_intrepid.model.graph.terms import total
from pymc_intrepid.model.graph.traversal import kind_of, rewritten
from pymc_intrepid.model.structure.identities import constraints, is_parameter_check, sparse_product
from pymc_intrepid.model.structure.products import MOST_PRODUCTS, Factor, Products, multiplied_out

# A graph that uses each result twice has exponentially many paths.
_MOST_STEPS = 4000
_MOST_COUNTED_PAIRS = 10**6
# Beyond this, a guard against cancellation may reject a point on one side alone.
_HUGE = 1e9
_REACHES = (1, 1e3, -1e3, 1e9, -1e9)


def _pairs(sets: Any) -> int:
    """How many pairs of inputs share a set, or an upper bound where counting would be slow."""
    bound = int((np.diff(sets.indptr).astype(np.int64) ** 2).sum())
    if bound > _MOST_COUNTED_PAIRS:
        return min(bound, np.unique(sets.indices).size ** 2)
    return int((sets.T @ sets).nnz)


def _sampled(graphs: Sequence[Any], rows: Mapping[Any, Any]) -> list[list[Any]]:
    """The graphs' values at each of the rows where they can be run. A model may fail where its prior is zero."""
    with suppress(Exception):
        return [list(row) for row in zip(*evaluate_rows(graphs, rows), strict=True)]
    count = len(next(iter(rows.values())))
    singles = [{value: x[[row]] for value, x in rows.items()} for row in range(count)] if count > 1 else []
    return [row for single in singles for row in _sampled(graphs, single)]


def adds_up(parts: Sequence[Any], term: Any, rows: Mapping[Any, Any]) -> bool:
    """Whether the parts are seen to add up to the term. Whatever is not finite rejects a point."""
    # The logarithm of a product may underflow where the sum of the logarithms does not.
    products = [node.outputs[0] for node in toposort([term]) if kind_of(node) == "Prod"]
    underflows = total(abs(x) < np.finfo(x.dtype).tiny for x in products if "float" in x.dtype)
    values = _sampled([total([term]), total(parts), total(map(abs, parts)), underflows], rows)
    expected, found, size, underflown = np.reshape(values, (-1, 4)).T
    tolerance = 1e-4 if any(value.dtype == "float32" for value in (term, *rows)) else 1e-7
    with np.errstate(invalid="ignore"):
        agree = np.isfinite(found) & (abs(found - expected) <= tolerance * (1 + size))
        agree |= ~(abs(expected) < _HUGE) & ~(size < _HUGE)
        agree |= (underflown > 0) & ((expected == -np.inf) | (abs(found - expected) <= 1e-3 * size))
    return bool(values and agree.all())


class _Splitter:
    def __init__(self, inputs: Sequence[Any], point: Mapping[Any, Any], rows: Mapping[Any, Any]) -> None:
        self.tracer, self.rows = Tracer(point, inputs), rows

    def negative(self, variable: Any) -> bool:
        """Whether it is seen to be negative. A mode may lie far from the trial points, so they are magnified too."""
        rows = {
            value: np.concatenate([x * reach if "float" in value.dtype else x for reach in _REACHES])
            for value, x in self.rows.items()
        }
        return any((value < 0).any() for (value,) in _sampled([variable], rows))

    def sizes(self, products: Products) -> Any:
        """How many inputs each product holds."""
        ids, sets = products.pattern(self.tracer)
        return np.diff(sets.indptr)[ids]

    def step(self, products: Products) -> list[Products]:
        """Multiplies out the widest factor that can be, unless the others hold all its inputs between them."""
        sizes, factors = self.sizes(products), products.factors
        widths = [self.sizes(products._replace(factors=(x,))).sum() for x in factors]
        for place in np.argsort(widths)[::-1] if sizes.max() > 1 else ():
            others = products._replace(factors=factors[:place] + factors[place + 1 :])
            if not widths[place] or (self.sizes(others) < sizes).any():
                with suppress(EntangledError):
                    if sums := multiplied_out(products, place, self.tracer, self.negative):
                        return sums
        return []

    def finest(self, whole: Products) -> list[Products]:
        tree, children, count = [whole], [], 0
        for products in tree:
            sums = self.step(products) if len(tree) < _MOST_STEPS and count < MOST_PRODUCTS else []
            children.append(range(len(tree), len(tree) + len(sums)))
            tree += sums
            count += sum(x.weights.size for x in sums)
        best: dict[int, tuple[list[Products], Any]] = {}  # With the sets of inputs that the products hold.
        for index, products in reversed(list(enumerate(tree))):
            ids, sets = products.pattern(self.tracer)
            best[index] = [products], sets[np.unique(ids)]
            if below := [best.pop(child) for child in children[index]]:
                parts = [x for sums, _ in below for x in sums]
                sets = sparse.vstack([x for _, x in below], "csr")
                # A total is worth undoing even if another of its summands holds everything.
                undone = products.weights.size == 1 and any(x.weights.size > 1 for x in parts)
                if undone or _pairs(sets) < _pairs(best[index][1]):
                    best[index] = parts, sets
        return best[0][0]

    def split(self, term: Any) -> list[Any]:
        # A check is always taken off, from under PyMC's broadcast too, so that no copy of the term repeats it.
        if kind_of(term.owner) == "Alloc" and term.owner.inputs[0].broadcastable == term.broadcastable:
            return self.split(term.owner.inputs[0])
        if is_parameter_check(term.owner):
            value, *conditions = term.owner.inputs
            return [*self.split(value), *(x for condition in conditions for x in constraints(condition))]
        (plain,) = rewritten([term], lambda node, inputs: sparse_product(node, inputs, self.tracer.constant))
        size = np.size(self.tracer.run([plain])[0].ids)
        whole, parts = Products(np.ones(size), (Factor(plain, np.arange(size)),)), [plain]
        with suppress(EntangledError):
            sums = self.finest(whole) if size and plain not in self.tracer.elastic else [whole]
            if sums[0] is not whole:
                parts = without_cancellation([x.graph() for x in sums if x.unguarded], list(self.rows))
                parts += [x.graph() for x in sums if not x.unguarded]
        return parts if parts == [term] or adds_up(parts, term, self.rows) else [term]


def summands(
    terms: Sequence[Any],
    inputs: Sequence[Any],
    point: Mapping[Any, Any],
    rows: Mapping[Any, Any],
    check_bounds: bool,
) -> list[Any]:
    """Real arrays whose elements add up to the terms' total, and each hold as few of the `inputs` as they can.

    `point` has a value for every root, and `rows` has several for each. A term whose parts do not add up to it at
    all of those is left whole. The data may be built into the result, which is then valid until they change.
    """
    terms, splitter = plain_tensors(terms), _Splitter(inputs, point, rows)
    if not check_bounds:
        terms = rewritten(terms, lambda node, inputs: inputs[0] if is_parameter_check(node) else None)
    with np.errstate(all="ignore"):
        parts = [part for term in terms for part in splitter.split(term)]
    return [part if "float" in part.dtype else part.astype("float64") for part in parts]
