"""`failure_probability`: its arguments, its resources and its warnings."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymc.model import modelcontext

from pymc_intrepid.base.numeric_settings import is_whole, number, optional_count
from pymc_intrepid.emulation.regression import MOST_FEATURES, NotEmulableError
from pymc_intrepid.emulation.surrogate import require_emulable
from pymc_intrepid.execution.batching import takes_batches
from pymc_intrepid.execution.calls import is_costly
from pymc_intrepid.execution.progress import Bar
from pymc_intrepid.execution.workers import Workers, require_one_way
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.prior import prior_sample
from pymc_intrepid.model.repeatability import require_repeatable
from pymc_intrepid.model.setup import BoundEvaluator
from pymc_intrepid.model.trace import described_position
from pymc_intrepid.reliability.emulated import EmulatedSchedule
from pymc_intrepid.reliability.estimate import CONFIDENCE, Estimate
from pymc_intrepid.reliability.funnels import require_no_neck
from pymc_intrepid.reliability.inputs import Inputs, require_proper_continuous_inputs
from pymc_intrepid.reliability.margin import UNDEFINED, MarginSource, margin_density
from pymc_intrepid.reliability.mechanisms import Mechanisms, find_mechanisms
from pymc_intrepid.reliability.result import FailureProbability
from pymc_intrepid.reliability.resuming import MarginLog
from pymc_intrepid.reliability.schedule import UndefinedMarginError
from pymc_intrepid.reliability.stages import estimate_in_stages
from pymc_intrepid.reliability.system import System
from pymc_intrepid.storage.checkpoint import Checkpoint, Folder
from pymc_intrepid.storage.identity import model_identity

_USUAL_CALLS, _USUAL_BLACK_BOX_CALLS = 1_000_000, 100_000
_USUAL_WORK, _WORK_FOR_EACH_COORDINATE = 30e6, 0.1  # Microseconds, by the model's estimate.
_FEWEST_CALLS, _FEWEST_EMULATED = 1_000, 100
# From this budget on, the usual analysis has enough calls, and depends less on the margin being smooth.
_ENOUGH_CALLS = 5_000
# Each step of a chain then takes a call of the likelihood for each coordinate.
_FEWEST_FOR_EACH_COSTLY_COORDINATE = 2_000
_LARGEST_DIMENSION = 2_000
_CALLS_FOR_MODES = 800
_BATCH, _VECTORIZED_BATCH = 4, 16  # The fewest calls between two fits of an emulator.
_NAN_REMEDY = (
    "Say what NaN means, for example with `pt.switch(pt.isnan(margin), -1, margin)` if it is failure."
)

_WARNINGS = {
    "weights": (
        "A few draws carry much of the estimate, so the probability may be too low and its stated error too "
        "small. Repeat with a smaller `target_relative_error` and more calls."
    ),
    "unreached": (
        "The search saw failures of a kind that the final sample did not reach, so the probability may be too low. "
        "Write any hierarchy in non-centred form, analyse a mixture's components apart, or set a smaller "
        "`target_relative_error`."
    ),
    "levels": (
        "The levels gave a far larger probability than the final sample, which may have missed a region. "
        "Repeat with another seed and more calls, and trust the larger answer until they agree."
    ),
    "search": (
        "The search for other ways to fail was cut short for lack of calls, so the probability may be too low. "
        "Raise `max_calls`."
    ),
    "light modes": (
        "The inputs have light modes that weigh enough to matter, and the calls ran out before each had been "
        "searched for failures, so the probability may be too low. Raise `max_calls`."
    ),
    "surprise": (
        "Failures turned up where the emulator did not expect them, and a few carry much of the estimate. So its "
        "stated error is itself unsure. Raise `max_calls`."
    ),
    "families": (
        "All the failures descend from a few first draws, so the stated error is itself unsure. Raise `max_calls`."
    ),
}


def failure_probability(
    margin: Any,
    *,
    model: Any = None,
    target_relative_error: float = 0.1,
    max_calls: int | None = None,
    checkpoint: Folder | None = None,
    executor: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    cores: int | None = None,
    emulate: bool = True,
    mp_ctx: Any = None,
) -> FailureProbability:
    """The probability that a margin is at most 0, however rare that is, and the ways in which it happens.

    >>> failure = failure_probability(capacity - demand)
    >>> failure.probability, failure.relative_error, failure.modes.summary

    Parameters
    ----------
    margin
        A scalar PyTensor expression of the model's variables, which may run a black-box Op.
    model
        The inputs, with proper, continuous priors; by default the model in context. If it has observations
        or potentials, the probability is under its posterior.
    target_relative_error
        The coefficient of variation to aim for. The final sample's size is fixed from it beforehand, so the
        error reached can be somewhat larger, and is often smaller.
    max_calls
        A hard cap on all calls of the margin, and of the model's density if that runs a black box too. By
        default it is 100,000 with a black box and up to 1,000,000 without. A costly margin usually needs 5,000 to
        25,000, and with an emulator as few as 100. On a cheap one the rest go to plain draws, which meet small pockets.
    checkpoint
        A folder in which to log costly calls. The same call resumes from it, with the same result. If an upgrade
        has changed its course, an emulator learns from the logged calls where it can.
    executor
        A Dask `Client` or a `concurrent.futures.Executor` on which to call a costly margin.
        The result is the same.
    random_seed
        A seed or a NumPy generator.
    progressbar
        Whether to show the stage, the calls, the time left and the estimate so far.
    cores
        The number of processes in which to call a costly margin, if there is no `executor`. By default there is one.
    emulate
        Whether to fit an emulator if `max_calls` is below 5,000 and the margin is a black box, or below 1,000 in any
        case. It only chooses where to call the margin, so the probability rests on real calls alone.
    mp_ctx
        How to start the processes of `cores`: a `multiprocessing` context or its name, as for `pm.sample`.
    """
    model = modelcontext(model)
    target = number("target_relative_error", target_relative_error)
    if not 0 < target < 1:
        raise ValueError(
            f"`target_relative_error` must lie between 0 and 1, such as 0.1 for 10%, not {target_relative_error}."
        )
    if target < np.finfo(float).eps:
        raise ValueError(
            f"`target_relative_error={target:g}` is finer than a float can hold, and the calls grow as its "
            "inverse square. Pass a value such as 0.01; `max_calls` caps what it may cost."
        )
    require_proper_continuous_inputs(model)
    source, density = MarginSource(margin_density(model, margin)), Density(model)
    require_one_way(cores := optional_count("cores", cores), executor, mp_ctx)
    obstacle = _obstacle_to_emulating(source.density, density) if emulate else "`emulate` is off"
    limit = _call_limit(max_calls, density, source.density, obstacle)
    few = not obstacle and limit < (_ENOUGH_CALLS if source.density.black_box else _FEWEST_CALLS)
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    identity = {} if checkpoint is None else model_identity(model, [margin])
    if identity:
        identity["model"]["number of coordinates"] = str(density.layout.size)

    with (
        Workers(source, executor, cores or 1, mp_ctx) as workers,
        Checkpoint(checkpoint, "failure_probability", identity) as store,
        Bar(bool(progressbar)) as bar,
    ):
        log = MarginLog(source, store, workers, seed, chosen=random_seed is not None, emulate=few)
        few = few and (log.run.emulating or limit < _FEWEST_CALLS)
        # If an upgrade has changed the course of a larger run, only an emulator can make use of its calls.
        learning = few or (not obstacle and bool(log.inherited) and not log.run.emulating)

        def report(system: System) -> None:
            bar.show(system.stage, system.calls, system.expected_calls or max_calls, system.estimate)

        def analyse() -> FailureProbability:
            emulating = few or (learning and log.first_call > 0)
            return _Analysis(density, source.density, log, target, emulating).run(limit, report)

        try:
            bar.show("Inputs", 0, max_calls, "")
            if few or log.inherited:
                log.rehearse(analyse, learning=learning)
            result = analyse()
            bar.show("Done", result.calls, result.calls, f"{result.probability:.3g}")
        finally:
            log.save()
    for message in filter(None, [log.note_on_format1(), *result.warnings]):
        warnings.warn(message, UserWarning, stacklevel=2)
    return result


def _is_cheap(density: Density, margin: Density) -> bool:
    return not (is_costly(margin) or density.black_box)


def _usual_calls(density: Density, margin: Density) -> int:
    if not _is_cheap(density, margin):
        return _USUAL_BLACK_BOX_CALLS if margin.black_box or density.black_box else _USUAL_CALLS
    # All of a cheap margin's calls are spent, so their number follows the work of one.
    work = margin.call_cost + _WORK_FOR_EACH_COORDINATE * density.layout.size
    return int(np.clip(_USUAL_WORK / work, _USUAL_BLACK_BOX_CALLS, _USUAL_CALLS))


def _call_limit(max_calls: Any, density: Density, margin: Density, obstacle: str) -> int:
    dimension = density.layout.size
    if dimension > _LARGEST_DIMENSION:
        raise ValueError(
            f"`failure_probability` takes at most {_LARGEST_DIMENSION:,} coordinates, and the model has "
            f"{dimension:,}. Leave out inputs that do not bear on the margin, or truncate a random field's series."
        )
    fewest = _FEWEST_FOR_EACH_COSTLY_COORDINATE * (dimension + 1) if density.black_box else _FEWEST_CALLS
    if max_calls is None:
        return max(3 * fewest, _usual_calls(density, margin))
    if not is_whole(max_calls):
        raise TypeError(f"`max_calls` must be a whole number or None, not {max_calls!r}.")
    fewest = fewest if obstacle else max(_FEWEST_EMULATED, 20 * dimension)
    if max_calls < fewest:
        reason = f", since {obstacle}" if obstacle else ""
        raise ValueError(
            f"`max_calls={max_calls}` is too few for an estimate. Allow at least {fewest:,}{reason}."
        )
    return int(max_calls)


def _obstacle_to_emulating(margin: Density, inputs: Density) -> str:
    if inputs.black_box:
        return "the model's density runs a black box whose calls count too"
    if inputs.layout.size > MOST_FEATURES:
        return f"an emulator cannot learn a margin of more than {MOST_FEATURES} inputs"
    try:
        require_emulable(margin)
    except NotEmulableError as reason:
        return f"an emulator cannot be used where {reason}"
    return ""


@dataclass(frozen=True, eq=False)
class _Analysis:
    """The analysis is all the work from the compiled inputs and margin to the result. It can be run again."""

    density: Density
    margin: Density
    log: MarginLog
    target: float
    emulating: bool

    def run(self, limit: int, report: Callable[[System], None]) -> FailureProbability:
        log, density, evaluator = self.log, self.density, self.log.margin(emulating=self.emulating)

        def counted(own: Any) -> Any:
            return log.likelihood(replace(own, target=own.target._replace(counts=evaluator.target.counts)))

        with evaluator.limited_to(limit):
            if (self.margin.black_box or density.black_box) and not (log.inherited or log.first_call):
                own, points = counted(BoundEvaluator.of(density.bind())), prior_sample(density).draws
                require_repeatable(evaluator, evaluator.binding, points, gap=0.0)  # A margin is not in nats.
                require_repeatable(own, own.binding, points)
            budget = min(int(0.4 * limit), 20_000 * density.layout.size)
            system = System(Inputs(density, log.run.seed, budget, counted, log.keeper()), evaluator, report)
            rng = np.random.default_rng([log.run.seed, 1])
            try:
                estimate, described = self._estimate(system, rng)
            except UndefinedMarginError as error:
                place = described_position(density, error.position, {})
                raise ValueError(
                    f"The margin is NaN at {error.count} of the first {error.size} draws of the inputs, such as "
                    f"{place}. {_NAN_REMEDY} Or narrow the priors to where it is defined."
                ) from None
            mechanisms = self._mechanisms(described, estimate, rng)
            messages = _warnings(estimate, mechanisms, system, self.target)
        if mechanisms is not None:
            log.run = replace(log.run, modes=mechanisms.most_likely)
        return FailureProbability(estimate, mechanisms, system, messages)

    def _estimate(self, system: System, rng: np.random.Generator) -> tuple[Estimate, System]:
        """The estimate, and the system on which to tell the failure modes apart."""
        if self.emulating:
            batch = _VECTORIZED_BATCH if takes_batches(system.margin.binding) else _BATCH
            try:
                schedule = EmulatedSchedule(
                    system, self.margin, self.target, batch, self.log.earlier_calls(), rng
                )
                return schedule.run(lambda: system.left >= _FEWEST_CALLS), schedule.emulated
            except NotEmulableError as reason:
                if system.left < _FEWEST_CALLS:
                    raise ValueError(
                        f"An emulator cannot be used, because {reason}. Without one, `max_calls` must be at least "
                        f"{_FEWEST_CALLS + system.calls:,}."
                    ) from None
                logging.getLogger("pymc").info(f"The analysis goes on without an emulator, because {reason}.")
        reserve = min(_CALLS_FOR_MODES * system.point_price, system.left // 15)
        cheap = _is_cheap(self.density, self.margin)
        return estimate_in_stages(system, self.target, reserve, rng, cheap=cheap, log=self.log), system

    def _mechanisms(self, system: System, estimate: Estimate, rng: np.random.Generator) -> Mechanisms | None:
        if (failures := estimate.failures) is None or estimate.design is None:
            return None
        require_no_neck(system.inputs, estimate.populations[0].positions, failures.points, failures.masses)
        system.stage = "Failure modes"
        calls = _CALLS_FOR_MODES + 40 * int(estimate.design.relevant.sum())
        if not self.emulating and _is_cheap(self.density, self.margin):
            calls = max(calls, min(system.left // 3, 10 * _CALLS_FOR_MODES))
        return find_mechanisms(system, failures, estimate.design, calls * system.point_price, rng)


def _warnings(estimate: Estimate, mechanisms: Mechanisms | None, system: System, target: float) -> list[str]:
    messages = [f"While sampling the inputs: {message}" for message in system.inputs.warnings]
    if estimate.failures is None or estimate.design is None or mechanisms is None:
        return [
            *messages,
            f"No failure was among the final draws, so `.probability` is an upper bound, with {CONFIDENCE:.0%} "
            f"confidence. The smallest margin among them was {estimate.populations[-1].margins.min():.4g}. Check "
            "that failure is a margin of at most 0; if it can happen, more calls may find it.",
        ]
    undefined = float(estimate.failures.masses[estimate.failures.margins == UNDEFINED].sum())
    if undefined > 1e-3:
        messages.append(
            f"The margin is NaN in {undefined:.1%} of what was counted as failure. If NaN is safe, the "
            f"probability is {estimate.probability * max(1 - undefined, 0):.3g}. {_NAN_REMEDY}"
        )
    messages += [_WARNINGS[warning] for warning in estimate.warnings]
    if estimate.relative_error > 1.5 * target:
        spent = system.left < 0.1 * (system.calls + system.left)
        remedy = "Raise `max_calls`" if spent else "Set a smaller target for a larger sample"
        messages.append(
            f"The relative error is {estimate.relative_error:.2g} after {system.calls:,} calls, above the target "
            f"of {target:g}. {remedy}."
        )
    if not mechanisms.checked:
        messages.append(
            "The calls for telling failure modes apart ran out, so some that are listed may be parts of one. "
            "The probability is not affected."
        )
    return messages
