import numpy as np
import pytest

from pymc_intrepid.approximation.valleys import heights_along, in_valley, stays_above


def two_peaks(points):
    """They lie at 0 and 6 on the first axis, with a valley of 3.8 nats between them."""
    return np.logaddexp(*(-np.square(points - [x, 0]).sum(axis=1) / 2 for x in (0, 6)))


@pytest.mark.parametrize(("depth", "parted"), [(3.0, True), (4.0, False)])
def test_a_valley_needs_a_rim_on_both_sides(depth, parted):
    across, downhill = steps = np.array([[6.0, 0.0], [0.0, 6.0]])
    heights = heights_along(two_peaks, np.zeros((2, 2)), steps, np.linspace(0, 1, 5))
    assert np.argwhere(in_valley(heights, depth)).tolist() == [[2, 0]] * parted
    assert stays_above(two_peaks, np.zeros(2), across, -depth) != parted
    assert not stays_above(two_peaks, np.zeros(2), downhill, -depth)


def test_a_widening_path_keeps_inside_a_funnel():
    def funnel(points):
        return -np.square(points[:, 1] * np.exp(-points[:, 0])) / 2

    start, step = np.array([0.0, 1.0]), np.array([8.0, np.expm1(8.0)])
    assert not stays_above(funnel, start, step, -1.0)
    assert stays_above(funnel, start, step, -1.0, widening=np.array([0.0, 8.0]))
