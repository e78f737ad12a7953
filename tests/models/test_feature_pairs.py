"""Any two features work in one model: the answer is right, the run is quiet, and the chain uses both."""

import itertools

import numpy as np
import pymc as pm
import pytest

from tests.models import features as f
from tests.models.sampling import assert_mean, pymc_in_python  # noqa: F401

FEATURES = [
    f.symmetry,
    f.blocks,
    f.series,
    f.integers,
    f.labels,
    f.hierarchy,
    f.gradient,
    f.other_steps,
    f.emulator,
]
# `sample` drives one step, and does not emulate a model with discrete variables.
APART = [(feature, f.emulator) for feature in (f.integers, f.labels, f.other_steps)]
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if pair not in APART]


@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: "+".join(x.__name__ for x in pair))
def test_both_features_are_used_and_the_answer_is_right(pair, monkeypatch):
    with pm.Model():
        answers = [answer for feature in pair for answer in feature()]
        idata, step, chain = f.run(pair, monkeypatch)
    draws = {name: np.asarray(values) for name, values in idata.posterior.data_vars.items()}
    for statistic, expected in answers:
        assert_mean(statistic(draws), expected)
    assert [f.is_used(feature, chain.kernel, step._setup.density) for feature in pair] == [True, True]
    assert chain.diagnostics.raised == ["others"] * (f.other_steps in pair)
