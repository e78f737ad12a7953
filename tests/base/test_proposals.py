import pickle

import numpy as np
import pytest

from pymc_intrepid.base import proposals


@pytest.mark.parametrize(
    ("kind", "settings", "error", "message"),
    [
        (proposals.UniformRadial, {"gamma0": 1}, ValueError, "`gamma0` must be finite and greater than 1"),
        (proposals.UniformRadial, {"gamma0": np.inf}, ValueError, "`gamma0`"),
        (proposals.UniformRadial, {"gamma0": "2"}, TypeError, "`gamma0`"),
        (proposals.PowerRadial, {"k": 1, "gamma0": 0.5}, ValueError, "`gamma0`"),
        (proposals.PowerRadial, {"k": np.nan}, ValueError, "`k`"),
        (proposals.PowerRadial, {"k": True}, TypeError, "`k`"),
        (proposals.LogNormalRadial, {"sigma": 0}, ValueError, "`sigma`"),
        (proposals.LogNormalRadial, {"sigma": [1, 2]}, TypeError, "`sigma` must be a single number"),
        (proposals.DirectionalRadial, {"sigma": [1, -1]}, ValueError, "`sigma`"),
        (proposals.DirectionalRadial, {"sigma": []}, ValueError, "`sigma`"),
        (proposals.DirectionalRadial, {"sigma": [[1], [1, 2]]}, TypeError, "`sigma`"),
        (proposals.TruncatedNormalAngles, {"sigma": -1}, ValueError, "`sigma`"),
        (proposals.VonMisesAngles, {"kappa": None}, TypeError, "`kappa`"),
    ],
)
def test_bad_settings_are_refused_by_name(kind, settings, error, message):
    with pytest.raises(error, match=message):
        kind(**settings)


def test_a_proposal_is_a_value():
    sigma = np.array([1, 2])
    radial = proposals.DirectionalRadial(sigma)
    sigma[0] = 5
    assert repr(radial) == "DirectionalRadial(sigma=(1.0, 2.0))"
    assert {pickle.loads(pickle.dumps(radial))} == {radial}
