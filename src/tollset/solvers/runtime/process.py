"""What a solve borrows from its process: a turn among the threads, Ctrl-C, and limits."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

from numba.core import event
from threadpoolctl import ThreadpoolController

from tollset.errors import SolverError
from tollset.solvers.runtime.monitor import Monitor
from tollset.solvers.runtime.progress import showing

# Expressions are walked by recursion, here and in Pyomo. Calls within Python take no stack.
DEEPEST_CALL = 200_000
# Models are many small objects that all stay alive. Collecting garbage often only wastes time.
OBJECTS_BETWEEN_COLLECTIONS = 200_000

_turn = threading.RLock()
_monitor = ContextVar[Monitor | None]("monitor", default=None)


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
        except MemoryError as error:
            raise SolverError(
                "there is not enough memory: try fewer periods, classes, areas or zones"
            ) from error
        except FloatingPointError as error:
            raise SolverError(f"{error}: check the capacities, powers and trips") from error
        finally:
            sys.setrecursionlimit(limit)
            gc.set_threshold(*thresholds)


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only an import brings a new one."""
    return ThreadpoolController()


@contextmanager
def stoppable(time_limit: float | None, progress: Any) -> Iterator[Monitor]:
    """For a solve. A first Ctrl-C stops the drivers after their round; a second one aborts."""

    def interrupt(*_: object) -> None:
        if monitor.interrupted:
            raise KeyboardInterrupt
        monitor.interrupted = True

    with _monitored(time_limit, progress, "reading the model") as monitor, ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGINT, interrupt)
            stack.callback(signal.signal, signal.SIGINT, previous or signal.SIG_DFL)
        yield monitor


@contextmanager
def to_the_end() -> Iterator[Monitor]:
    """For work that is of no use unless it is finished, and which Ctrl-C therefore aborts.

    As a part of other work, it shares that one's clock and progress.
    """
    with (
        nullcontext(outer)
        if (outer := _monitor.get())
        else _monitored(None, None, "working") as monitor
    ):
        yield monitor


@contextmanager
def _monitored(time_limit: float | None, progress: Any, activity: str) -> Iterator[Monitor]:
    with using_pyomo(), showing(progress, activity) as listener, ExitStack() as stack:
        monitor = Monitor(time_limit, listener)
        stack.callback(_monitor.reset, _monitor.set(monitor))
        stack.enter_context(event.install_listener("numba:compiler_lock", monitor))
        # The matrices are small, and one thread rounds alike on every machine.
        stack.enter_context(_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))
        yield monitor
