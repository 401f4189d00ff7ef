"""The options of a solve."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from typing import Any, TypedDict

from tollset.errors import InputError, suggestion
from tollset.result import Result
from tollset.typed import typed


class Options(TypedDict, total=False):
    solver: Any
    toll_solver: Any
    master: str
    gap: float
    time_limit: float | None
    free_tolls: bool
    cuts: str
    price_schedule: float
    search: bool
    starts: int
    executor: Executor | None
    warm_start: bool | Result
    progress: bool | Callable[..., object] | None


@typed
@dataclass(frozen=True)
class Settings:
    objective: Any = None
    solver: Any = None
    toll_solver: Any = None
    master: str = "auto"
    gap: float = 1e-8
    time_limit: float | None = None
    free_tolls: bool = False
    cuts: str = "routes"
    price_schedule: float = 0.0
    search: bool = True
    starts: int = 4
    executor: Executor | None = None
    warm_start: bool | Result = True
    progress: bool | Callable[..., object] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.gap, int | float) and 1e-14 <= self.gap <= 0.1):
            raise InputError(f"gap must lie between 1e-14 and 0.1, not {self.gap}")
        if self.time_limit is not None and not 0 <= self.time_limit <= math.inf:
            raise InputError(f"time_limit must be 0 seconds or more, not {self.time_limit}")
        if not 0 <= self.price_schedule < math.inf:
            raise InputError("price_schedule must be a slope of 0 or more")
        if not (isinstance(self.starts, int) and self.starts >= 1):
            raise InputError("starts must be a whole number from 1")
        for name in "solver", "toll_solver":
            if not isinstance(own := getattr(self, name), str | None) and not hasattr(own, "solve"):
                raise InputError(f"{name} must be a name, a Pyomo solver or a tollset.Solver")
        if self.cuts not in ("routes", "aggregate"):
            raise InputError(f"cuts must be 'routes' or 'aggregate', not {self.cuts!r}")

    def updated(self, **options: Any) -> "Settings":
        known = [field.name for field in fields(self)]
        for name in options.keys() - known:
            raise InputError(f"there is no option '{name}': {suggestion(name, known)}")
        return replace(self, **options)
