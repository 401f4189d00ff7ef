"""Side-constrained traffic equilibria, and the best tolls that achieve them.

The names here are the public interface. They load on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tollset.errors import InputError, ModelError, SolverError, TollsetError

if TYPE_CHECKING:
    from tollset.appraisal import Appraisal, appraise
    from tollset.comparison import Comparison, compare
    from tollset.counts import AgainstCounts
    from tollset.fitting import FittedDemand
    from tollset.io.day import read_periods
    from tollset.io.detect import example, read_network
    from tollset.io.fetch import fetch
    from tollset.io.formats.graphs import to_networkx
    from tollset.models import flows, goals, junctions, leader, objectives, policies, potentials
    from tollset.network.journeys import Journey
    from tollset.network.network import Network
    from tollset.network.supernetwork.cases import Case
    from tollset.network.supernetwork.travellers import (
        Elastic,
        Modes,
        Period,
        RouteChoice,
        TimeChoice,
        UserClass,
    )
    from tollset.network.turns import Turn
    from tollset.network.units import Units
    from tollset.problems import EquilibriumProblem, TollProblem
    from tollset.result import Result, TollRanges, WhoPays, load
    from tollset.scenarios.build import read_study
    from tollset.solvers.backends.factory import Solver
    from tollset.study import Study, read_tolls
    from tollset.sweeps.sites import site_curve
    from tollset.sweeps.sweep import Sweep, sweep

_BLOCKS = "flows", "goals", "junctions", "leader", "objectives", "policies", "potentials"
_HOMES = {
    "EquilibriumProblem": "problems",
    "TollProblem": "problems",
    "Elastic": "network.supernetwork.travellers",
    "Modes": "network.supernetwork.travellers",
    "RouteChoice": "network.supernetwork.travellers",
    "UserClass": "network.supernetwork.travellers",
    "Period": "network.supernetwork.travellers",
    "TimeChoice": "network.supernetwork.travellers",
    "Case": "network.supernetwork.cases",
    "Network": "network.network",
    "Turn": "network.turns",
    "Journey": "network.journeys",
    "read_tolls": "study",
    "Units": "network.units",
    "Comparison": "comparison",
    "Appraisal": "appraisal",
    "appraise": "appraisal",
    "AgainstCounts": "counts",
    "FittedDemand": "fitting",
    "compare": "comparison",
    "Result": "result",
    "Solver": "solvers.backends.factory",
    "Study": "study",
    "TollRanges": "result",
    "example": "io.detect",
    "fetch": "io.fetch",
    "load": "result",
    "read_network": "io.detect",
    "read_periods": "io.day",
    "read_study": "scenarios.build",
    "sweep": "sweeps.sweep",
    "site_curve": "sweeps.sites",
    "Sweep": "sweeps.sweep",
    "WhoPays": "result",
    "to_networkx": "io.formats.graphs",
}
__all__ = [
    "AgainstCounts",
    "Appraisal",
    "Case",
    "Comparison",
    "Elastic",
    "EquilibriumProblem",
    "FittedDemand",
    "InputError",
    "Journey",
    "ModelError",
    "Modes",
    "Network",
    "Period",
    "Result",
    "RouteChoice",
    "Solver",
    "SolverError",
    "Study",
    "Sweep",
    "TimeChoice",
    "TollProblem",
    "TollRanges",
    "TollsetError",
    "Turn",
    "Units",
    "UserClass",
    "WhoPays",
    "appraise",
    "compare",
    "example",
    "fetch",
    "flows",
    "goals",
    "junctions",
    "leader",
    "load",
    "objectives",
    "policies",
    "potentials",
    "read_network",
    "read_periods",
    "read_study",
    "read_tolls",
    "site_curve",
    "sweep",
    "to_networkx",
]


def __getattr__(name: str) -> Any:
    if name in _BLOCKS:
        return import_module(f"tollset.models.{name}")
    if name in _HOMES:
        return getattr(import_module(f"tollset.{_HOMES[name]}"), name)
    if name == "__version__":
        return import_module("importlib.metadata").version("tollset")
    raise AttributeError(f"module 'tollset' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
