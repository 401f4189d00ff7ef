"""The clock, the history and the stop signal that all drivers share."""

import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from numba.core import event
from threadpoolctl import threadpool_limits

from tollset.errors import SolverError

Record = dict[str, Any]
Listener = Callable[[Record], None]

# Expressions are walked by recursion, here and in Pyomo. Calls within Python take no stack.
DEEPEST_CALL = 200_000
# Models are many small objects that all stay alive. Collecting garbage often only wastes time.
OBJECTS_BETWEEN_COLLECTIONS = 200_000

# A solve may overrun its time limit by this share of it, or by this many seconds if that is more.
OVERRUN_SHARE, LEAST_OVERRUN = 0.1, 1.0

_turn = threading.RLock()


class OutOfTime(SolverError):
    """Work that is of no use unless it is finished was cut short."""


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


class Monitor(event.Listener):
    """Time spent on compiling kernels, or on loading them, does not count."""

    def __init__(self, time_limit: float | None = None, listener: Listener | None = None) -> None:
        self.history: list[Record] = []
        self.notes: list[str] = []
        self.interrupted = self._muted = False
        self._limit = float("inf") if time_limit is None else time_limit
        self._grace = max(OVERRUN_SHARE * self._limit, LEAST_OVERRUN) / 2
        self._deadline, self._quickest_round = self._limit + self._grace, float("inf")
        self._listener = listener or (lambda _: None)
        self._start = self._paused_at = time.perf_counter()
        self._compiling, self._thread = 0, threading.get_ident()

    @property
    def seconds(self) -> float:
        return (self._paused_at if self._compiling else time.perf_counter()) - self._start

    @property
    def remaining(self) -> float:
        return 0 if self.interrupted else max(self._limit - self.seconds, 0)

    @property
    def stop_reason(self) -> str:
        """Why a solver or a driver stopped early."""
        if self.interrupted:
            return "the solve was interrupted"
        return (
            "the solver reached a limit of its own"
            if self.remaining
            else "the time limit was reached"
        )

    def record(self, stage: str, **figures: Any) -> None:
        if self._muted:
            return
        last = self.history[-1] if self.history else {}
        count = last["round"] + 1 if last.get("stage") == stage else 1
        self.history.append({"stage": stage, "round": count, "seconds": self.seconds, **figures})
        self._listener(self.history[-1])
        if count > 1:
            self._quickest_round = min(self._quickest_round, self.seconds - last["seconds"])
            # No round can be cut shorter than the quickest, and the final check takes as long.
            if self.seconds + 2 * self._quickest_round > self._deadline + self._grace:
                self._limit = min(self._limit, self.seconds)

    def note(self, *texts: str) -> None:
        self.notes += [text for text in dict.fromkeys(texts) if text not in self.notes]

    @contextmanager
    def muted(self) -> Iterator[None]:
        """For inner solves, whose rounds would drown the history."""
        before, self._muted = self._muted, True
        try:
            yield
        finally:
            self._muted = before

    @contextmanager
    def overtime(self) -> Iterator[None]:
        """For the short work that turns what was found in time into a checked answer."""
        limit, interrupted = self._limit, self.interrupted
        self._limit, self.interrupted = self._deadline, False
        try:
            yield
        finally:
            self._limit, self.interrupted = limit, self.interrupted or interrupted

    @contextmanager
    def running(self) -> Iterator["Monitor"]:
        """Meanwhile, a first Ctrl-C stops the drivers after their round; a second one aborts."""
        with ExitStack() as stack:
            stack.enter_context(using_pyomo())
            self._start = time.perf_counter()
            stack.enter_context(event.install_listener("numba:compiler_lock", self))
            # The matrices are small, and one thread rounds alike on every machine.
            stack.enter_context(threadpool_limits(1, "blas"))
            if threading.current_thread() is threading.main_thread():
                previous = signal.signal(signal.SIGINT, self._interrupt)
                stack.callback(signal.signal, signal.SIGINT, previous or signal.SIG_DFL)
            yield self

    def _interrupt(self, *_: Any) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True

    def on_start(self, _: Any) -> None:
        # Another thread's compilation is not this solve's, and may have begun before it.
        if threading.get_ident() == self._thread:
            if not self._compiling:
                self._paused_at = time.perf_counter()
            self._compiling += 1

    def on_end(self, _: Any) -> None:
        if threading.get_ident() == self._thread and self._compiling:
            self._compiling -= 1
            if not self._compiling:
                self._start += time.perf_counter() - self._paused_at
