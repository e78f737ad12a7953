"""What the emulator predicts where it has no runs."""

import numpy as np
import pytest

from pymc_intrepid.emulation.regression import Regression

TIMES = np.linspace(0, 6, 120)


def tones(inputs):
    frequency, damping, amplitude = inputs.T[..., None]
    phase = 2 * np.pi * frequency * TIMES
    return amplitude * np.exp(-damping * phase) * np.cos(phase)


@pytest.mark.parametrize("seed", range(3))
def test_the_outputs_of_runs_that_crowd_at_a_peak_are_not_repeated_far_from_it(seed):
    """The real squared gaps are over 0.9. A plane that counts every run alike leaves 0.01, which is a false mode."""
    rng, peak, upper = np.random.default_rng(seed), np.array([6, 0.01, 1]), [10, 0.2, 2]
    scattered, crowded = (
        rng.uniform([1, 0.001, 0], upper, (100, 3)),
        rng.normal(peak, [0.01, 0.002, 0.1], (100, 3)),
    )
    inputs = np.vstack([scattered, crowded])
    regression = Regression("box", inputs, [[TIMES.size]], len(inputs))
    regression.fit(inputs, tones(inputs))

    def squared_gaps(places):
        emulator, best = regression.emulator, tones(peak)
        outputs = emulator.output_offsets + emulator.output_scales * np.sinh(regression.predict(places)[0])
        return np.square(outputs - best).sum(axis=1) / (best @ best)

    places = np.exp(rng.uniform(np.log([1, 0.001, 0.2]), np.log(upper), (3000, 3)))
    assert squared_gaps(peak[None])[0] < 1e-3
    assert squared_gaps(places[abs(places[:, 0] - peak[0]) > 1]).min() > 0.1
