"""The options of a solve, which `Study` explains, and the means that they choose."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field

from tollset.errors import InputError
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.backends.factory import adapter
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.master.native import NativeMaster
from tollset.solvers.master.newton import Master, PyomoMaster
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.runtime import stoppable
from tollset.typed import Amount, Lowered, typed


@typed
@dataclass(frozen=True)
class Settings:
    objective: Any = None
    solver: Any = None
    toll_solver: Any = None
    master: Annotated[Literal["auto", "native", "pyomo"], Lowered] = "auto"
    gap: Annotated[float, Field(ge=1e-14, le=0.1)] = 1e-8
    time_limit: Annotated[float, Field(ge=0)] | None = None
    free_tolls: bool = False
    cuts: Annotated[Literal["routes", "aggregate"], Lowered] = "routes"
    price_schedule: Amount = 0.0
    search: bool = True
    starts: Annotated[int, Field(ge=1, le=1_000_000)] = 4
    executor: Executor | None = None
    warm_start: Any = True
    progress: bool | Callable[..., object] | None = None

    def __post_init__(self) -> None:
        for name, solver in ("solver", self.solver), ("toll_solver", self.toll_solver):
            if not isinstance(solver, str | None) and not hasattr(solver, "solve"):
                raise InputError(f"{name} must be a name, a Pyomo solver or a tollset.Solver")

    @property
    def second_solver(self) -> Any:
        """That of the toll stage."""
        return self.toll_solver or self.solver

    @property
    def aggregate_cuts(self) -> bool:
        return self.cuts == "aggregate"

    @contextmanager
    def running(self, supernetwork: Supernetwork) -> Iterator[Assigner]:
        """For one call of a solve."""
        with stoppable(self.time_limit, self.progress) as monitor:
            yield Assigner(self._master(supernetwork), Accuracy(self.gap), monitor, self.executor)

    def _master(self, supernetwork: Supernetwork) -> Master:
        # The curvature of entropy spans more orders of magnitude than a general solver resolves.
        logit = supernetwork.entropy is not None
        if self.master == "pyomo" and logit:
            raise InputError("logit choice of routes or modes needs the native master")
        if self.master == "native" or (self.master == "auto" and (self.solver is None or logit)):
            return NativeMaster
        backend = adapter(self.solver, for_master=True)
        return lambda routes, monitor, _: PyomoMaster(routes, monitor, backend)
