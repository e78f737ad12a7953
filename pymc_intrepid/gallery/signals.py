"""Frequencies estimated from noisy samples. Amplitudes enter linearly, so the answers integrate them out."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from pymc_intrepid.gallery.answers import (
    Answer,
    Draws,
    both_sides,
    one_of,
    panel_rule,
    plane_rule,
    sum_over_nodes,
)
from pymc_intrepid.gallery.problem import Problem

CHIRP_ODDS = 3.0
Series = tuple[np.ndarray, np.ndarray]  # The times, and the signal at each.


def aliasing() -> Problem:
    """A tone sampled at nearly whole times, so that four frequencies fit. Regions: f in bands of .5."""
    return _tone("aliasing", _aliased_data, prior_sd=1.0, noise=0.5, panels=1000)


def sharp_tone() -> Problem:
    """One sharp peak among hundreds of negligible ones. Regions: f within .01 of 2.5, f elsewhere."""
    times, signal = _sharp_data()
    with pm.Model() as model:
        amplitude = pm.Normal("amplitude", 0, 2)
        f = pm.Gamma("f", 9, 2)
        noise = pm.HalfCauchy("noise", 1)
        pm.Normal("y", amplitude * pm.math.sin(2 * np.pi * times * f), noise, observed=signal)
    return Problem("sharp_tone", model, _near_tone, _solve_sharp_tone, mode_count=1)


def long_baseline() -> Problem:
    """A tone seen on 30 of 3,000 nights: four aliases among thousands of peaks. Regions: f in bands of .5."""
    return _tone("long_baseline", _nightly_data, prior_sd=2.0, noise=0.6, panels=24_000)


def _tone(name: str, data: Callable[[], Series], prior_sd: float, noise: float, panels: int) -> Problem:
    times, signal = data()
    with pm.Model() as model:
        _observe_wave(2 * np.pi * times * pm.Uniform("f", 0, 2), signal, prior_sd, noise)
    return Problem(name, model, _bands, partial(_solve_tone, data, prior_sd, noise, panels), mode_count=4)


def chirp() -> Problem:
    """One chirp fitted to a rising and a falling one, tilted 3 to 1. Regions: drift is positive, or not."""
    times, signal = _chirp_data()
    with pm.Model() as model:
        f, drift = pm.Uniform("f", 0.5, 3), pm.Uniform("drift", -0.05, 0.05)
        _observe_wave(_chirp_phase(f, drift, times), signal, prior_sd=2.0, noise=0.8)
        pm.Potential("tilt", pt.switch(drift > 0, np.log(CHIRP_ODDS), 0.0))
    return Problem("chirp", model, _rising, _solve_chirp, mode_count=2)


def _observe_wave(phase: pt.TensorVariable, signal: np.ndarray, prior_sd: float, noise: float) -> None:
    c = pm.Normal("c", 0, prior_sd, shape=2)
    pm.Normal("y", c[0] * pm.math.sin(phase) + c[1] * pm.math.cos(phase), noise, observed=signal)


def _chirp_phase(f: Any, drift: Any, times: np.ndarray) -> Any:
    return 2 * np.pi * (f * times + drift * times**2)


def _aliased_data() -> Series:
    rng = np.random.default_rng(3)
    times = np.sort(rng.choice(60, 40, replace=False)) + rng.normal(0, 0.02, 40)
    return times, np.sin(2 * np.pi * 0.23 * times + 0.7) + rng.normal(0, 0.5, 40)


def _sharp_data() -> Series:
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 10, 400)
    return times, 3 * np.sin(2 * np.pi * 2.5 * times) + rng.normal(0, 1, 400)


def _nightly_data() -> Series:
    rng = np.random.default_rng(0)
    times = np.sort(rng.choice(3000, 30, replace=False)) + rng.normal(0, 0.03, 30)
    return times, 1.5 * np.sin(2 * np.pi * 0.3712 * times + 1) + rng.normal(0, 0.6, 30)


def _chirp_data() -> Series:
    """The data are even in time, noise included, so the likelihood cannot tell the drift's sign."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 25, 75))
    signal = rng.normal(0, 0.3, 75) + sum(np.cos(_chirp_phase(1.3, x, times)) for x in (0.021, -0.021))
    return np.r_[-times[::-1], times], np.r_[signal[::-1], signal]


