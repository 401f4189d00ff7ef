"""One call of a solve: its settings, its clock and its solvers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.progress import showing
from tollset.settings import Settings
from tollset.solvers.backends.adapter import Adapter
from tollset.solvers.backends.factory import adapter
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.master.factory import master
from tollset.solvers.master.native import NativeMaster
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.runtime.monitor import Monitor


@dataclass(frozen=True)
class Run:
    settings: Settings
    assigner: Assigner

    @property
    def monitor(self) -> Monitor:
        return self.assigner.monitor

    @property
    def toll_solver(self) -> Any:
        return self.settings.toll_solver or self.settings.solver

    @property
    def nonlinear_solver(self) -> Adapter | None:
        """Ipopt, if it is the Pyomo master's solver. It takes the master problem in one piece."""
        if self.assigner.master is NativeMaster or self.settings.solver is None:
            return None
        return found if (found := adapter(self.settings.solver)).name == "ipopt" else None


@contextmanager
def running(settings: Settings, supernetwork: Supernetwork) -> Iterator[Run]:
    with (
        showing(settings.progress) as listener,
        Monitor(settings.time_limit, listener).running() as monitor,
    ):
        chosen = master(settings.master, settings.solver, supernetwork)
        yield Run(settings, Assigner(chosen, Accuracy(settings.gap), monitor))
