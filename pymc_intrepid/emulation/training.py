"""The real runs so far, and the surrogate that is fitted to them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.emulation.regression import Emulator, NotEmulableError, Regression
from pymc_intrepid.emulation.surrogate import WHOLE, Surrogate
from pymc_intrepid.model.density import Density

# A fit takes cubic time in the runs, and a prediction linear time in the runs times the outputs.
MOST_RUNS, _MOST_NUMBERS = 800, 4_000_000
_FEWEST_RUNS = 6

# A box's name, and how many times it has run before within the same call.
Key = tuple[str, int]


def flat(arrays: Sequence[Any]) -> Vector:
    return np.concatenate([np.ravel(array) for array in arrays]).astype(np.float64)


def by_key(runs: Sequence[Any]) -> dict[Key, tuple[Vector, Vector, list[tuple[int, ...]]]]:
    """The inputs, outputs and output shapes of each of one call's runs."""
    seen, found = Counter[str](), {}
    for name, inputs, outputs in runs:
        found[name, seen[name]] = flat(inputs), flat(outputs), list(map(np.shape, outputs))
        seen[name] += 1
    return found


class Training:
    """`calls` is how many will be added at most."""

    def __init__(self, real: Density, calls: int) -> None:
        self._real, self._calls = real, calls
        self.positions, self.values = np.empty((0, real.layout.size)), np.empty(0)
        self.runs: list[Sequence[Any]] = []  # Of each of those calls.
        self._pairs: dict[str, list[tuple[Vector, Vector]]] = {}
        self._shapes: dict[str, Any] = {}
        self.best_outputs: dict[str, Matrix] = {}  # Of the call with the highest value, by run.
        self.regressions: dict[str, Regression] = {}
        self._surrogate: Surrogate | None = None

    def add(self, positions: Matrix, values: Vector, simulations: Sequence[Sequence[Any]]) -> None:
        """Each call comes with the names, inputs and outputs of its runs. Those that failed teach nothing."""
        for position, value, runs in zip(positions, values, simulations, strict=True):
            found: dict[str, list[Vector]] = {}
            for name, inputs, outputs in runs if self._real.black_box else [(WHOLE, [position], [value])]:
                pair = (flat(inputs), flat(outputs))
                shapes = [list(np.shape(x)) for x in (*inputs, *outputs)]
                if not all(np.isfinite(x).all() and np.abs(x).max(initial=0) < 1e100 for x in pair):
                    continue
                if self._shapes.setdefault(name, (shapes, shapes[len(inputs) :]))[0] != shapes:
                    raise NotEmulableError(f"the shapes of the inputs or outputs of `{name}` vary")
                self._pairs.setdefault(name, []).append(pair)
                found.setdefault(name, []).append(pair[1])
            for name, rows in found.items():
                if value > self.values.max(initial=-np.inf) or name not in self.best_outputs:
                    self.best_outputs[name] = np.array(rows)
            self.runs.append(runs)
            self.positions, self.values = np.vstack([self.positions, position]), np.append(self.values, value)

    @property
    def emulators(self) -> list[Emulator]:
        return [regression.emulator for regression in self.regressions.values()]

    def retune(self) -> None:
        """Have the next fit choose its hyperparameters again, since the latest runs are unlike the rest."""
        for regression in self.regressions.values():
            regression.tuned_on = 0

    def error_and_change(self, runs: Sequence[Any], others: Sequence[Any]) -> Vector:
        """The squared distances of one call's warped outputs from their prediction, and from another call's."""
        squares, rivals = np.zeros(2), by_key(others)
        for key, (inputs, outputs, _) in by_key(runs).items():
            regression = self.regressions[key[0]]
            found, other = regression.emulator.warped(np.array([outputs, rivals[key][1]]))
            squares += [np.nansum(np.square(found - x)) for x in (regression.predict(inputs[None])[0], other)]
        return squares

    def fitted(self) -> Surrogate:
        """The same object each time."""
        for name, runs in self._pairs.items():
            inputs, outputs = map(np.array, zip(*runs, strict=True))
            if self._surrogate is None:
                capacity = min(self._calls * -(-len(runs) // len(self.values)), MOST_RUNS)
                if len(runs) < _FEWEST_RUNS or outputs.shape[1] * capacity > _MOST_NUMBERS:
                    reason = "nearly always failed" if len(runs) < _FEWEST_RUNS else "has too many outputs"
                    raise NotEmulableError(f"`{name}` {reason}")
                # A round size lets other budgets use the same compiled code.
                self.regressions[name] = Regression(
                    name, inputs, self._shapes[name][1], -(-capacity // 64) * 64
                )
            try:
                self.regressions[name].fit(inputs, outputs)
            except (np.linalg.LinAlgError, KeyError) as error:
                raise NotEmulableError(f"no Gaussian process could be fitted to `{name}`") from error
        if not self.regressions:
            raise NotEmulableError("the simulator gave no result in its first runs")
        self._surrogate = self._surrogate or Surrogate(self._real, self.emulators)
        self._surrogate.load(self.emulators)
        return self._surrogate


def spread_out(candidates: Matrix, scores: Vector, known: Matrix, count: int) -> np.ndarray:
    """The numbers of candidates with a high score times distance from the known points and from each other."""
    distances = np.full(len(candidates), 1e6)
    for point in known:
        distances = np.minimum(distances, np.linalg.norm(candidates - point, axis=1))
    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        chosen.append(int(np.argmax((scores + 1e-300) * distances)))
        distances = np.minimum(distances, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return np.array(chosen, np.int64)
