from .appraisal import Appraisal as Appraisal, appraise as appraise
from .comparison import Comparison as Comparison, compare as compare
from .counts import AgainstCounts as AgainstCounts
from .errors import (
    InputError as InputError,
    ModelError as ModelError,
    SolverError as SolverError,
    TollsetError as TollsetError,
)
from .fitting import FittedDemand as FittedDemand
from .io.detect import (
    example as example,
    fetch as fetch,
    read_network as read_network,
    read_periods as read_periods,
)
from .io.formats.graphs import to_networkx as to_networkx
from .models import (
    flows as flows,
    goals as goals,
    junctions as junctions,
    leader as leader,
    objectives as objectives,
    policies as policies,
    potentials as potentials,
)
from .network.network import Network as Network
from .network.supernetwork.cases import Case as Case
from .network.supernetwork.travellers import (
    Elastic as Elastic,
    Modes as Modes,
    Period as Period,
    RouteChoice as RouteChoice,
    TimeChoice as TimeChoice,
    UserClass as UserClass,
)
from .network.turns import Journey as Journey, Turn as Turn
from .network.units import Units as Units
from .problems import EquilibriumProblem as EquilibriumProblem, TollProblem as TollProblem
from .result import Result as Result, TollRanges as TollRanges, WhoPays as WhoPays
from .scenarios.build import read_study as read_study
from .solvers.backends.factory import Solver as Solver
from .study import Study as Study, read_tolls as read_tolls
from .sweeps.sweep import Sweep as Sweep, load as load, site_curve as site_curve, sweep as sweep

__version__: str
