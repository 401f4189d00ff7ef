"""The history of a solve's rounds, as the drivers report them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tollset.solvers.runtime.clock import Clock

Record = dict[str, Any]
Listener = Callable[[Record], None]


class Monitor(Clock):
    """A clock that also keeps each round's record, and shows it to a listener."""

    def __init__(self, time_limit: float | None = None, listener: Listener | None = None) -> None:
        super().__init__(time_limit)
        self.history: list[Record] = []
        self._listener, self._muted = listener or (lambda _: None), False

    def record(self, stage: str, **figures: float | None) -> None:
        if self._muted:
            return
        last = self.history[-1] if self.history else {}
        count = last["round"] + 1 if last.get("stage") == stage else 1
        self.history.append({"stage": stage, "round": count, "seconds": self.seconds, **figures})
        self._listener(self.history[-1])
        if count > 1:
            self.round_took(self.seconds - last["seconds"])

    @contextmanager
    def muted(self) -> Iterator[None]:
        """For inner solves, whose rounds would drown the history."""
        before, self._muted = self._muted, True
        try:
            yield
        finally:
            self._muted = before
