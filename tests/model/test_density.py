from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.model.density import Density
from tests.model import zoo

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def values_at(density, *rows, **options):
    binding = density.bind()
    return log_densities(binding.target, np.array(rows, float), **options)


@pytest.mark.parametrize(
    "build",
    [zoo.constrained, zoo.correlated, zoo.hierarchical, zoo.imputed, zoo.named_dimensions, zoo.nested],
)
def test_prior_and_total_match_pymc(build):
    density = zoo.density_of(build)
    model, layout = density.model, density.layout
    rows = np.random.default_rng(0).uniform(-1, 1, (5, layout.size))
    with pytensor.config.change_flags(cxx=""):
        reference = model.compile_fn(
            [model.varlogp, model.logp()], inputs=model.value_vars, mode="FAST_COMPILE"
        )
        prior, total = np.transpose([reference(density.initial_point | layout.unravel(row)) for row in rows])
        start = model.initial_point()
    np.testing.assert_allclose(values_at(density, *rows, prior_only=True), prior)
    np.testing.assert_allclose(values_at(density, *rows), total)
    np.testing.assert_allclose(layout.ravel(density.initial_point), layout.ravel(start), atol=1e-12)
    assert not density.black_box


def test_sparse_and_scalar_shared_data():
    expected = stats.norm.logpdf([1, 2]).sum() - 2 * (1 + 4 + 3)
    assert values_at(zoo.density_of(zoo.sparse), [1, 2]) == pytest.approx(expected)


def test_only_circular_coordinates_have_a_period():
    density = zoo.density_of(zoo.constrained)
    periods = density.layout.unravel(density.periods)
    assert periods.pop("angle_circular__") == 2 * np.pi
    assert not any(period.any() for period in periods.values())


def regression(dtype="float64"):
    with pytensor.config.change_flags(floatX=dtype), pm.Model(coords={"group": range(2)}) as model:
        means = pm.Normal("means", dims="group")
        shift = pm.Poisson("shift", 2.0)
        pm.Normal("y", means.sum() + shift, observed=pm.Data("data", np.array([1.0, 2.0], dtype)))
    return model


def regression_density(means, shift, data):
    prior = stats.norm.logpdf(means).sum() + stats.poisson.logpmf(shift, 2)
    return prior + stats.norm.logpdf(data, sum(means) + shift).sum()


def test_each_binding_has_its_own_other_variables():
    density = Density(regression())
    first, second = density.bind({"shift": 1}), density.bind({"shift": 1})
    assert density.others == ("shift",)
    assert not first.set_others({"shift": np.array(1)})
    assert first.set_others({"shift": np.array(4)})
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda x: log_densities(x.target, np.ones((1, 2)))[0], (first, second)))
    assert found == pytest.approx([regression_density([1, 1], shift, [1, 2]) for shift in (4, 1)])


def test_new_data_and_new_shapes_are_followed():
    model = regression()
    density = Density(model)
    pm.set_data({"data": [5.0, 6.0]}, model)
    assert density.refreshed() is density
    assert values_at(density, [1, 1]) == pytest.approx(regression_density([1, 1], 2, [5, 6]))

    pm.set_data({"data": [5.0, 6.0, 7.0]}, model)
    assert density.stale()
    with pytest.raises(ValueError, match="refreshed"):
        density.bind()
    density = density.refreshed()
    model.set_dim("group", 3, range(3))
    assert density.stale()
    assert values_at(density.refreshed(), [1, 2, 3]) == pytest.approx(
        regression_density([1, 2, 3], 2, [5, 6, 7])
    )


def test_float32():
    with pytensor.config.change_flags(floatX="float32"):
        density = Density(regression("float32"))
    assert density.layout.unravel(np.ones(2))["means"].dtype == np.float32
    assert values_at(density, [0.1, 1]) == pytest.approx(regression_density([0.1, 1], 2, [1, 2]), rel=1e-6)


def test_do_and_observe():
    model = pm.observe(pm.do(regression(), {"shift": 3}), {"y": np.array([0.0, 1.0])})
    expected = regression_density([1, 1], 3, [0, 1]) - stats.poisson.logpmf(3, 2)
    assert values_at(Density(model), [1, 1]) == pytest.approx(expected)


def test_a_pickled_density_reuses_the_code():
    density = Density(regression())
    copy = cloudpickle.loads(cloudpickle.dumps(density))
    assert copy.bind().target.likelihood == density.bind().target.likelihood
    assert values_at(copy, [1, 2]) == values_at(density, [1, 2])


