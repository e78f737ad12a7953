"""One simulator's outputs as a Gaussian process of its inputs, fitted by scikit-learn."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pymc_intrepid.approximation.fitting import principal_axes
from pymc_intrepid.base.arrays import Integers, Matrix, Vector

# In more directions than this, a few hundred runs say nothing about a function.
MOST_FEATURES = 20
# The hyperparameters are chosen on so many runs and outputs, and again whenever the runs have grown by this factor.
_TUNED_RUNS, _TUNED_OUTPUTS, _GROWTH = 220, 6, 1.4
_NO_WARP = 1e3  # In spreads. So wide a warp is a straight line.
_LENGTHS, _VARIANCES, _NOISES = (0.03, 300.0), (1e-2, 1e4), (1e-9, 0.3)
_JITTER = 1e-9


class NotEmulableError(Exception):
    """The text says why, to follow "because"."""


@dataclass(frozen=True, eq=False)
class Emulator:
    """All that is needed to predict. With x for the inputs that vary, and k for a kernel of unit variance:

    z = (asinh(x / input_scales) - input_centre) @ projection
    f = level + z @ slopes + k(|z * rates - points|) @ coefficients
    outputs = output_offsets + output_scales * sinh(f)
    """

    name: str
    varying: Integers  # Among the elements of all the inputs, in a row.
    output_shapes: list[list[int]]
    input_scales: Vector
    input_centre: Vector
    projection: Matrix
    rates: Vector
    points: Matrix
    coefficients: Matrix
    level: Vector
    slopes: Matrix
    output_offsets: Vector
    output_scales: Vector
    smooth: Vector  # 1 for the Gaussian kernel, and 0 for Matérn's of order 5/2.

    def features(self, inputs: Matrix) -> Matrix:
        return (np.arcsinh(inputs[:, self.varying] / self.input_scales) - self.input_centre) @ self.projection

    def warped(self, outputs: Matrix) -> Matrix:
        return np.arcsinh((outputs - self.output_offsets) / self.output_scales)


def _log_like(values: Matrix) -> Vector:
    """Scales at which asinh is a logarithm of the columns that are positive and skewed, and leaves the others be."""
    lowest, highest = values.min(axis=0), values.max(axis=0)
    return np.where(
        (lowest > 0) & (highest > 2 * lowest), lowest / 10, _NO_WARP * np.abs(values).max(axis=0) + 1e-300
    )


def _warps(outputs: Matrix) -> list[tuple[Vector, Vector]]:
    """Offsets and scales: none, logarithms, one that reins in both tails, and for a log likelihood one from its top."""
    lower, middle, upper = np.quantile(outputs, [0.25, 0.5, 0.75], axis=0)
    spread = np.where(upper > lower, upper - lower, np.ptp(outputs, axis=0)) + 1e-12 * np.abs(middle) + 1e-100
    warps = [(middle, _NO_WARP * spread)]
    if (outputs > 0).all():
        warps.append((0 * middle, np.maximum(outputs.min(axis=0) / 10, 1e-8 * middle)))
    if (np.ptp(outputs, axis=0) > 10 * spread).any():
        warps.append((middle, spread))
    if outputs.shape[1] == 1:
        top = outputs.max(axis=0)
        warps.append((top, top - middle + 1e-3 * spread))
    return warps


def _kernel(smooth: bool, dimension: int) -> Any:
    from sklearn.gaussian_process import kernels  # Slow to import.

    shape = kernels.Matern(np.full(dimension, 2.0), _LENGTHS, nu=np.inf if smooth else 2.5)
    return kernels.ConstantKernel(1.0, _VARIANCES) * shape + kernels.WhiteKernel(1e-5, _NOISES)


def _process(kernel: Any, features: Matrix, values: Matrix, *, tune: bool) -> tuple[Any, Matrix, Vector]:
    """The fitted process of the standardised residuals from a plane; that plane, and the residuals' spreads."""
    from sklearn.gaussian_process import GaussianProcessRegressor

    design = np.column_stack([np.ones(len(features)), features])
    ridge = np.diag([0.0, *[0.1] * features.shape[1]])
    plane = np.linalg.solve(design.T @ design + ridge, design.T @ values)
    spreads = (values - design @ plane).std(axis=0) + 1e-6 * values.std(axis=0) + 1e-100
    # The rounding of a Cholesky factor grows with the trace, and many runs of a smooth simulator leave no other margin.
    jitter = max(_JITTER, 8 * np.finfo(float).eps * kernel.diag(features).sum())
    process = GaussianProcessRegressor(kernel, alpha=jitter, optimizer="fmin_l_bfgs_b" if tune else None)
    if not tune:
        # Generalised least squares, so that runs which crowd at a peak count as few. Otherwise the plane would
        # repeat that peak's outputs where there are no runs, and invent a mode there.
        weighted = cho_solve(cho_factor(kernel(features) + jitter * np.eye(len(features))), design)
        plane += np.linalg.solve(weighted.T @ design + ridge, weighted.T @ (values - design @ plane))
    with warnings.catch_warnings(action="ignore"):  # Of hyperparameters at their bounds.
        return process.fit(features, (values - design @ plane) / spreads), plane, spreads


