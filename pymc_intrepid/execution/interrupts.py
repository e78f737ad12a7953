"""Keeps Ctrl-C out of code that would not survive it.

Python raises KeyboardInterrupt on the main thread, wherever that happens to be. Within an executor's or a future's
methods it can leave one of their locks held, and the executor then never shuts down.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)  # Scripts for clusters often make the second raise too.


@contextmanager
def holding_interrupts(wake: Callable[[], None] = lambda: None) -> Iterator[list[BaseException]]:
    """What the signals' handlers raise within the block is put in the list, and the first is raised at its end.

    A block that waits passes `wake`, which is called within the handler and so must take no lock.
    """
    held: list[BaseException] = []
    caller = os.getpid()

    def hold(handler: Callable[..., Any], *arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            if os.getpid() != caller:  # A process that was forked in the block never leaves it.
                raise
            held.append(error)
            wake()

    on_main = threading.current_thread() is threading.main_thread()
    handlers = {number: x for number in _SIGNALS if on_main and callable(x := signal.getsignal(number))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, partial(hold, handler))
        yield held
    finally:
        for number, handler in reversed(handlers.items()):
            signal.signal(number, handler)
        if held:
            raise held[0]