def _rising(draws: Draws) -> np.ndarray:
    return both_sides(draws["drift"] > 0)


def _bands(draws: Draws) -> np.ndarray:
    return one_of(np.digitize(draws["f"], [0.5, 1.0, 1.5]), 4)


def _near_tone(draws: Draws) -> np.ndarray:
    return both_sides(np.abs(draws["f"] - 2.5) < 0.01)


def regress(
    design: np.ndarray, signal: np.ndarray, prior_sd: float, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integrate out N(0, prior_sd) coefficients, for each design (time, coefficient) and each noise level.

    Returns the log marginal likelihood and the coefficients' means and variances, by (design, noise).
    """
    count = design.shape[-1]
    gram, projection = (design.mT @ design)[:, None], (signal @ design)[:, None]
    covariance = np.linalg.inv(gram / noise[:, None, None] ** 2 + np.eye(count) / prior_sd**2)
    pull = projection / noise[:, None] ** 2
    mean = (covariance @ pull[..., None])[..., 0]
    without_signal = stats.norm.logpdf(signal[:, None], 0, noise).sum(axis=0)
    gain = ((pull * mean).sum(axis=-1) + np.linalg.slogdet(covariance / prior_sd**2)[1]) / 2
    return without_signal + gain, mean, np.diagonal(covariance, axis1=-2, axis2=-1)


def fit_waves(phases: np.ndarray, signal: np.ndarray, prior_sd: float, noise: float) -> list[np.ndarray]:
    """`regress` on the sine and cosine of each row of phases, at one noise level."""
    parts = []
    for block in np.array_split(phases, len(phases) // 4096 + 1):  # Blocks keep the memory small.
        design = np.stack([np.sin(block), np.cos(block)], axis=-1)
        parts.append(regress(design, signal, prior_sd, np.array([noise])))
    return [np.concatenate(blocks)[:, 0] for blocks in zip(*parts, strict=True)]


@cache
def _solve_tone(data: Callable[[], Series], prior_sd: float, noise: float, panels: int) -> Answer:
    times, signal = data()
    f, log_weights = panel_rule(np.linspace(0, 2, panels + 1))
    log_likelihood, mean, variance = fit_waves(np.outer(2 * np.pi * f, times), signal, prior_sd, noise)
    log_masses = log_weights - np.log(2) + log_likelihood
    return sum_over_nodes(log_masses, {"f": f, "c": mean}, _bands, {"c": variance})


@cache
def _solve_chirp() -> Answer:
    times, signal = _chirp_data()
    # Under a millionth of the mass lies outside these nodes and their mirror images.
    rising, log_weights = plane_rule(np.linspace(1.29, 1.31, 7), np.linspace(0.02, 0.022, 9))
    f, drift = np.r_[rising, rising * [1, -1]].T
    phases = _chirp_phase(f[:, None], drift[:, None], times)
    log_likelihood, mean, variance = fit_waves(phases, signal, prior_sd=2.0, noise=0.8)
    log_prior_mass = np.r_[log_weights + np.log(CHIRP_ODDS), log_weights] - np.log(2.5 * 0.1)
    nodes = {"f": f, "drift": drift, "c": mean}
    return sum_over_nodes(log_prior_mass + log_likelihood, nodes, _rising, {"c": variance})


@cache
def _solve_sharp_tone() -> Answer:
    times, signal = _sharp_data()
    f, f_log_weights = panel_rule(np.r_[np.linspace(0, 20, 201), np.linspace(2.49, 2.51, 21)])
    noise, noise_log_weights = panel_rule(np.r_[np.linspace(0.7, 1.3, 9), 2, 2.5, 3])
    design = np.sin(2 * np.pi * np.outer(f, times))[..., None]
    log_likelihood, mean, variance = regress(design, signal, 2.0, noise)
    log_prior_mass = np.add.outer(
        f_log_weights + stats.gamma.logpdf(f, 9, scale=1 / 2),
        noise_log_weights + stats.halfcauchy.logpdf(noise),
    )
    nodes = {"amplitude": mean.ravel(), "f": np.repeat(f, noise.size), "noise": np.tile(noise, f.size)}
    log_masses = (log_prior_mass + log_likelihood).ravel()
    return sum_over_nodes(log_masses, nodes, _near_tone, {"amplitude": variance.ravel()})
