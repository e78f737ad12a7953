import pickle
import warnings
from functools import partial

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.black_box import BlackBox
from pymc_intrepid.model.prior import prior_sample
from tests.model.zoo import value_and_gradient

ROWS = np.array([[1.0, 2.0], [3.0, 4.0]])
PRIOR = stats.norm.logpdf(ROWS).sum(axis=1)


def boxed(function):
    return wrap_py([pt.dvector], [pt.dscalar])(function)


def density_with(op):
    with pm.Model() as model:
        pm.Potential("box", op(pm.Normal("x", shape=2)))
    return Density(model)


def test_a_careless_function_does_no_harm():
    kept = []

    def careless(x):
        kept.append(x)
        x *= 2
        return int(x.sum())

    with warnings.catch_warnings(action="error"):
        density = density_with(boxed(careless))
        binding = density.bind(gradient=True)
        prior_sample(density)
        assert (density.black_box, density.call_cost, binding.target.gradient, kept) == (True, 100, 0, [])
        assert log_densities(binding.target, ROWS) == pytest.approx(PRIOR + np.array([6, 14]))
    np.testing.assert_array_equal(kept, 2 * ROWS)
    np.testing.assert_array_equal(binding.target.point, ROWS[-1])


def test_boxes_share_code_but_not_answers():
    first, second = (density_with(boxed(lambda x, n=n: x[n])) for n in (0, 1))
    bindings = first.bind(), cloudpickle.loads(cloudpickle.dumps(second)).bind()
    assert bindings[0].target.likelihood == bindings[1].target.likelihood
    for column, binding in enumerate(bindings):
        assert log_densities(binding.target, ROWS) == pytest.approx(PRIOR + ROWS[:, column])


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_arrives_as_itself(kind):
    def failing(x):
        raise kind("the solver failed")

    binding = density_with(boxed(failing)).bind()
    with pytest.raises(kind, match="the solver failed") as caught, binding.explaining_errors():
        log_densities(binding.target, ROWS)
    assert caught.traceback[-1].name == "failing"
    if kind is ZeroDivisionError:
        assert "x = [1., 2.]" in pickle.loads(pickle.dumps(caught.value)).__notes__[0]


@pytest.mark.parametrize(("result", "message"), [(None, "no result"), (np.ones(2), r"shape \(2,\)")])
def test_a_wrong_result_is_explained(result, message):
    binding = density_with(boxed(lambda x: result)).bind()
    with pytest.raises(TypeError, match=message):
        log_densities(binding.target, ROWS)


def box_of(function, otypes):
    return BlackBox(wrap_py([pt.dvector], otypes)(function).make_node(pt.dvector()))


@pytest.mark.parametrize("returned", [[1.0, 2], (1.0, 2.0), [np.array([1.0, 2.0])], ([1, 2],)])
def test_a_function_may_return_a_list_for_an_array(returned):
    np.testing.assert_array_equal(box_of(lambda x: returned, [pt.dvector])(ROWS[0]), [[1.0, 2.0]])


def test_one_nan_stands_for_all_outputs_in_the_shapes_last_seen():
    box = box_of(lambda x: np.nan if x[0] > 2 else (ROWS, [1, 2, 3]), [pt.dmatrix, pt.dvector])
    assert [result.shape for result in box(ROWS[0])] == [(2, 2), (3,)]
    assert [np.isnan(result).sum() for result in box(ROWS[1])] == [4, 3]
    with pytest.raises(TypeError, match="declares 2 outputs"):
        box_of(lambda x: [1.0, 2.0, 3.0], [pt.dmatrix, pt.dvector])(ROWS[0])


@pytest.mark.parametrize("data", [np.array, partial(pm.Data, "seen")])
def test_one_nan_rejects_the_point_even_at_the_first_call(data):
    simulate = wrap_py([pt.dvector], [pt.dvector])(lambda x: np.nan if x[0] < 2 else [*x, 0.0])
    with pm.Model() as model:
        pm.Normal("y", 2 * simulate(pm.Normal("x", shape=2)), observed=data([6.0, 8.0, 0.0]))
    binding = Density(model, compile_kwargs={"mode": "FAST_COMPILE"}).bind()
    assert log_densities(binding.target, ROWS) == pytest.approx(
        [-np.inf, PRIOR[1] + 3 * stats.norm.logpdf(0)]
    )


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_box_under_an_imputed_variable_runs_once_a_call():
    calls = []
    with pm.Model() as model:
        mean = boxed(lambda x: calls.append(x) or x.sum())(pm.Normal("x", shape=2))
        pm.Normal("y", mean, observed=np.array([1.0, np.nan]))
    density = Density(model)
    assert list(prior_sample(density).drawable) == [True, True, False]
    assert not calls
    binding = density.bind()
    found = log_densities(binding.target, np.array([[1.0, 2.0, 5.0]]))
    assert found == pytest.approx(PRIOR[0] + stats.norm.logpdf([1, 5], 3).sum())
    assert len(calls) == 1


class Squares(pytensor.graph.Op):
    itypes, otypes = (pt.dvector,), (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] @ inputs[0]

    def grad(self, inputs, slopes):
        return [slopes[0] * wrap_py([pt.dvector], [pt.dvector])(lambda x: 2 * x)(inputs[0])]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_box_may_bring_its_own_gradient():
    binding, gradient = density_with(Squares()).bind(gradient=True), np.empty(2)
    assert binding.target.gradient
    assert value_and_gradient(binding.target, ROWS[0], gradient) == pytest.approx(PRIOR[0] + 5)
    assert gradient == pytest.approx(ROWS[0])


class Lookup(pytensor.graph.Op):
    def make_node(self, table, x):
        return pytensor.graph.Apply(self, [table, x], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0]["slope"] * inputs[1][0])


def test_what_numba_cannot_compile_runs_through_pytensor():
    table = pytensor.shared({"slope": 3.0})
    with pytensor.config.change_flags(cxx=""), pytest.warns(UserWarning, match="cannot compile") as caught:
        binding = density_with(lambda x: Lookup()(table, x)).bind()
    assert len(caught) == 1
    assert log_densities(binding.target, ROWS) == pytest.approx(PRIOR + 3 * ROWS[:, 0])