class Regression:
    """The first runs settle which inputs vary. The emulator's arrays have room for `capacity` runs."""

    def __init__(self, name: str, inputs: Matrix, output_shapes: list[list[int]], capacity: int) -> None:
        varying = np.flatnonzero(np.ptp(inputs, axis=0) > 0)
        if not varying.size:
            raise NotEmulableError(f"`{name}` was given the same inputs every time")
        scales = _log_like(inputs[:, varying])
        values = np.arcsinh(inputs[:, varying] / scales)
        centre, spread = values.mean(axis=0), values.std(axis=0)
        projection = np.diag(1 / spread)
        if varying.size > MOST_FEATURES:  # As of a random field, which has few terms.
            axes, variances = principal_axes(
                (values - centre) / spread / np.sqrt(len(values)), 2 * MOST_FEATURES
            )
            kept = variances > 1e-6 * variances.max()
            if kept.sum() > min(MOST_FEATURES, len(values) // 2):
                raise NotEmulableError(f"the inputs of `{name}` vary in more than {MOST_FEATURES} directions")
            projection = (axes[kept] / spread).T / np.sqrt(variances[kept])
        count, size = projection.shape[1], sum(int(np.prod(shape)) for shape in output_shapes)
        arrays = map(
            np.zeros, (count, (capacity, count), (capacity, size), size, (count, size), size, size, 1)
        )
        self.emulator = Emulator(name, varying, output_shapes, scales, centre, projection, *arrays)
        self.tuned_on = 0

    def fit(self, inputs: Matrix, outputs: Matrix) -> None:
        """The latest runs count most, and those that do not fit are left out."""
        capacity = len(self.emulator.points)
        features, outputs = self.emulator.features(inputs)[-capacity:], outputs[-capacity:]
        if len(features) >= _GROWTH * self.tuned_on:
            self._tune(features[-_TUNED_RUNS:], outputs[-_TUNED_RUNS:])
            self.tuned_on = len(features)
        self._fitted, plane, self._spreads = _process(
            self._kernel, features, self.emulator.warped(outputs), tune=False
        )
        variance, shape = self._kernel.k1.k1.constant_value, self._kernel.k1.k2
        rates = np.ones(features.shape[1]) / shape.length_scale
        padding = ((0, capacity - len(features)), (0, 0))
        weights = np.reshape(self._fitted.alpha_, (len(features), -1))
        self.emulator = replace(
            self.emulator,
            rates=rates,
            points=np.pad(features * rates, padding),
            coefficients=np.pad(variance * weights * self._spreads, padding),
            level=plane[0],
            slopes=plane[1:],
            smooth=np.array([float(shape.nu == np.inf)]),
        )

    def _tune(self, features: Matrix, outputs: Matrix) -> None:
        """The warp and the kernel under which the runs are likeliest."""
        varying = np.flatnonzero(np.ptp(outputs, axis=0) > 0)
        columns = varying[:: 1 + (varying.size - 1) // _TUNED_OUTPUTS] if varying.size else np.zeros(1, int)

        def tried(warp: tuple[Vector, Vector], smooth: bool) -> tuple[float, Any, Any]:
            standard = ((outputs - warp[0]) / warp[1])[:, columns]
            process, _, spreads = _process(
                _kernel(smooth, features.shape[1]), features, np.arcsinh(standard), tune=True
            )
            stretches = np.log(np.hypot(1, standard) * warp[1][columns] * spreads).sum()
            return process.log_marginal_likelihood_value_ - stretches, warp, process.kernel_

        rough = max((tried(warp, False) for warp in _warps(outputs)), key=lambda trial: trial[0])
        _, (offsets, scales), self._kernel = max(rough, tried(rough[1], True), key=lambda trial: trial[0])
        self.emulator = replace(self.emulator, output_offsets=offsets, output_scales=scales)

    def predict(self, inputs: Matrix) -> tuple[Matrix, Matrix]:
        """The mean and the standard deviation of the warped outputs."""
        emulator = self.emulator
        features = np.clip(np.nan_to_num(emulator.features(inputs)), -1e6, 1e6)
        with warnings.catch_warnings(action="ignore"):  # Of variances that round below zero.
            means, deviations = (
                x.reshape(len(features), -1) for x in self._fitted.predict(features, return_std=True)
            )
        return emulator.level + features @ emulator.slopes + means * self._spreads, deviations * self._spreads
