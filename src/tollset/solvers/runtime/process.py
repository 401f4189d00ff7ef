"""What a solve borrows from its process: a turn among the threads, Ctrl-C, and limits."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from numba.core import event
from threadpoolctl import ThreadpoolController

from tollset.solvers.runtime.clock import Clock

# Expressions are walked by recursion, here and in Pyomo. Calls within Python take no stack.
DEEPEST_CALL = 200_000
# Models are many small objects that all stay alive. Collecting garbage often only wastes time.
OBJECTS_BETWEEN_COLLECTIONS = 200_000


_turn = threading.RLock()


def _forget_other_threads() -> None:
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


@contextmanager
def using_pyomo() -> Iterator[None]:
    """One thread at a time, at any depth of nesting. Pyomo and the solvers keep global state."""
    with _turn:
        limit, thresholds = sys.getrecursionlimit(), gc.get_threshold()
        gc.set_threshold(thresholds[0] and max(thresholds[0], OBJECTS_BETWEEN_COLLECTIONS))
        sys.setrecursionlimit(max(limit, DEEPEST_CALL))
        try:
            yield
        finally:
            sys.setrecursionlimit(limit)
            gc.set_threshold(*thresholds)


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only an import brings a new one."""
    return ThreadpoolController()


@contextmanager
def timed_by(clock: Clock) -> Iterator[None]:
    """Meanwhile, a first Ctrl-C stops the drivers after their round; a second one aborts."""

    def interrupt(*_: object) -> None:
        if clock.interrupted:
            raise KeyboardInterrupt
        clock.interrupted = True

    with ExitStack() as stack:
        stack.enter_context(using_pyomo())
        clock.restart()
        stack.enter_context(event.install_listener("numba:compiler_lock", clock))
        # The matrices are small, and one thread rounds alike on every machine.
        stack.enter_context(_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGINT, interrupt)
            stack.callback(signal.signal, signal.SIGINT, previous or signal.SIG_DFL)
        yield
