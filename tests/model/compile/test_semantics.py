"""Where a shortcut in the compiled code would give another model than PyTensor's."""

import contextlib

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.graph import Op

from pymc_intrepid.execution.outputs import Outputs
from pymc_intrepid.kernels.target import NANS, log_densities
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.backends import numba_is_default
from pymc_intrepid.model.graph.interpreter import evaluate_rows
from tests.model.compile.random_graphs import ifelse
from tests.model.zoo import value_and_gradient

# A fall-back would hide the fault.
pytestmark = pytest.mark.filterwarnings("error:The compiled model")


def density_with(potential, **options):
    with pm.Model() as model:
        pm.Potential("term", potential(pm.Flat("x", shape=2)))
    return Density(model, **options)


def values_at(density, rows):
    binding = density.bind()
    return log_densities(binding.target, np.array(rows, float)).tolist()


@pytest.mark.parametrize(
    ("potential", "expected"),
    [
        (lambda ratio: (pt.floor(ratio) + (ratio >= 1)).sum(), 40),
        (lambda ratio: pt.maximum(pt.log(1 - ratio), -100).sum(), -2000),
    ],
)
def test_a_division_is_exact_where_its_last_bit_matters(potential, expected):
    times = pytensor.shared(np.arange(20) / 100)
    density = density_with(lambda x: potential(times / (x[0] + 1)))
    times.set_value(np.full(20, 49.0))
    assert values_at(density, [[48, 0]]) == [expected]


def test_whole_division_follows_the_default_backend():
    whole, real = pytensor.shared(np.array([-128, -1], "int8")), pytensor.shared(np.array([1.0, 0.1]))
    density = density_with(lambda x: x[0] * (whole[0] // whole[1]) + x[1] * (real[0] // real[1]))
    x, y = pt.dscalars("x", "y")
    quotient = pytensor.function([x, y], x // y)(1.0, 0.1)  # Nine or ten, by backend and version.
    assert values_at(density, np.eye(2)) == [-128, quotient]
    assert evaluate_rows([x // y], {x: np.ones(1), y: np.full(1, 0.1)}) == [quotient]
    whole.set_value(np.array([1, 0], "int8"))
    with contextlib.nullcontext() if numba_is_default() else pytest.raises(ZeroDivisionError):
        assert values_at(density, np.eye(2)) == [0, quotient]


def test_a_running_sum_of_comparisons_follows_the_default_backend():
    density = density_with(lambda x: (pt.cumsum(np.arange(4.0) > x[0]) * x[1]).sum())
    assert values_at(density, [[0.5, 1]]) == [6 if numba_is_default() else 3]


def test_a_singular_triangular_system_has_no_solution():
    density = density_with(
        lambda x: pt.linalg.solve_triangular(pt.diag(x) + np.tri(2, k=-1), np.ones(2), lower=True)[0]
    )
    assert values_at(density, [[2, 1], [2, 0]]) == [0.5, -np.inf]


class Shifted(Op):
    __props__ = ()
    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def __init__(self, shift):
        self.shift = shift

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(inputs[0] + self.shift)


def test_equal_ops_on_other_inputs_keep_their_own_state():
    assert values_at(density_with(lambda x: Shifted(5.0)(x[0]) * Shifted(-5.0)(x[1])), [[1, 2]]) == [-18]


@wrap_py([pt.dscalar], [pt.dscalar])
def root(x):
    assert x > 0, "called outside its guard"
    return np.sqrt(x)


def lookup(x):
    return pt.as_tensor(np.arange(5.0) / 2)[x.astype("int64")]


@pytest.mark.parametrize(
    ("guarded", "options"),
    [(lookup, {}), (lookup, {"mode": "FAST_COMPILE"}), (root, {})],
    ids=["native", "python", "box"],
)
def test_only_the_branch_that_is_taken_runs(guarded, options):
    def potential(x):
        return ifelse(x[0] > 0, guarded(x[0]), x[1]) + ifelse(x[0] > 1, 2 * guarded(x[0]), x[1])

    rows, x = np.array([[4.0, 1], [-9, 1]]), pt.vector()
    density = density_with(potential, compile_kwargs=options)
    assert values_at(density, rows) == [6, 2]
    assert list(evaluate_rows([potential(x)], {x: rows})[0]) == [6, 2]
    assert not density.bind(gradient=True).target.gradient


@pytest.mark.parametrize("check_bounds", [True, False])
def test_deterministics_are_pymcs(check_bounds):
    with pm.Model(check_bounds=check_bounds) as model:
        x = pm.Normal("x")
        pm.Deterministic("branch", ifelse(x > 0, x, 2 * x))
        pm.Deterministic("logp", pm.logp(pm.Bernoulli.dist(x), 1))
    values = Outputs(model).free_values(np.array([[0.5], [2.0], [-1.0], [1.0]]), 0)
    assert list(values["branch"]) == [0.5, 2, -2, 1]
    np.testing.assert_allclose(values["logp"][:2], [np.log(0.5), -np.inf if check_bounds else np.log(2)])


def gradient_target(potential):
    with pm.Model() as model:
        pm.Potential("term", potential(pm.HalfNormal("x", default_transform=None)))
    return Density(model).bind(gradient=True)


def test_one_pass_rejects_what_two_would():
    """T is NaN where the prior is zero, and cancels the prior far out."""
    binding = gradient_target(lambda x: pt.log(x) + x**2 / 2)
    target, gradient = binding.target, np.zeros(1)
    assert not target.prior_first
    assert value_and_gradient(target, np.array([2.0]), gradient) == pytest.approx(np.log(8 / np.pi) / 2)
    assert gradient == pytest.approx(0.5)
    assert value_and_gradient(target, np.array([-1.0]), gradient) == -np.inf
    assert target.counts[NANS] == 0
    assert value_and_gradient(target, np.array([1e9]), gradient) == -np.inf
    assert target.counts[NANS] == 1


def test_what_can_raise_still_waits_for_the_prior():
    binding = gradient_target(lambda x: x * lookup(pt.minimum(x, 4)))
    assert value_and_gradient(binding.target, np.array([-9.0]), np.zeros(1)) == -np.inf
