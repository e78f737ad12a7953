"""The model with each run of a black box replaced by its tangent plane. It costs no call.

Its peak is a Gauss-Newton step, whatever likelihood the model puts about the outputs.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.emulation.training import Key, by_key, flat
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.black_box import BoxNames
from pymc_intrepid.model.setup import BoundEvaluator


class Plane(NamedTuple):
    """One run's outputs are `outputs + (x - inputs)[varying] @ slopes` at other inputs x."""

    inputs: Vector
    outputs: Vector
    shapes: list[tuple[int, ...]]
    varying: Integers
    slopes: Matrix


Tangent = dict[Key, Plane]


def distance(runs: Sequence[Any], others: Sequence[Any]) -> float:
    """The sum of the absolute differences between two calls' outputs."""
    rivals = by_key(others)
    return sum(np.nansum(np.abs(outputs - rivals[key][1])) for key, (_, outputs, _) in by_key(runs).items())


def tangent(runs: Sequence[Any], neighbours: Sequence[Sequence[Any]]) -> Tangent:
    """The planes through one call's runs and those of calls close by. With no such calls they are level."""
    others, planes = list(map(by_key, neighbours)), {}
    for key, (inputs, outputs, shapes) in by_key(runs).items():
        moves = np.reshape([other[key][0] - inputs for other in others], (len(others), inputs.size))
        changes = np.reshape([other[key][1] - outputs for other in others], (len(others), outputs.size))
        moves, changes = (np.where(np.isfinite(x), x, 0.0) for x in (moves, changes))
        varying = np.flatnonzero(moves.any(axis=0))
        scales = np.abs(moves[:, varying]).max(axis=0, initial=0)
        slopes = np.linalg.pinv(moves[:, varying] / scales, 1e-6) @ changes / scales[:, None]
        planes[key] = Plane(inputs, outputs, shapes, varying, slopes)
    return planes


class Linearisation:
    """The real compiled density, whose black boxes are answered by planes."""

    def __init__(self, density: Density) -> None:
        self._evaluator, names = BoundEvaluator.of(density.bind()), BoxNames([density.terms[1]])
        for box in self._evaluator.binding.boxes:
            box.intercept(partial(self._run, names(box.op), box.dtypes))
        self._planes: Tangent = {}
        self._turns = Counter[str]()
        self._runs_of = Counter[str]()
        self._inputs: list[Vector] = []

    def _run(self, name: str, dtypes: Sequence[Any], box: Any, *given: Any) -> tuple[Any, ...]:
        plane, inputs = self._planes[name, self._turns[name] % self._runs_of[name]], flat(given)
        self._turns[name] += 1
        self._inputs.append(inputs)
        outputs, results = plane.outputs + (inputs - plane.inputs)[plane.varying] @ plane.slopes, []
        for shape, dtype in zip(plane.shapes, dtypes, strict=True):
            results.append(np.array(outputs[: (size := math.prod(shape))], dtype).reshape(shape))
            outputs = outputs[size:]
        return tuple(results)

    def __call__(self, planes: Tangent, points: Matrix) -> Vector:
        """The log density of each row."""
        self._planes, self._turns, self._inputs = planes, Counter(), []
        self._runs_of = Counter(name for name, _ in planes)
        with np.errstate(all="ignore"):
            return self._evaluator(wrapped(points, self._evaluator.target.periods))

    def inputs_at(self, planes: Tangent, position: Vector) -> bytes:
        """All that the boxes would be given, which is nothing where the prior is zero."""
        self(planes, position[None])
        return b"".join(inputs.tobytes() for inputs in self._inputs)
