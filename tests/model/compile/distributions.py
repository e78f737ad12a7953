"""PyMC's distributions and transforms, each with parameters that may be invalid, and PyMC's own verdict."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.compile.mode import Mode

from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.model.density import Density

REALS, POSITIVES, SHARES = np.array([-1.5, 0.0, 2.0]), np.array([0.2, 1.0, 3.5]), np.array([0.1, 0.3, 0.6])
COUNTS, SQUARE = np.array([0, 1, 4]), np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 1.5]])
NEIGHBOURS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])

# Each takes a real number, a number that is mostly positive, and one that is mostly between 0 and 1.
LIKELIHOODS = {
    "Normal": lambda a, b, p: (pm.Normal.dist(a, b), REALS),
    "StudentT": lambda a, b, p: (pm.StudentT.dist(b, mu=a, sigma=p), REALS),
    "Cauchy": lambda a, b, p: (pm.Cauchy.dist(a, b), REALS),
    "Laplace": lambda a, b, p: (pm.Laplace.dist(a, b), REALS),
    "AsymmetricLaplace": lambda a, b, p: (pm.AsymmetricLaplace.dist(kappa=p, mu=a, b=b), REALS),
    "Logistic": lambda a, b, p: (pm.Logistic.dist(a, b), REALS),
    "Gumbel": lambda a, b, p: (pm.Gumbel.dist(a, b), REALS),
    "Moyal": lambda a, b, p: (pm.Moyal.dist(a, b), REALS),
    "SkewNormal": lambda a, b, p: (pm.SkewNormal.dist(alpha=p, mu=a, sigma=b), REALS),
    "SkewStudentT": lambda a, b, p: (pm.SkewStudentT.dist(b, p, mu=a), REALS),
    "ExGaussian": lambda a, b, p: (pm.ExGaussian.dist(a, b, nu=p), REALS),
    "VonMises": lambda a, b, p: (pm.VonMises.dist(a, b), REALS),
    "Uniform": lambda a, b, p: (pm.Uniform.dist(a - 2, 3 * b), REALS),
    "Triangular": lambda a, b, p: (pm.Triangular.dist(a - 3, 3 * b, p), REALS),
    "TruncatedNormal": lambda a, b, p: (pm.TruncatedNormal.dist(a, b, lower=-2, upper=5 * p), REALS),
    "Interpolated": lambda a, b, p: (pm.Interpolated.dist(2 * REALS, SHARES), a),
    "HalfNormal": lambda a, b, p: (pm.HalfNormal.dist(b), POSITIVES + a),
    "HalfCauchy": lambda a, b, p: (pm.HalfCauchy.dist(b), POSITIVES),
    "HalfStudentT": lambda a, b, p: (pm.HalfStudentT.dist(b, p), POSITIVES),
    "Exponential": lambda a, b, p: (pm.Exponential.dist(b), POSITIVES),
    "Gamma": lambda a, b, p: (pm.Gamma.dist(b, p), POSITIVES),
    "InverseGamma": lambda a, b, p: (pm.InverseGamma.dist(b, p), POSITIVES),
    "ChiSquared": lambda a, b, p: (pm.ChiSquared.dist(b), POSITIVES),
    "LogNormal": lambda a, b, p: (pm.LogNormal.dist(a, b), POSITIVES),
    "Weibull": lambda a, b, p: (pm.Weibull.dist(b, p), POSITIVES),
    "Wald": lambda a, b, p: (pm.Wald.dist(b, p), POSITIVES),
    "Pareto": lambda a, b, p: (pm.Pareto.dist(b, p), POSITIVES + 0.5),
    "Rice": lambda a, b, p: (pm.Rice.dist(b, p), POSITIVES),
    "Beta": lambda a, b, p: (pm.Beta.dist(b, p), SHARES),
    "Kumaraswamy": lambda a, b, p: (pm.Kumaraswamy.dist(b, p), SHARES),
    "LogitNormal": lambda a, b, p: (pm.LogitNormal.dist(a, b), SHARES),
    "Bernoulli": lambda a, b, p: (pm.Bernoulli.dist(p), COUNTS > 0),
    "Binomial": lambda a, b, p: (pm.Binomial.dist(4, logit_p=30 * a), COUNTS),
    "BetaBinomial": lambda a, b, p: (pm.BetaBinomial.dist(n=5, alpha=b, beta=p), COUNTS),
    "Poisson": lambda a, b, p: (pm.Poisson.dist(b), COUNTS),
    "NegativeBinomial": lambda a, b, p: (pm.NegativeBinomial.dist(mu=b, alpha=p), COUNTS),
    "Geometric": lambda a, b, p: (pm.Geometric.dist(p), COUNTS + 1),
    "DiscreteWeibull": lambda a, b, p: (pm.DiscreteWeibull.dist(p, b), COUNTS),
    "Categorical": lambda a, b, p: (pm.Categorical.dist(pt.stack([p / 2, p / 2, 1 - p])), COUNTS % 3),
    "OrderedLogistic": lambda a, b, p: (pm.OrderedLogistic.dist(a, pt.stack([-p, b])), COUNTS % 3),
    "OrderedProbit": lambda a, b, p: (pm.OrderedProbit.dist(a, pt.stack([-p, b])), COUNTS % 3),
    "ZeroInflatedPoisson": lambda a, b, p: (pm.ZeroInflatedPoisson.dist(p, b), COUNTS),
    "HurdleGamma": lambda a, b, p: (pm.HurdleGamma.dist(p, b, 1.0), 1.0 * COUNTS),
    "Censored": lambda a, b, p: (pm.Censored.dist(pm.Normal.dist(a, b), -1.5, 2.0), REALS),
    "Truncated": lambda a, b, p: (pm.Truncated.dist(pm.Gamma.dist(b, p), 0.1, 4.0), POSITIVES),
    "NormalMixture": lambda a, b, p: (
        pm.NormalMixture.dist(pt.stack([p, 1 - p]), pt.stack([a, 1]), b),
        REALS,
    ),
    "Dirichlet": lambda a, b, p: (pm.Dirichlet.dist(b * POSITIVES), SHARES),
    "Multinomial": lambda a, b, p: (pm.Multinomial.dist(5, pt.special.softmax(a * REALS)), COUNTS),
    "DirichletMultinomial": lambda a, b, p: (pm.DirichletMultinomial.dist(5, b * POSITIVES), COUNTS),
    "MvNormal": lambda a, b, p: (pm.MvNormal.dist(a * REALS, SQUARE + (b - 2) * np.eye(3)), SQUARE),
    "MvNormalByPrecision": lambda a, b, p: (pm.MvNormal.dist(a * REALS, tau=b * SQUARE), REALS),
    "MvStudentT": lambda a, b, p: (pm.MvStudentT.dist(b, mu=a * REALS, scale=p * SQUARE), SQUARE),
    "MatrixNormal": lambda a, b, p: (pm.MatrixNormal.dist(a * SQUARE, b * SQUARE, colcov=SQUARE), SQUARE),
    "CAR": lambda a, b, p: (pm.CAR.dist(a * REALS, NEIGHBOURS, p, b), REALS),
    "GaussianRandomWalk": lambda a, b, p: (
        pm.GaussianRandomWalk.dist(a, b, init_dist=pm.Normal.dist(), steps=2),
        REALS,
    ),
    "AR": lambda a, b, p: (pm.AR.dist(pt.stack([a]), b, init_dist=pm.Normal.dist(), steps=2), REALS),
    "GARCH11": lambda a, b, p: (pm.GARCH11.dist(b, p / 2, p / 3, 1.0, steps=2), REALS),
}


def likelihoods_and_pymcs(names):
    """Our log densities and PyMC's, a column for each name. One compiled model holds them all."""
    with pm.Model() as model:
        x = model.rvs_to_values[pm.Flat("x", shape=4)]
        terms = pt.stack(
            [pm.logp(*LIKELIHOODS[name](x[0], 1.5 + x[1], 0.5 + x[2] / 3)).sum() for name in names]
        )
        pm.Potential("chosen", terms[pt.clip(x[3].astype("int64"), 0, len(names) - 1)])
    binding = Density(model).bind()
    rows = _rows(binding.density)
    found = [
        log_densities(binding.target, np.c_[rows[:, :3], np.full(len(rows), n)]) for n in range(len(names))
    ]
    return np.transpose(found), _in_pymc(binding.density, terms, rows)


