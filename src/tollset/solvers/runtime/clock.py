"""The time that a solve has used, and has left."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from numba.core import event

from tollset.errors import SolverError
from tollset.notes import Stop

# A solve may overrun its time limit by this share of it, or by this many seconds if that is more.
OVERRUN_SHARE, LEAST_OVERRUN = 0.1, 1.0

Item = TypeVar("Item")


class OutOfTime(SolverError):
    """Work that is of no use unless it is finished was cut short."""


class Clock(event.Listener):
    """Time spent on compiling kernels, or on loading them, does not count.

    A search leaves so many seconds `reserved` for the work that must follow it.
    """

    def __init__(self, time_limit: float | None = None) -> None:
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
            if number and not self.remaining:
                raise OutOfTime(f"not all cases were finished: {self.stop_reason()}")
            yield case

    def round_took(self, seconds: float) -> None:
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
