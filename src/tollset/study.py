"""A network, a Pyomo model of goals and policy, and the means to solve them."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Unpack

import pyomo.core as pyo

from tollset.errors import InputError, SolverError, suggestion
from tollset.io.model_files import model_format, write_model
from tollset.models.base import Model, traffic_model
from tollset.network.network import Network
from tollset.progress import showing
from tollset.results.result import Result, StrPath, TollRanges
from tollset.settings import Options, Settings
from tollset.solvers import choice
from tollset.solvers.answer import conclude
from tollset.solvers.equilibrium import GoalFlow, Start, solve_goal_flow, untolled_costs
from tollset.solvers.monitor import Monitor
from tollset.solvers.multipliers import Accuracy
from tollset.solvers.policy import CostCap, Policy, cost_cap_blocks, read_objectives, read_rules
from tollset.solvers.reading import read_flow_problem
from tollset.solvers.tolls import TollOptimiser

STAGES = "equilibrium", "master", "tolls"


class Study:
    """Edit `model`, then solve. Each solve reads the model as it then stands.

    Options of every solve:
        solver       a name, a Pyomo solver or a `Solver`, for both stages
        toll_solver  the same, for the toll stage alone
        master       "native", "pyomo", or "auto": native unless `solver` is given
        gap          the relative gap to reach (1e-8)
        time_limit   seconds, after which the best valid answer or the last iterate is returned
        free_tolls   once f* is known, allow tolls on every link (Example 6.1)
        cuts         "routes", or "aggregate" for all-or-nothing cuts
        warm_start   True to start from the last solve, False, or a `Result` to start from
        progress     True, False, or a function that is given each round's record
    """

    def __init__(self, network: Network) -> None:
        if not isinstance(network, Network):
            raise InputError("a study needs a network: read one with tollset.read_network")
        self.model: Model = traffic_model(network)
        self._defaults = Settings()
        self._last: Start | None = None

    def __repr__(self) -> str:
        goals, rules = (
            sum(
                1
                for _ in block.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
            )
            for block in (self.model.goals, self.model.policy)
        )
        return f"Study of {self.network!r}; {goals:,} goals, {rules:,} rules on tolls"

    @property
    def network(self) -> Network:
        network: Network = self.model.network
        return network

    def change_demand(self, change: float | Mapping[tuple[Hashable, Hashable], float]) -> None:
        """Scale all demand by a factor, or set the volumes of some (origin, destination) pairs."""
        self.model.network = self.network.with_demand(change)

    def solve(self, objective: Any = None, **options: Unpack[Options]) -> Result:
        """Find the side-constrained equilibrium and the best tolls that achieve it.

        The objective is a name, a function from `tollset.objectives`, a Pyomo expression or
        objective, or a list of these in order of priority. It defaults to the model's own active
        objectives, and then to least revenue.
        """
        return self._solve(None, objective, options)

    def equilibrium(self, **options: Unpack[Options]) -> Result:
        """The first stage alone: f*, with its plain multipliers as tolls. No policy applies."""
        with self._running(options) as (settings, monitor):
            at = self._goal_flow(settings, monitor)
            if read_rules(self.model) or cost_cap_blocks(self.model):
                monitor.note("This is the first stage: the policy does not bind these tolls.")
            return Result(conclude(at, None, self._master(settings, monitor), monitor), at)

    def tolls(
        self, equilibrium: Result, objective: Any = None, **options: Unpack[Options]
    ) -> Result:
        """The second stage alone: the best tolls under today's policy, for an earlier result's f*."""
        return self._solve(self._stored(equilibrium), objective, options)

    def toll_ranges(
        self, equilibrium: Result | None = None, **options: Unpack[Options]
    ) -> TollRanges:
        """Each link's least and greatest toll among those that are permitted and achieve f*."""
        from tollset.solvers.ranges import extremes
        from tollset.solvers.regularity import is_regular

        with self._running(options) as (settings, monitor):
            at = self._finished(equilibrium, settings, monitor)
            optimiser = self._optimiser(at, settings, monitor)
            least, greatest, seen = extremes(optimiser)
            if optimiser.policy.families:
                seen = extremes(optimiser.without_policy())[2]
            tails, heads = at.problem.network.ends()
            columns = {"link": at.problem.network.link_ids, "from": tails, "to": heads}
            unique = (greatest - least <= 1e-5 * optimiser.separator.trip_cost).all()
            regular = is_regular(optimiser.separator, seen)
            return TollRanges(
                columns | {"least": least, "greatest": greatest}, bool(unique), regular
            )

    def write(
        self, path: StrPath, stage: str = "tolls", objective: Any = None, **options: Unpack[Options]
    ) -> None:
        """Write a stage's model as an LP, MPS or NL file, according to the path's ending.

        "equilibrium" is the whole first stage in node form, "master" its last quadratic program,
        and "tolls" the toll problem with the rows of T that its solution needed.
        """
        from tollset.solvers.export import equilibrium_model, master_model

        model_format(Path(path))
        if stage not in STAGES:
            raise InputError(f"there is no stage '{stage}': {suggestion(stage, STAGES)}")
        if stage == "equilibrium":
            read_flow_problem(self.model)
            return write_model(equilibrium_model(self.model), Path(path))
        with self._running(options) as (settings, monitor):
            at = self._finished(None, settings, monitor)
            if stage == "master":
                return write_model(master_model(at), Path(path))
            optimiser = self._optimiser(at, settings, monitor)
            optimiser.solve(self._objectives(objective))
            write_model(optimiser.search.stage.model, Path(path))

    @contextmanager
    def _running(self, options: Options) -> Iterator[tuple[Settings, Monitor]]:
        settings = self._defaults.updated(**options)
        with showing(settings.progress) as listener:
            with Monitor(settings.time_limit, listener).running() as monitor:
                yield settings, monitor

    def _objectives(self, objective: Any) -> list[Any]:
        return read_objectives(
            self.model, self._defaults.objective if objective is None else objective
        )

    def _solve(self, at: GoalFlow | None, objective: Any, options: Options) -> Result:
        with self._running(options) as (settings, monitor):
            # A faulty choice should fail before the long first stage, not after it.
            levels = self._objectives(objective)
            choice.adapter(settings.toll_solver or settings.solver)
            at = at or self._goal_flow(settings, monitor)
            tolls = self._optimiser(at, settings, monitor).solve(levels) if at.converged else None
            return Result(conclude(at, tolls, self._master(settings, monitor), monitor), at)

    def _master(self, settings: Settings, monitor: Monitor) -> Any:
        return choice.master(settings.master, settings.solver, monitor)

    def _goal_flow(self, settings: Settings, monitor: Monitor) -> GoalFlow:
        start = self._last if settings.warm_start else None
        if isinstance(settings.warm_start, Result):
            start = settings.warm_start._answer.start
        problem, master = read_flow_problem(self.model), self._master(settings, monitor)
        at = solve_goal_flow(problem, master, Accuracy(settings.gap), monitor, start)
        self._last = at.start
        return at

    def _stored(self, result: Result) -> GoalFlow:
        at = result._goal_flow if isinstance(result, Result) else None
        if at is None or at.problem.network.link_ids != self.network.link_ids:
            raise InputError(
                "the equilibrium must be a result that this study returned; "
                "to go on from a saved result, pass it to solve as warm_start"
            )
        return at

    def _finished(self, result: Result | None, settings: Settings, monitor: Monitor) -> GoalFlow:
        at = self._goal_flow(settings, monitor) if result is None else self._stored(result)
        if not at.converged:
            raise SolverError("the equilibrium is unfinished, so there is no toll problem yet")
        return at

    def _optimiser(self, at: GoalFlow, settings: Settings, monitor: Monitor) -> TollOptimiser:
        caps = []
        if blocks := cost_cap_blocks(self.model):
            before = untolled_costs(at, self._master(settings, monitor), monitor)
            caps = [CostCap(b, (1 + b.ratio.value) * before + b.amount.value) for b in blocks]
        policy, solver = (
            Policy(self.model, read_rules(self.model), caps),
            settings.toll_solver or settings.solver,
        )
        return TollOptimiser(
            at, policy, solver, monitor, settings.free_tolls, settings.cuts == "aggregate"
        )
