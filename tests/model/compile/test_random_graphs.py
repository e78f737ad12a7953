"""Native code against PyTensor's own Python evaluation. INTREPID_RANDOM_GRAPHS sets the number of seeds."""

import os

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import ancestors

from pymc_intrepid.model.compile import compiler
from pymc_intrepid.model.compile.native.audit import call_compiled
from pymc_intrepid.model.compile.native.body import native_body
from pymc_intrepid.model.compile.program import Argument
from pymc_intrepid.model.graph.interpreter import without_c_compiler
from tests.model.compile.random_graphs import DTYPES, SHAPES, gradient_of, random_terms, random_values


def natively(inputs, outputs):
    """A function of the inputs' values. It takes the outputs from the place of a gradient."""
    sizes = [int(np.prod(output.type.shape)) for output in outputs]
    slots = Argument(True, 0, (sum(sizes),), "float64")
    arguments = [slots, *(Argument(False, index, x.type.shape, x.dtype) for index, x in enumerate(inputs))]
    joined = pt.concatenate([output.astype("float64").ravel() for output in outputs])
    graph = FunctionGraph([slots.variable(), *inputs], [pt.constant(np.float64(0)), joined], clone=True)
    compiled = compiler._linked(None, body=native_body(graph, arguments, [slots], 0))

    def function(values):
        table = np.array([1, *(value.ctypes.data for value in values)])
        status, results = call_compiled(compiled.address, table, np.zeros(slots.shape))
        assert status == 0
        return np.split(results, np.cumsum(sizes)[:-1])

    return function


def in_python(inputs, outputs):
    function = pytensor.function(inputs, outputs, mode=Mode("py", None), on_unused_input="ignore")
    return lambda values: [np.ravel(result).astype(float) for result in function(*values)]


def assert_same(found, expected, graph, cancels):
    single = any(getattr(variable, "dtype", "") == "float32" for variable in ancestors([graph]))
    tolerance = 1e-4 if single else 1e-10
    # NumPy may keep in 64 bits what is declared to have 32.
    largest = 1e37 if single else 1e300
    found, expected = (np.where(abs(x) > largest, np.sign(x) * np.inf, x) for x in (found, expected))
    if cancels:  # In another order, a sum's infinities may meet or not.
        found, expected = (np.where(np.isfinite(x), x, np.nan) for x in (found, expected))
    scale = abs(expected[np.isfinite(expected)]).max(initial=1.0) if cancels else 1e-30 if single else 1e-290
    np.testing.assert_allclose(
        found, expected, tolerance, tolerance * scale, err_msg=graph.dprint(file="str")
    )


def cancels(graph):
    names = ("Sum", "Dot", "Cum", "Inc", "Softmax", "Solve", "Cholesky", "gammaln", "sin", "cos")
    return any(name in str(x.owner.op) for x in ancestors([graph]) if x.owner for name in names)


@pytest.mark.parametrize("seed", range(int(os.environ.get("INTREPID_RANDOM_GRAPHS", 2))))
@pytest.mark.filterwarnings("ignore")
def test_values_and_gradients_are_pytensors(seed):
    rng = np.random.default_rng(seed)
    with without_c_compiler():
        inputs = [pt.tensor(dtype=dtype, shape=SHAPES[rng.integers(len(SHAPES))]) for dtype in DTYPES]
        terms = random_terms(rng, inputs, 60)
        # A term that nothing else reads is fused with those that it is made from.
        inner = set(ancestors([variable for term in terms for variable in term.owner.inputs]))
        terms = [term for term in terms if term not in inner or rng.random() < 0.3]
        gradients = [
            gradient_of(rng, term, x) for term in terms for x in inputs[-2:] if x in ancestors([term])
        ]
        gradients = [gradient for gradient in gradients if gradient is not None][:8]
        outputs = terms + gradients
        ours, theirs = natively(inputs, outputs), in_python(inputs, outputs)
        for edges in (0.0, 0.1, 0.3, 0.6, 1.0, 1.0):
            values = [random_values(rng, x.type.shape, x.dtype, edges) for x in inputs]
            for graph, found, expected in zip(outputs, ours(values), theirs(values), strict=True):
                assert_same(found, expected, graph, graph in gradients or cancels(graph))


def test_vectorised_functions_are_good_to_the_last_digits():
    rng, x = np.random.default_rng(0), pt.vector(shape=(4000,))
    sizes = np.r_[np.geomspace(5e-324, 1e308, 500), rng.uniform(0, 760, 500), rng.uniform(0, 3, 995)]
    sizes = np.r_[sizes, 0, 1, 709.7, np.inf, np.nan]
    values = np.r_[sizes, -sizes]
    found = natively([x], [pt.exp(x), pt.log(x), pt.log1p(x), pt.softplus(x)])([values])
    with np.errstate(all="ignore"):
        expected = [np.exp(values), np.log(values), np.log1p(values), np.logaddexp(0, values)]
    np.testing.assert_allclose(found, expected, rtol=5e-16, atol=1e-323)
