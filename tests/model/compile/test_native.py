"""Native code against PyTensor's plain Python evaluation, in value and gradient."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.model.compile import compiler
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.interpreter import evaluate_rows
from tests.model.zoo import value_and_gradient

WEIGHTS = np.random.default_rng(0).normal(size=(4, 5))
LONG = np.random.default_rng(1).normal(size=20_000)


def arithmetic(x, chosen):
    a, b = x[0], x[1]
    return [
        *(f(a) for f in (pt.exp, pt.expm1, pt.sin, pt.cos, pt.tan, pt.tanh, pt.arctan, pt.erf, pt.erfc)),
        *(f(abs(a)) for f in (pt.log, pt.log1p, pt.log2, pt.log10, pt.sqrt, pt.gammaln, pt.reciprocal)),
        *(f(30 * a) for f in (pt.sigmoid, pt.softplus, pt.sign, pt.floor, pt.ceil)),
        *(f(a, b) for f in (pt.maximum, pt.minimum, pt.arctan2, pt.true_div, pt.logaddexp)),
        abs(a) ** b,
        pt.clip(a, -0.5, 0.3),
        pt.switch((a > b) & ~(a >= 0.5) | pt.neq(chosen[0], 3) ^ (b <= 0), a, b**2),
        pt.switch(pt.isnan(pt.log(a)) | pt.isinf(1 / pt.floor(b)), b, 0.0),
        (3 * a).astype("int8") * b,
    ]


def indexing(x, chosen):
    return [
        x[::-1, 1:3],
        x.T.reshape((2, 6))[1],
        x[[2, 0, 2], [1, 3, 1]],
        x[:, chosen] ** 2,
        x[chosen[1]],
        pt.diagonal(x, 1),
        pt.exp(x[1:, ::2].set(x[0, :2])),
        pt.exp(x[[0, 0, 2]].inc(x[1])),
        pt.exp(x[0][chosen].inc(x[1, :3])),
        pt.exp(pt.concatenate([x, x[:, :1] * 2], axis=1)),
        pt.stack([x[0, 0], 2.0, x[1, 1]]) ** 2,
        pt.broadcast_to(x[0], (2, 4)),
        x[:0].sum(),
    ]


def several_indices(x, chosen):
    cube, rows, row = x[:, None, :] * x[:, :, None], chosen % 3, chosen[0] % 3 - 3
    return [
        x[rows, chosen],
        x[rows[:, None], chosen],
        x[row, chosen],
        x[row, chosen[1]],
        x[-1, chosen],
        x[1:, chosen],
        cube[::-1, chosen, chosen[::-1]],
        cube[rows, 1:, chosen],
        cube[row, :, chosen],
        cube[np.array([[2], [0]]), chosen],
        x[rows, chosen].inc(x[0, 0]) ** 2,
    ]


def reductions(x, chosen):
    cube = x.reshape((2, 3, 2))
    return [
        *(f(cube, axis=axis) for f in (pt.sum, pt.max, pt.min) for axis in (None, 0, (0, 2))),
        pt.switch(pt.all(x > -1, axis=0), x[0], 0.0) + pt.any(x > 1) + (x > 0).sum(),
        pt.cumsum(x, axis=1),
        pt.cumprod(x, axis=0),
        pt.special.softmax(x, axis=1),
        pt.special.log_softmax(x, axis=0),
        pt.logsumexp(x, axis=1),
    ]


def linear_algebra(x, chosen):
    square = x @ x.T + np.eye(3)
    lower = pt.linalg.cholesky(square)
    return [
        x @ WEIGHTS,
        WEIGHTS.T @ x[0],
        x[0] @ x[1],
        lower,
        pt.linalg.cholesky(pt.stack([square, square @ square]), lower=False),
        pt.linalg.solve_triangular(lower, x, lower=True),
        pt.linalg.solve_triangular(lower.T, x.T, lower=False, b_ndim=1),
        # PyTensor 2 has no gradient for this.
        pt.linalg.cho_solve((lower, True), x[:, 0]) if pytensor.__version__ >= "3" else x,
    ]


def blas_and_lapack(x, chosen):
    rng = np.random.default_rng(3)
    tall = rng.normal(size=(20, 3)) @ x @ rng.normal(size=(4, 130)) / 10
    square = tall @ tall.T + 5 * np.eye(20)
    lower, pair = pt.linalg.cholesky(square), pt.stack([square, square + np.tri(20)])
    return [
        tall @ tall[0],
        tall.T @ tall[:, 0],
        tall[::2].T @ square[::2, 1:],
        pt.linalg.solve_triangular(lower, tall[:, 0], lower=True),
        pt.linalg.solve_triangular(lower.T, tall[:, :5], lower=False),
        pt.linalg.solve_triangular(pair, tall[:, :2], lower=False, b_ndim=2),
        pt.linalg.solve(pair, tall[:, 1], b_ndim=1),
        pt.linalg.solve(square, tall[:, 2], assume_a="pos"),
        pt.linalg.inv(x[:, :3] + 9 * np.eye(3)),
    ]


def large_data(x, chosen):
    residuals = LONG - x.ravel()[np.arange(LONG.size) % 12]
    grouped = x.ravel()[np.arange(99) // 9] * LONG[:99]
    return [pt.tanh(residuals / residuals.max()).sum(), pt.softplus(grouped), pt.sigmoid(-grouped)]


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Flat("x", shape=(3, 4))
        pm.Data("chosen", np.array([3, -2, 3]))
    return model


@pytest.fixture(autouse=True)
def only_native(monkeypatch):
    def built(program, options):
        try:
            return compiler.compile_natively(program, None)
        except Exception as error:  # A Density would swallow this for a gradient.
            pytest.fail(repr(error), pytrace=False)

    monkeypatch.setattr(compiler, "_built", built)
    monkeypatch.setattr(compiler, "_RECENT", type(compiler._RECENT)())


@pytest.mark.parametrize(
    "parts", [arithmetic, indexing, several_indices, reductions, linear_algebra, blas_and_lapack, large_data]
)
def test_value_and_gradient_match_pytensor(model, parts):
    rng, x = np.random.default_rng(2), model.value_vars[0]
    # Uneven weights, so that a misplaced element changes the total.
    total = pt.add(*((part * rng.normal(size=_shape(part, x))).sum() for part in parts(x, model["chosen"])))
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        reference = pytensor.function([x], [total, pytensor.grad(total, x)], mode=Mode("py", None))
        positions = rng.normal(size=(10, 12))
        with np.errstate(all="ignore"):
            expected = [reference(position.reshape(3, 4)) for position in positions]
    binding = Density(model, likelihood=total).bind(gradient=True)
    assert binding.target.gradient
    np.testing.assert_allclose(log_densities(binding.target, positions), [x[0] for x in expected], rtol=1e-9)
    gradient = np.empty(12)
    for position, (value, slopes) in zip(positions, expected, strict=True):
        assert value_and_gradient(binding.target, position, gradient) == pytest.approx(value, rel=1e-9)
        np.testing.assert_allclose(gradient, slopes.ravel(), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("fold", [None, 0, 1])
def test_sines_are_right_for_angles_of_any_width(model, fold):
    """One wide angle makes a loop start again, which must not count the others twice."""
    x, rng = model["x"], np.random.default_rng(4)
    angles = rng.uniform(-1, 1, (9, 40)) * np.geomspace(1e-3, 1e3, 40)
    angles[0] = np.pi / 2 * np.arange(40)
    weights = rng.normal(size=np.shape(angles.sum(fold)))

    def total(scale, xp):
        waves = xp.sin(scale * angles) - 2 * xp.cos(scale * angles)
        return (weights * waves.sum(fold)).sum()

    target = (binding := Density(model, likelihood=total(x[0, 0], pt)).bind()).target
    scales = np.r_[0, 2.0 ** np.arange(-20, 70), -(2.0 ** np.arange(10, 1000, 99))]
    found = log_densities(target, np.tile(scales[:, None], binding.density.layout.size))
    np.testing.assert_allclose(found, [total(scale, np) for scale in scales], rtol=1e-13, atol=1e-12)


def _shape(part, x):
    return evaluate_rows([part], {x: np.full((1, 3, 4), 0.5)})[0].shape[1:]


@pytest.mark.parametrize("index", [4, -5])
def test_an_index_out_of_bounds_raises(model, index):
    chosen = pytensor.shared(np.array([0, 3]))  # Code that can only raise would not pass its audit.
    density = Density(model, likelihood=model["x"][0][chosen].sum())
    chosen.set_value(np.array([0, index]))
    binding = density.bind()
    with pytest.raises(IndexError, match="out of bounds"):
        log_densities(binding.target, np.zeros((1, 12)))


def test_a_failed_factor_or_maximum_is_nan(model):
    x = model["x"]
    binding = Density(model, likelihood=pt.linalg.cholesky(x[:, :3])[0, 0] + pt.log(x[:, 3]).max()).bind()
    good = np.c_[np.eye(3), np.ones(3)]
    rows = np.array([good, good * [1, 1, -1, 1], good - [[0, 0, 0, 2], [0] * 4, [0] * 4]]).reshape(3, 12)
    assert list(log_densities(binding.target, rows)) == [1.0, -np.inf, -np.inf]
