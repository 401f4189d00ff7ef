"""What the drivers need from a solver."""

from dataclasses import dataclass
from typing import Literal, Protocol

from tollset.errors import SolverError
from tollset.models.base import Model
from tollset.solvers.runtime.monitor import Monitor

# "no optimum" is a solver's "infeasible or unbounded". "stopped" is any limit, ours or its own.
Status = Literal["optimal", "infeasible", "unbounded", "no optimum", "stopped", "failed"]


@dataclass(frozen=True)
class Outcome:
    """With `has_solution`, the model's variables hold a feasible point.

    `bound` is what the solver proved of the optimum. With integer variables "optimal" means no more
    than that: the solver stops at whatever gap it was given.
    """

    status: Status
    has_solution: bool = False
    bound: float | None = None

    @property
    def stopped(self) -> bool:
        return self.status == "stopped"


class WrongClass(SolverError):
    """The solver does not take problems of this class."""


class Adapter(Protocol):
    name: str

    def solve(self, model: Model, monitor: Monitor) -> Outcome:
        """Solve the model as it now stands, reusing whatever the last solve of it left.

        Between solves by one adapter, rows may come and go, and bounds and the objective may
        change. Any other edit needs a new adapter.
        """
