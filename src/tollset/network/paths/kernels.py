"""Compile hot loops, and run them on every core."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Below this many elementary steps, waking a thread costs more than it saves.
THREAD_WORTHY = 200_000


class _ForgivingCache(FunctionCache):
    """A cache is a convenience. One that is damaged is emptied, and one that is full left alone."""

    def load_overload(self, *signature: object) -> object:
        try:
            return super().load_overload(*signature)
        except Exception:
            # Unpickling a damaged file may raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *compiled: object) -> None:
        with suppress(Exception):
            super().save_overload(*compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, cached on disk wherever a folder can be written."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):
        # Numba's `cache=True` sets this attribute to the plain class, and offers no other.
        compiled._cache = _ForgivingCache(function)  # noqa: SLF001
    return cast(Function, compiled)


def thread_count() -> int:
    """The usable cores, or NUMBA_NUM_THREADS where that is set."""
    return int(numba.config.NUMBA_NUM_THREADS)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # One pool per process, because threads do not survive a fork.
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="tollset")


def in_parallel(loop: Callable[..., None], count: int, work: int, *arguments: Any) -> None:
    """Call `loop(first, last, *arguments)` on slices of `range(count)`.

    Slices must write to separate places, so that the result does not depend on the thread count.
    """
    slices = min(thread_count(), count) if work > THREAD_WORTHY else 1
    if slices <= 1:
        loop(0, count, *arguments)
        return
    own, *others = pairwise(count * i // slices for i in range(slices + 1))
    jobs = [_pool(os.getpid()).submit(loop, *ends, *arguments) for ends in others]
    try:
        loop(*own, *arguments)
    finally:
        for job in jobs:
            job.result()
