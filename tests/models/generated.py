"""Small random models. Each is built twice: in PyMC, in one of several spellings, and in NumPy on draws of its prior.

Weighting those draws by the likelihood gives the posterior, with no help from PyMC or from the sampler.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, gammaln, logsumexp, softmax

DRAWS, LEAST_ESS = 200_000, 4000


@dataclass(frozen=True)
class Value:
    graph: Any
    rows: Any  # Its value at each draw of the prior, along the first axis.
    states: int = 0  # If it is an integer from 0 to one less than this.

    @property
    def shape(self):
        return self.rows.shape[1:]

    def spread(self, shape):
        """The rows, ready to broadcast against those of a value of this shape."""
        return self.rows.reshape(len(self.rows), *[1] * (len(shape) - len(self.shape)), *self.shape)


def constant(value):
    return Value(value, np.asarray(value)[None])


def log_normal(y, mean, sd):
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd)


class Generated:
    """`variables` are the free ones by name, and `data` the values that `pm.set_data` must still put in place."""

    def __init__(self, rng):
        self.rng, self.variables, self.data, self.story = rng, {}, {}, []
        self.made, self.names, self.log_weights = {}, 0, np.zeros(DRAWS)
        self.length, self.states = int(rng.integers(3, 7)), int(rng.integers(2, 5))
        with pm.Model() as self.model, warnings.catch_warnings(action="ignore"):
            for _ in range(rng.integers(1, 3)):
                self.pick(
                    self.gaussian, self.gaussian, self.gaussian, self.counted, self.binary, self.mixture
                )()
            if rng.random() < 0.5:
                self.pick(self.potts, self.ordering, self.known_total, self.parity, self.bystander)()

    @classmethod
    def of(cls, seed):
        """The first model from this seed whose weighted draws are worth enough."""
        rng = np.random.default_rng(seed)
        while (made := cls(rng)).ess < LEAST_ESS:
            pass
        return made

    @property
    def weights(self):
        return softmax(self.log_weights)

    @property
    def ess(self):
        return 1 / np.square(self.weights).sum() if self.log_weights.max() > -np.inf else 0.0

    def pick(self, *choices):
        choice = choices[self.rng.integers(len(choices))]
        self.story.append(getattr(choice, "__name__", str(choice)))
        return choice

    def name(self, stem):
        self.names += 1
        return f"{stem}{self.names}"

    def free(self, stem, distribution, rows, *parameters, states=0, **keywords):
        name = self.name(stem)
        self.variables[name] = rows
        return Value(distribution(name, *parameters, shape=rows.shape[1:], **keywords), rows, states)

    def held(self, value):
        """A constant, or `pm.Data` that holds other values until the step has been made."""
        if self.pick("constant", "data") == "constant":
            return pt.as_tensor(value)
        self.data[name := self.name("data")] = value
        return pm.Data(name, np.roll(value, 1) if np.ndim(value) else value + 3)

    def get(self, kind, *shape):
        """A variable of this kind and shape, which is often one that is in use already."""
        known = self.made.setdefault((kind, shape), [])
        if not known or (self.rng.random() < 0.3 and len(self.variables) < 5):
            known.append(kind(*shape))
        return known[self.rng.integers(len(known))]

    def perhaps(self, kind, otherwise):
        """A parameter of a prior. Being a variable, it makes a hierarchy."""
        return self.get(kind) if self.rng.random() < 0.35 and len(self.variables) < 4 else constant(otherwise)

    # Variables.

    def real(self, *shape):
        rng, size = self.rng, (DRAWS, *shape)
        way = self.pick("centred", "centred", "non-centred", "potential", "labelled", "uniform", "student")
        if way == "uniform":
            return self.free("x", pm.Uniform, rng.uniform(-2, 2, size), -2, 2)
        if way == "student":
            return self.free("x", pm.StudentT, rng.standard_t(5, size), 5)
        mean, sd = self.perhaps(self.real, 0.0) if shape else constant(0.0), self.perhaps(self.positive, 1.0)
        if way == "labelled":
            label = self.get(self.label, *shape[: rng.integers(2)])
            mean = Value(1.5 * label.graph - 1, 1.5 * label.rows - 1)
        standard = rng.standard_normal(size)
        rows = mean.spread(shape) + sd.spread(shape) * standard
        if way == "non-centred":
            return Value(mean.graph + sd.graph * self.free("x", pm.Normal, standard).graph, rows)
        if way != "potential":
            return self.free("x", pm.Normal, rows, mean.graph, sd.graph)
        flat = self.free("x", pm.Flat, rows)
        pm.Potential(self.name("prior"), pm.logp(pm.Normal.dist(mean.graph, sd.graph), flat.graph))
        return flat

    def positive(self):
        way = self.pick("half-normal", "gamma", "log-normal")
        if way == "half-normal":
            return self.free("s", pm.HalfNormal, abs(self.rng.standard_normal(DRAWS)), 1)
        if way == "gamma":
            return self.free("s", pm.Gamma, self.rng.gamma(3, 1 / 3, DRAWS), 3, 3)
        return self.free("s", pm.LogNormal, self.rng.lognormal(0, 0.5, DRAWS), 0, 0.5)

    def share(self):
        return self.free("p", pm.Beta, self.rng.beta(2, 2, DRAWS), 2, 2)

    def simplex(self):
        ones = np.full(self.states, 2.0)
        return self.free("w", pm.Dirichlet, self.rng.dirichlet(ones, DRAWS), ones)

    def indicator(self, *shape):
        p = self.perhaps(self.share, self.rng.uniform(0.2, 0.8))
        rows = (self.rng.random((DRAWS, *shape)) < p.spread(shape)).astype(int)
        return self.free("g", pm.Bernoulli, rows, p.graph, states=2)

    def label(self, *shape):
        rng, size, states = self.rng, (DRAWS, *shape), self.states
        way = self.pick("categorical", "uniform", "binomial")
        if way == "uniform":
            rows = rng.integers(states, size=size)
            return self.free("z", pm.DiscreteUniform, rows, 0, states - 1, states=states)
        if way == "binomial":
            p = self.perhaps(self.share, 0.4)
            rows = rng.binomial(states - 1, p.spread(shape), size)
            return self.free("z", pm.Binomial, rows, states - 1, p.graph, states=states)
        w = self.perhaps(self.simplex, rng.dirichlet(np.full(states, 5)))
        rows = (rng.random((*size, 1)) > w.spread((*shape, states)).cumsum(-1)[..., :-1]).sum(-1)
        return self.free("z", pm.Categorical, rows, w.graph, states=states)

    def count(self, *shape):
        rng, size = self.rng, (DRAWS, *shape)
        way = self.pick("poisson", "inflated", "thinned", "wide", "multinomial" if shape else "poisson")
        if way == "inflated":
            psi, rate = rng.uniform(0.3, 0.95), rng.choice([3, 30, 300])
            rows = rng.poisson(rate, size) * (rng.random(size) < psi)
            return self.free("n", pm.ZeroInflatedPoisson, rows, psi, self.held(float(rate)))
        if way == "wide":
            return self.free("n", pm.DiscreteUniform, rng.integers(26, size=size), 0, self.held(25))
        if way == "multinomial":
            p = rng.dirichlet(np.full(shape, 3))
            return self.free("n", pm.Multinomial, rng.multinomial(9, p, DRAWS), 9, p)
        rate = self.perhaps(self.positive, 1.0)
        whole = self.free("n", pm.Poisson, rng.poisson(4 * rate.spread(shape), size), 4 * rate.graph)
        if way == "poisson":
            return whole
        return self.free("n", pm.Binomial, rng.binomial(whole.rows, 0.6), whole.graph, 0.6)

    def vector(self, length):
        return self.get(self.pick(self.real, self.real, self.indicator, self.label, self.count), length)

    def index(self, bound):
        """A scalar from 0 to `bound` - 1, of an integer or of a continuous variable."""
        source = self.get(self.pick(self.real, self.label, self.count))
        if source.rows.dtype.kind == "f":
            cells = [
                x.clip(x.floor(y + bound / 2), 0, bound - 1)
                for x, y in ((pt, source.graph), (np, source.rows))
            ]
            return Value(*(x.astype("int64") for x in cells))
        return Value(source.graph % bound, source.rows % bound)

    # Signals: vectors of the data's length.

    def signal(self):
        ways = self.plain, self.grouped, self.looked_up, self.one_element, self.regression, self.symmetric
        ways += self.change_point, self.partial_sum, self.overwritten, self.running, self.switched
        value = self.pick(*ways)()
        if self.rng.random() < 0.3:
            shift = self.get(self.real)
            value = Value(value.graph + shift.graph, value.rows + shift.rows[:, None])
        rows = np.broadcast_to(value.rows, (DRAWS, self.length))
        centre, scale = rows.mean(), max(rows.std(), 0.1)
        return Value(pt.broadcast_to((value.graph - centre) / scale, (self.length,)), (rows - centre) / scale)

    def plain(self):
        return self.vector(self.length)

    def grouped(self):
        table, groups = self.vector(self.states), self.rng.integers(self.states, size=self.length)
        return Value(table.graph[self.held(groups)], table.rows[:, groups])

    def looked_up(self):
        table, labels = self.vector(self.states), self.get(self.label, self.length)
        return Value(table.graph[labels.graph], np.take_along_axis(table.rows, labels.rows, 1))

    def one_element(self):
        table, index = self.vector(self.length), self.index(self.length)
        return Value(table.graph[index.graph], np.take_along_axis(table.rows, index.rows[:, None], 1))

    def regression(self):
        slopes, design = self.vector(self.states), self.rng.normal(size=(self.length, self.states))
        return Value(self.held(design) @ slopes.graph, slopes.rows @ design.T)

    def symmetric(self):
        x, way = self.get(self.real, self.states), self.pick("square", "product", "largest", "sorted")
        if way == "square":
            return Value(x.graph[0] ** 2, x.rows[:, :1] ** 2)
        if way == "product":
            return Value(x.graph.prod(), x.rows.prod(axis=1, keepdims=True))
        if way == "largest":
            return Value(abs(x.graph).max(), abs(x.rows).max(axis=1, keepdims=True))
        places = np.arange(self.length) % self.states
        return Value(pt.sort(x.graph)[places], np.sort(x.rows)[:, places])

    def change_point(self):
        after, change, times = self.vector(self.length), self.index(self.length), np.arange(self.length)
        rows = np.where(times < change.rows[:, None], -1.0, after.rows)
        return Value(pt.switch(times < change.graph, -1.0, after.graph), rows)

    def partial_sum(self):
        x, end = self.vector(self.length), self.index(self.length)
        rows = (x.rows * (np.arange(self.length) < end.rows[:, None])).sum(axis=1, keepdims=True)
        return Value(x.graph[: end.graph].sum(), rows)

    def overwritten(self):
        x, place = self.vector(self.length), self.index(self.length)
        chosen = np.arange(self.length) == place.rows[:, None]
        if self.pick("set", "add") == "set":
            return Value(x.graph[place.graph].set(2), np.where(chosen, 2, x.rows))
        return Value(x.graph[place.graph].inc(2), x.rows + 2 * chosen)

    def running(self):
        x = self.vector(self.length)
        if self.pick("sum", "neighbours") == "sum":
            return Value(x.graph.cumsum(), x.rows.cumsum(axis=1))
        before = np.maximum(np.arange(self.length) - 1, 0)
        return Value(x.graph - 0.7 * x.graph[before], x.rows - 0.7 * x.rows[:, before])

    def switched(self):
        on, x = self.get(self.indicator, self.length), self.get(self.real, self.length)
        graph = (
            on.graph * x.graph
            if self.pick("product", "switch") == "product"
            else pt.switch(on.graph, x.graph, 0)
        )
        return Value(graph, on.rows * x.rows)

    # Terms of the likelihood. The first draw of the prior makes the data.

    def observe(self, distribution, y, log_likelihoods, **parameters):
        name, way = self.name("y"), self.pick("observed", "missing", "potential", "summed")
        if way == "missing":
            absent = np.arange(self.length) == self.rng.integers(self.length)
            distribution(name, observed=np.ma.array(y, mask=absent), **parameters)
            log_likelihoods = log_likelihoods[:, ~absent]
        elif way == "observed":
            distribution(name, observed=self.held(y), **parameters)
        else:
            terms = pm.logp(distribution.dist(**parameters), self.held(y))
            pm.Potential(name, terms.sum() if way == "summed" else terms)
        self.log_weights += log_likelihoods.sum(axis=1)

    def gaussian(self):
        mean, least = self.signal(), self.rng.uniform(0.15, 0.9)
        extra = self.perhaps(self.positive, 0.0)
        sd, rows = least + 0.3 * extra.graph, least + 0.3 * extra.spread([self.length])
        y = self.rng.normal(mean.rows[0], rows[0])
        terms, way = (
            log_normal(y, mean.rows, rows),
            self.pick("distribution", "distribution", "squares", "dot"),
        )
        if way == "distribution":
            return self.observe(pm.Normal, y, terms, mu=mean.graph, sigma=sd)
        misfit = self.held(y) - mean.graph
        squares = (misfit**2).sum() if way == "squares" else misfit @ misfit
        pm.Potential(self.name("y"), -squares / (2 * sd**2) - self.length * pt.log(sd))
        self.log_weights += terms.sum(axis=1)

    def counted(self):
        signal = self.signal()
        rates = 8 * expit(signal.rows)
        y = self.rng.poisson(rates[0])
        self.observe(
            pm.Poisson, y, y * np.log(rates) - rates - gammaln(y + 1), mu=8 * pt.sigmoid(signal.graph)
        )

    def binary(self):
        signal = self.signal()
        y = (self.rng.random(self.length) < expit(2 * signal.rows[0])).astype(int)
        self.observe(pm.Bernoulli, y, -np.logaddexp(0, (2 - 4 * y) * signal.rows), logit_p=2 * signal.graph)

    def mixture(self):
        means, w = (
            self.get(self.real, self.states),
            self.perhaps(self.simplex, np.ones(self.states) / self.states),
        )
        y = self.rng.normal(self.rng.choice(means.rows[0], self.length), 0.5)
        terms = logsumexp(log_normal(y[:, None], means.rows[:, None], 0.5), axis=-1, b=w.rows[:, None])
        pm.NormalMixture(self.name("y"), w.graph, means.graph, 0.5, observed=self.held(y))
        self.log_weights += terms.sum(axis=1)

    def potts(self):
        z = self.get(self.pick(self.indicator, self.label), self.length)
        changes, way = pt.neq(z.graph[1:], z.graph[:-1]), self.pick("negated", "scaled", "switch")
        terms = {"negated": -changes.sum(), "scaled": -1.0 * changes, "switch": pt.switch(changes, -1, 0)}
        pm.Potential(self.name("smooth"), terms[way])
        self.log_weights -= (np.diff(z.rows) != 0).sum(axis=1)

    def require(self, holds, rows):
        way = self.pick("switch", "log")
        pm.Potential(
            self.name("rule"), pt.switch(holds, 0, -np.inf) if way == "switch" else pt.log(1.0 * holds)
        )
        self.log_weights[~rows] = -np.inf

    def ordering(self):
        x = self.vector(self.states)
        self.require(x.graph[:-1] <= x.graph[1:], (np.diff(x.rows) >= 0).all(axis=1))

    def known_total(self):
        x = self.get(self.pick(self.indicator, self.label, self.count), self.pick(self.length, self.states))
        factors = self.rng.integers(1, self.pick(2, 3), x.shape)
        other = self.get(self.count) if self.rng.random() < 0.4 else constant(0)
        totals = x.rows @ factors + other.rows
        self.require(pt.eq((factors * x.graph).sum() + other.graph, totals[0]), totals == totals[0])

    def parity(self):
        x = self.get(self.pick(self.indicator, self.label, self.count), self.states)
        self.require(pt.eq(x.graph.sum() % 2, 1), x.rows.sum(axis=1) % 2 == 1)

    def bystander(self):
        """A variable that nothing observes."""
        self.pick(self.real, self.count, self.label)(*[self.length] * self.rng.integers(2))
