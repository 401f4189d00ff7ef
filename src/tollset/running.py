"""One call of a solve: its settings, its clock and its solvers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.master.factory import master
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.runtime.monitor import Monitor
from tollset.solvers.runtime.process import timed_by
from tollset.solvers.runtime.progress import showing
from tollset.solvers.settings import Settings
from tollset.solvers.solve import Plan


@dataclass(frozen=True)
class Run(Plan):
    settings: Settings = field(default_factory=Settings)

    @property
    def monitor(self) -> Monitor:
        return self.assigner.monitor


@contextmanager
def running(settings: Settings, supernetwork: Supernetwork) -> Iterator[Run]:
    with (
        showing(settings.progress) as listener,
        timed_by(monitor := Monitor(settings.time_limit, listener)),
    ):
        chosen = master(settings.master, settings.solver, supernetwork)
        yield Run(
            assigner=Assigner(chosen, Accuracy(settings.gap), monitor, settings.executor),
            toll_solver=settings.toll_solver or settings.solver,
            free_tolls=settings.free_tolls,
            aggregate_cuts=settings.cuts == "aggregate",
            schedule=settings.price_schedule,
            search=settings.search,
            starts=settings.starts,
            settings=settings,
        )
