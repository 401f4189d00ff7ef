"""What a running solve shares with its process: the clock, its progress, Ctrl-C and threads."""

import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, TypeVar

from numba.core import event
from threadpoolctl import ThreadpoolController

from tollset.errors import SolverError, printable
from tollset.notes import Stop

# A solve may overrun its time limit by this share of it, or by this many seconds if that is more.
OVERRUN_SHARE, LEAST_OVERRUN = 0.1, 1.0

Item = TypeVar("Item")
Record = dict[str, Any]
Listener = Callable[[Record], None]
FIGURES = {
    "gap": "gap {:.1e}",
    "violation": "violation {:.1e}",
    "routes": "{:,} routes",
    "cuts": "{:,} cuts",
    "lower_bound": "lower bound {:,.8g}",
    "upper_bound": "upper bound {:,.8g}",
}


class OutOfTime(SolverError):
    """Work that is of no use unless it is finished was cut short."""


class Monitor(event.Listener):
    """The clock of a solve, which also keeps each round's record and shows it to a listener.

    Time spent on compiling kernels, or on loading them, does not count. A search leaves so many
    seconds `reserved` for the work that must follow it.
    """

    def __init__(self, time_limit: float | None = None, listener: Listener | None = None) -> None:
        self.history: list[Record] = []
        self._listener, self._muted = listener or (lambda _: None), False
        self.interrupted, self.reserved = False, 0.0
        self._limit = float("inf") if time_limit is None else time_limit
        self._grace = max(OVERRUN_SHARE * self._limit, LEAST_OVERRUN) / 2
        self._deadline, self._quickest_round = self._limit + self._grace, float("inf")
        self._compiling, self._thread = 0, threading.get_ident()
        self._start = self._paused_at = time.perf_counter()

    @property
    def seconds(self) -> float:
        return (self._paused_at if self._compiling else time.perf_counter()) - self._start

    @property
    def remaining(self) -> float:
        return 0 if self.interrupted else max(self._limit - self.seconds, 0)

    def stop_reason(self, otherwise: Stop = Stop.SOLVER_LIMIT) -> Stop:
        """Why a solver or a driver stopped early."""
        if self.interrupted:
            return Stop.INTERRUPTED
        return otherwise if self.remaining else Stop.TIME_LIMIT

    def in_time(self, cases: Iterable[Item]) -> Iterator[Item]:
        """The first, and then the others unless the time is up."""
        for number, case in enumerate(cases):
            if number:
                self.require_time()
            yield case

    def require_time(self) -> None:
        if not self.remaining:
            raise OutOfTime(f"the work was not finished: {self.stop_reason()}")

    def _round_took(self, seconds: float) -> None:
        """No round can be cut shorter than the quickest, and the final check takes as long."""
        self._quickest_round = min(self._quickest_round, seconds)
        if self.seconds + 2 * self._quickest_round > self._deadline + self._grace:
            self._limit = min(self._limit, self.seconds)

    @contextmanager
    def overtime(self) -> Iterator[None]:
        """For the short work that turns what was found in time into a checked answer."""
        limit, interrupted = self._limit, self.interrupted
        self._limit, self.interrupted = self._deadline, False
        try:
            yield
        finally:
            self._limit, self.interrupted = limit, self.interrupted or interrupted

    def on_start(self, _: event.Event) -> None:
        # Another thread's compilation is not this solve's, and may have begun before it.
        if threading.get_ident() == self._thread:
            if not self._compiling:
                self._paused_at = time.perf_counter()
            self._compiling += 1

    def on_end(self, _: event.Event) -> None:
        if threading.get_ident() == self._thread and self._compiling:
            self._compiling -= 1
            if not self._compiling:
                self._start += time.perf_counter() - self._paused_at

    def record(self, stage: str, **figures: float | None) -> None:
        if self._muted:
            return
        last = self.history[-1] if self.history else {}
        count = last["round"] + 1 if last.get("stage") == stage else 1
        self.history.append({"stage": stage, "round": count, "seconds": self.seconds, **figures})
        self._listener(self.history[-1])
        if count > 1:
            self._round_took(self.seconds - last["seconds"])

    @contextmanager
    def muted(self) -> Iterator[None]:
        """For inner solves, whose rounds would drown the history."""
        before, self._muted = self._muted, True
        try:
            yield
        finally:
            self._muted = before


def progress_line(record: Record) -> str:
    figures = [form.format(record[name]) for name, form in FIGURES.items() if record.get(name)]
    return printable(", ".join([f"{record['stage']}: round {record['round']}", *figures]))


@contextmanager
def showing(progress: Any, activity: str) -> Iterator[Listener | None]:
    """A function gets each round's record. By default progress shows where someone is watching."""
    if callable(progress):
        yield progress
    elif progress is False or (progress is None and not _watched()):
        yield None
    elif _in_notebook():
        from IPython.display import Pretty, display

        handle = display(Pretty(""), display_id=True)
        try:
            yield lambda record: handle.update(Pretty(progress_line(record)))
        finally:
            handle.update(Pretty(""))
    else:
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status(activity) as status:
            yield lambda record: status.update(Text(progress_line(record)))


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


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
    outer = _monitor.get()
    with nullcontext(outer) if outer else _monitored(None, None, "working") as monitor:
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