def test_variables_are_sorted_into_model_order():
    model = zoo.density_of(zoo.hierarchical).model
    density = Density(model, [model["slopes"], model.rvs_to_values[model["scale"]]])
    assert density.layout.names == ("scale_log__", "slopes")
    assert density.others == ("mean", "effects", "switch")


def test_a_margin_takes_the_likelihoods_place():
    model = zoo.density_of(zoo.nested).model
    density = Density(model, model["inner::rate"], likelihood=pytensor.shared(3.0) - model["inner::rate"])
    row = [np.log(2)]
    assert values_at(density, row) - values_at(density, row, prior_only=True) == pytest.approx(1)


@pytest.mark.parametrize(("check_bounds", "finite"), [(True, False), (False, True)])
def test_check_bounds(check_bounds, finite):
    with pm.Model(check_bounds=check_bounds) as model:
        pm.Bernoulli("y", pm.Flat("p"), observed=1)
    assert np.isfinite(values_at(Density(model), [1.5])) == finite


def test_a_million_observations_are_not_copied():
    data = np.random.default_rng(0).normal(size=10**6)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), observed=pm.Data("data", data))
    density = Density(model)
    assert model["data"].get_value(borrow=True).ctypes.data in density.bind().target.data
    assert values_at(density, [0.5]) == pytest.approx(stats.norm.logpdf(data, 0.5).sum())
    assert density.call_cost > 1000 * Density(regression()).call_cost


def test_an_infinite_density_is_rejected_and_can_be_shown_in_the_users_values():
    with pm.Model() as model:
        pm.Potential("spike", pt.switch(pm.HalfNormal("scale") > 0.5, np.inf, 0.0))
    binding = Density(model).bind()
    assert log_densities(binding.target, np.ones((1, 1))) == -np.inf
    assert binding.described(binding.target.infinite_at).startswith("scale = 2.718")


def test_overflow_in_a_far_tail_rejects():
    with pm.Model() as model:
        pm.StudentT("y", 4, sigma=pt.exp(pm.Flat("x")), observed=0.01)
    binding = Density(model).bind()
    assert (log_densities(binding.target, np.linspace(-400, -300, 2001)[:, None]) < 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda model: {"vars": []}, "no continuous free variable"),
        (lambda model: {"vars": [model["y"]]}, "Cannot sample 'y'"),
        (lambda model: {"vars": "means"}, "not names"),
        (lambda model: {"vars": [regression()["means"]]}, "another model"),
        (lambda model: {"likelihood": model["means"]}, "must be a scalar"),
        (lambda model: {"likelihood": pt.scalar("loose")}, "depends on 'loose'"),
        (lambda model: {"initial_point": {"means": 0.0}}, "initial value of 'means'"),
    ],
)
def test_refusals(options, message):
    model = regression()
    with pytest.raises(ValueError, match=message):
        Density(model, **options(model))


@pytest.mark.parametrize(
    "observe",
    [
        lambda x: pm.Normal("y", x, observed=pm.Minibatch(np.arange(9.0), batch_size=3), total_size=9),
        lambda x: pm.Simulator("y", lambda rng, x, size: rng.normal(x, 1, size), x, observed=np.ones(3)),
    ],
)
def test_a_random_density_is_refused(observe):
    with pm.Model() as model:
        observe(pm.Normal("x"))
    with pytest.raises(ValueError, match="'y' is random"):
        Density(model)


def test_an_observed_variable_listed_twice_counts_once():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 1, observed=[1.0, 2.0])
    bindings = [Density(model).bind()]
    model.observed_RVs.extend(model.observed_RVs[:])
    bindings.append(Density(model).bind())
    once, twice = (log_densities(binding.target, np.array([[0.3]])) for binding in bindings)
    np.testing.assert_allclose(twice, once)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_prior_with_an_atom_is_refused_but_not_data_or_a_clipped_parameter():
    def floored(mu, size):
        return pm.Normal.dist(pt.maximum(mu, 0), size=size)

    with pm.Model() as model:
        x = pm.CustomDist("x", pm.Normal("mu"), dist=floored)
        pm.CustomDist("largest", dist=lambda size: pm.Normal.dist(size=5).max())
        pm.Censored("y", pm.Normal.dist(x), 0, None, observed=0.0)
        Density(model)
        pm.Censored("rain", pm.Normal.dist(), 0, None)
    with pytest.raises(ValueError, match="prior of 'rain' gives a single value"):
        Density(model)
