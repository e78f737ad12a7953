from dataclasses import replace

import numpy as np
import pytest

from pymc_intrepid.base.charts import batch_degrees_of_freedom
from pymc_intrepid.kernels.atlas import mixture_at, pack
from pymc_intrepid.sampler.plan import Plan, shares_of
from tests.kernels.charting import KINDS, random_chart
from tests.kernels.walking import preserves, two_modes


def poor_charts(dimension, count):
    """Of every kind, and all with the batch's degrees of freedom, though only straight ones can join it."""
    rng = np.random.default_rng(dimension)
    centres = rng.normal(0, 1, (count, dimension)) / np.sqrt(dimension)
    charts = [
        random_chart(KINDS[k % 4], centre, rng.uniform(0.3, 1), rng) for k, centre in enumerate(centres)
    ]
    return [
        replace(chart, degrees_of_freedom=batch_degrees_of_freedom(dimension)) for chart in charts
    ], rng.uniform(0.1, 1, count)


@pytest.mark.parametrize(("dimension", "count"), [(1, 12), (2, 33), (7, 40), (16, 20), (2, 1100)])
def test_a_batch_has_the_density_and_shares_of_its_charts_taken_one_by_one(dimension, count):
    atlas = pack(*poor_charts(dimension, count))
    assert 0 < atlas.batch_size < count
    points = np.random.default_rng(0).normal(size=(200, dimension)) * np.geomspace(0.1, 1e200, 200)[:, None]
    together, one_by_one = mixture_at(atlas, points), mixture_at(atlas._replace(batch_size=0), points)
    np.testing.assert_allclose(together[0], one_by_one[0], rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(together[1], one_by_one[1], atol=1e-10)


@pytest.mark.parametrize("dimension", [3, 6])
def test_moves_among_a_batch_preserve_the_target(dimension):
    charts, weights = poor_charts(dimension, 16)
    plan = Plan.over(charts, weights, np.arange(16) % 3, shares_of(independent=2, transport=1, sweep=1))
    assert preserves(two_modes(dimension, "edge"), plan)
    twin = replace(plan)
    twin.atlas.batch[-1, :4] *= 10
    assert not preserves(two_modes(dimension, "edge"), twin)
