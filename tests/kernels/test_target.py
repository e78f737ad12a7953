import ctypes
import signal

import numba
import numpy as np
import pytest

from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.climb import fill_gradients
from pymc_intrepid.kernels.explore import default_exploration
from pymc_intrepid.kernels.loop import MOVES
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.target import CALL_LIMIT, CALLS, INFINITIES, NANS, log_densities
from pymc_intrepid.sampler.plan import walk
from tests.invariance import flat, make_target
from tests.kernels.walking import poor_plan

# The C library's `raise` signals this process and runs no Python, just as a key press runs none.
send_signal = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(("raise", ctypes.CDLL(None)))
INTERRUPT = int(signal.SIGINT)
NOTHING, NAN, INFINITY, ERROR, CTRL_C = range(5)
TROUBLE_AT = 101


@numba.njit
def coded(position, data, out):
    """Coordinate 0 picks the value."""
    return (-1.5, -np.inf, np.nan, np.inf)[int(position[0])]


@numba.njit
def troubled(position, data, out):
    """A normal density that counts its calls in `data[2]`, and in one of them makes the trouble `data[1]`."""
    data[2] += 1
    trouble = data[1] if data[2] == TROUBLE_AT else NOTHING
    if trouble == ERROR:
        raise ZeroDivisionError("The model's own words.")
    if trouble == CTRL_C:
        send_signal(INTERRUPT)
    logp = -0.5 * (position[0] ** 2 + position[1] ** 2 + position[2] ** 2)
    return np.nan if trouble == NAN else np.inf if trouble == INFINITY else logp


def rows(*codes):
    return np.column_stack([codes, np.arange(len(codes))]).astype(float)


def troubled_target(trouble):
    return make_target(3, flat, troubled, troubled, data=[trouble, 0])


def follow(target, move):
    centre, unit = np.zeros(3), np.ones(3)
    problem = Problem(target, default_exploration(centre, unit), np.zeros((0, 3)), centre, unit)
    return walk(problem, poor_plan(3, move), unit, -1.5, new_stream(1), 1000)


def test_a_nan_likelihood_is_zero_density_and_is_counted():
    target = make_target(2, likelihood=coded)
    assert log_densities(target, rows(0, 1, 2, 2)).tolist() == [-1.5, -np.inf, -np.inf, -np.inf]
    assert (target.counts[CALLS], target.counts[NANS]) == (4, 2)


def test_the_likelihood_is_skipped_where_the_prior_is_zero_or_nan():
    target = make_target(2, coded, coded)
    assert log_densities(target, rows(0, 1, 2)).tolist() == [-3.0, -np.inf, -np.inf]
    assert log_densities(target, rows(0), prior_only=True).tolist() == [-1.5]
    assert target.counts[CALLS] == 1


def test_the_model_never_sees_a_position_that_is_not_finite_or_beyond_its_period():
    target = make_target(3, troubled, troubled, data=[NOTHING, 0], periods=np.array([0.0, 0.0, 2.0]))
    outside = np.array([[np.nan, 0, 0], [0, np.inf, 0], [-np.inf, 0, 0], [0, 0, 1.01], [0, 0, -1.01]])
    assert (log_densities(target, outside) == -np.inf).all()
    assert target.data[2] == 0
    assert np.isfinite(log_densities(target, np.array([[9.0, 9.0, 1.0], [0, 0, -1.0]]))).all()


@pytest.mark.parametrize("part", ["prior", "likelihood"])
def test_an_infinite_density_is_rejected_and_leaves_its_point(part):
    target = make_target(2, **{part: coded})
    assert log_densities(target, rows(0, 3, 0)).tolist() == [-1.5, -np.inf, -1.5]
    assert target.infinite_at.tolist() == [3, 1] and target.counts[INFINITIES] == 1


def test_past_the_call_limit_nothing_is_called():
    target, positions, logps = troubled_target(NOTHING), np.zeros((5, 3)), np.zeros(5)
    target.counts[CALL_LIMIT] = 3
    assert log_densities(target, positions).tolist() == [0, 0, 0, -np.inf, -np.inf]
    fill_gradients(target, positions, np.zeros((5, 3)), logps)
    assert (logps == -np.inf).all()
    assert target.data[2] == target.counts[CALLS] == 3


@pytest.mark.parametrize("shape", [(3,), (2, 4), (1, 1, 3)])
def test_rows_of_the_wrong_length_are_refused(shape):
    with pytest.raises(ValueError, match="rows of length 3"):
        log_densities(make_target(3), np.zeros(shape))


@pytest.mark.parametrize(("trouble", "slot"), [(NAN, NANS), (INFINITY, INFINITIES)])
@pytest.mark.parametrize("move", MOVES)
def test_every_move_counts_its_calls_and_passes_over_an_overflow(move, trouble, slot):
    target = troubled_target(trouble)
    assert np.isfinite(follow(target, move).logps).all()
    assert target.counts[CALLS] == target.data[2] > TROUBLE_AT
    assert target.counts[slot] == 1


@pytest.mark.parametrize("move", MOVES)
def test_an_error_leaves_every_move_at_once_and_as_itself(move):
    target = troubled_target(ERROR)
    with pytest.raises(ZeroDivisionError):
        follow(target, move)
    assert target.counts[CALLS] == TROUBLE_AT


@pytest.mark.parametrize("move", MOVES)
def test_ctrl_c_stops_every_move_within_eight_calls(move):
    target = troubled_target(CTRL_C)
    # A process that was started in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            follow(target, move)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert TROUBLE_AT <= target.data[2] < TROUBLE_AT + 8
