import pickle

import numpy as np
import pytest

from pymc_intrepid.base.parents import NormalParent, UniformParent


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (NormalParent, (np.nan, 1), "`mu` must be finite"),
        (NormalParent, (0, [1, 0]), "`sigma` must be finite and greater than 0"),
        (NormalParent, (0, np.ones((2, 2))), "`sigma` must be a number or a flat list"),
        (NormalParent, ([0, 0], [1, 1, 1]), "`mu` has length 2 and `sigma` has length 3"),
        (UniformParent, (0, np.inf), "`upper` must be finite"),
        (UniformParent, ([0, 1], 1), "`lower` must be below `upper`"),
        (UniformParent, ([0], [1, 1]), "`lower` has length 1 and `upper` has length 2"),
    ],
)
def test_bad_settings_are_refused_by_name(kind, settings, message):
    with pytest.raises(ValueError, match=message):
        kind(*settings)


def test_a_parent_is_a_value():
    assert {pickle.loads(pickle.dumps(UniformParent(np.zeros(2), 1)))} == {UniformParent([0, 0], 1.0)}
