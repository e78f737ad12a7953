"""Interrupts some work at each moment in turn. It takes the kind of pool, and the seconds allowed for one try.

It forks a thousand times, and a fork takes time in proportion to the process's memory. So it is a script of its own,
which leaves out the package's `__init__` and with that PyMC.
"""

import contextlib
import itertools
import multiprocessing
import operator
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec, module_from_spec


def interrupt_at(moment, raised):
    """Sends Ctrl-C at that one of the places where Python acts on a signal: a function's start, or a return from C."""
    moments = itertools.count()

    def watch(frame, event, argument):
        if event in ("call", "c_return") and next(moments) == moment:
            raised.append(moment)
            signal.raise_signal(signal.SIGINT)

    sys.setprofile(watch)


def sweep(pool, patience):
    sys.modules["pymc_intrepid"] = module_from_spec(find_spec("pymc_intrepid"))
    from pymc_intrepid.execution.workers import Workers

    for moment in itertools.count():
        signal.alarm(int(patience))
        with (
            ThreadPoolExecutor(2) if pool == "threads" else contextlib.nullcontext() as executor,
            contextlib.suppress(KeyboardInterrupt),
            Workers(2, executor, cores=2) as workers,
        ):
            interrupt_at(moment, raised := [])
            found = workers.together([partial(workers.map, operator.mul, [(3,), (4,)])] * 2)
            sys.setprofile(None)
        assert not multiprocessing.active_children()
        if not raised:
            break
    assert found == [[6, 8]] * 2 and moment > 50
    print(moment, "moments were tried.")


if __name__ == "__main__":
    sweep(*sys.argv[1:])