def scalar_transforms():
    top = pm.HalfNormal("top")
    pm.Uniform("interval", -top, 2 * top, shape=2)
    pm.Beta("share", 2, 3)
    pm.Pareto("above", 3, top)
    pm.TruncatedNormal("below", upper=top)
    pm.VonMises("angle", 1, 2)
    pm.Gamma("softplus", 2, 1, default_transform=transforms.log_exp_m1)
    pm.Exponential("untransformed", 1, default_transform=None)


def vector_transforms():
    pm.Dirichlet("shares", POSITIVES, shape=(2, 3))
    pm.LogNormal("ordered", shape=3, transform=transforms.ordered, initval=POSITIVES)
    pm.ZeroSumNormal("effects", shape=(2, 3), n_zerosum_axes=2)
    pm.StickBreakingWeights("sticks", 2.0, 3)


def matrix_transforms():
    pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3))


def correlations():
    pm.LKJCorr("correlation", n=3, eta=2)


def narrow_data():
    x = pm.Normal("x", shape=3)
    for dtype in ("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "bool", "float32"):
        data = pytensor.shared(np.array([200, 1, -100]).astype(dtype))
        wrapping = data * data + data if dtype != "bool" else data | ~data[::-1]
        pm.Potential(dtype, pt.sin(x * wrapping + data / 7 + pt.maximum(data, 2) + data.max() + (data > x)))
    index = pytensor.shared(np.array([2, 0, -1], "int8"))
    pm.Potential(
        "index", x[index] * REALS + x[abs(index).astype("uint8") % 3] * (index // 2) + abs(index) ** 2
    )


def table_lookup():
    x = pm.Flat("x", shape=2)
    pm.Potential("table", pt.as_tensor(POSITIVES)[pt.clip((x**3).astype("int64"), 0, 2)])


def _rows(density):
    """Points near and far."""
    rows = np.random.default_rng(0).normal(size=(40, density.layout.size)) * np.geomspace(0.1, 4, 40)[:, None]
    rows[0] = 0
    rows[:, density.periods > 0] %= np.pi
    return rows


def _in_pymc(density, graph, rows):
    """NaN counts as -inf."""
    model = density.model
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        mode = Mode("py", "fast_run").excluding("fusion", "inplace")
        function = model.compile_fn(graph, inputs=model.value_vars, mode=mode)
        expected = np.array([function(density.layout.unravel(row)) for row in rows])
    return np.where(np.isnan(expected), -np.inf, expected)


def density_and_pymcs(build):
    with pm.Model() as model:
        build()
    binding = Density(model).bind()
    rows = _rows(binding.density)
    return log_densities(binding.target, rows), _in_pymc(binding.density, model.logp(), rows)
