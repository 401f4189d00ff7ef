"""A network, a Pyomo model of goals and policy, and the means to solve them."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import pyomo.core as pyo

from tollset.errors import InputError, ModelError, SolverError, listing, suggestion
from tollset.io.detect import read_demand
from tollset.io.output.model_files import model_format, write_model
from tollset.markup import summary_table
from tollset.models.base import Model, traffic_model
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.network.supernetwork.steps import build
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import (
    Elastic,
    Modes,
    RouteChoice,
    Travellers,
    UserClass,
)
from tollset.progress import showing
from tollset.result import Result, StrPath, TollRanges, frame
from tollset.results import tables, wording
from tollset.settings import Options, Settings
from tollset.solvers.answer import Answer, conclude
from tollset.solvers.backends import factory
from tollset.solvers.bilevel.problem import is_leader_problem
from tollset.solvers.equilibrium.assignment import Assigner, Start, listed_routes
from tollset.solvers.equilibrium.multipliers import Accuracy
from tollset.solvers.equilibrium.side_constrained import (
    SideConstrainedEquilibrium,
    solve_equilibrium,
)
from tollset.solvers.monitor import Monitor
from tollset.solvers.problem.reading import read_flow_problem
from tollset.solvers.tolls.phases import TollOptimiser
from tollset.solvers.tolls.policy import cost_cap_blocks, read_objectives, read_policy, read_rules

STAGES = "equilibrium", "master", "tolls"


class Study:
    """Edit `model`, then solve. Each solve reads the model as it then stands.

    Options of every solve:
        solver          a name, a Pyomo solver or a `Solver`, for both stages
        toll_solver     the same, for the toll stage alone
        master          "native", "pyomo", or "auto": native unless `solver` is given
        gap             the relative gap to reach (1e-8)
        time_limit      seconds, after which the best valid answer or the last iterate is returned
        free_tolls      once f* is known, allow tolls on every link (Example 6.1)
        cuts            "routes", or "aggregate" for all-or-nothing cuts
        price_schedule  the slope of tolls on single classes or routes (footnote 11)
        starts          starting points of a leader's problem (4)
        warm_start      True to start from the last solve, False, or a `Result` to start from
        progress        True, False, or a function that is given each round's record
    """

    def __init__(
        self,
        network: Network,
        *,
        classes: Iterable[UserClass] = (),
        tolls_by_class: bool = False,
        modes: Modes | None = None,
        elastic: Elastic | None = None,
        route_choice: RouteChoice | None = None,
    ) -> None:
        if not isinstance(network, Network):
            raise InputError("a study needs a network: read one with tollset.read_network")
        notes = list(network.notes)
        own = tuple(_resolved(user_class, network, notes) for user_class in classes)
        if own and len(network.demand) and all(c.share is None for c in own):
            notes.append("No class takes a share of the network's own demand, so it is not loaded.")
        if len(notes) > len(network.notes):
            network = replace(network, notes=tuple(notes))
        if modes and modes.links is not None:
            modes = replace(modes, links=[network.link(a) for a in modes.links])
        travellers = Travellers(own, tolls_by_class, modes, elastic, route_choice)
        listed = listed_routes(network, route_choice) if route_choice else None
        supernetwork = build(network, travellers, listed)
        self.model: Model = traffic_model(supernetwork)
        self._defaults = Settings()
        self._last: Answer | None = None

    def __repr__(self) -> str:
        return "\n".join([f"Study of {self.network.name}", *wording.aligned(self._contents())])

    def _repr_html_(self) -> str:
        return summary_table(f"Study of {self.network.name}", self._contents())

    def _contents(self) -> dict[str, str]:
        found = {"Network": repr(self.network).partition(": ")[2]}
        kinds = (pyo.Constraint, pyo.Objective, pyo.Var)
        if classes := self.model.supernetwork.classes:
            found["Classes"] = listing(c.name for c in classes)
        for name in "goals", "policy", "actions", "queues":
            block = self.model.component(name)
            parts = block.component_objects(kinds, active=True) if block.active else ()
            labels = [
                c.getname(True, relative_to=block) + f" ({len(c):,})" * c.is_indexed()
                for c in parts
            ]
            if labels or name in ("goals", "policy"):
                found[name.title()] = listing(labels) or "none"
        return found

    @property
    def network(self) -> Network:
        network: Network = self.model.network
        return network

    @property
    def routes(self) -> Any:
        """The listed routes, by the numbers that `model.route_flow` takes."""
        if (supernetwork := self.model.supernetwork).routes is None:
            raise InputError("routes are listed only in a study with a route_choice")
        return frame(tables.route_columns(supernetwork, supernetwork.routes), "route")

    def change_demand(self, change: float | Mapping[tuple[Hashable, Hashable], float]) -> None:
        """Scale all demand by a factor, or set the volumes of some (origin, destination) pairs."""
        supernetwork, network = self.model.supernetwork, self.network.with_demand(change)
        classes, listed = supernetwork.travellers.classes, supernetwork.listed
        if not isinstance(change, Mapping):
            classes = tuple(
                c if c.demand is None else replace(c, demand=c.demand.scaled(change))
                for c in classes
            )
        if listed is not None:
            if not network.demand.has_pairs_of(self.network.demand):
                raise InputError("with listed routes, OD pairs can be neither added nor removed")
            listed = replace(listed, graph=network.graph)
        self._travel_on(build(network, replace(supernetwork.travellers, classes=classes), listed))

    def _travel_on(self, supernetwork: Supernetwork) -> None:
        self.model.supernetwork, self.model.network = supernetwork, supernetwork.network

    def solve(self, objective: Any = None, **options: Unpack[Options]) -> Result:
        """Find the side-constrained equilibrium and the best tolls that achieve it.

        The objective is a name, a function from `tollset.objectives`, a Pyomo expression or
        objective, or a list of these in order of priority. It defaults to the model's own active
        objectives, and then to least revenue. The objectives of `tollset.leader`, or a model with
        actions or queues, make it the general leader's problem (3.3).
        """
        objective = self._objective(objective)
        with self._running(options) as (settings, assigner):
            if is_leader_problem(self.model, objective):
                from tollset.solvers.bilevel.leader import lead

                if settings.toll_solver or settings.free_tolls or settings.cuts != "routes":
                    raise InputError("toll_solver, free_tolls and cuts do not apply to a leader")

                return self._keep(
                    lead(self.model, objective, assigner, self._earlier(settings), settings.starts)
                )
            # A faulty choice should fail before the long first stage, not after it.
            levels = read_objectives(self.model, objective)
            factory.adapter(settings.toll_solver or settings.solver)
            return self._with_tolls(self._goal_flow(settings, assigner), levels, settings, assigner)

    def equilibrium(self, **options: Unpack[Options]) -> Result:
        """The first stage alone: f*, with its plain multipliers as tolls. No policy applies."""
        with self._running(options) as (settings, assigner):
            at = self._goal_flow(settings, assigner)
            if read_rules(self.model) or cost_cap_blocks(self.model):
                assigner.monitor.note(
                    "This is the first stage: the policy does not bind these tolls."
                )
            return self._keep(conclude(at, None, assigner, settings.price_schedule), at)

    def tolls(
        self, equilibrium: Result, objective: Any = None, **options: Unpack[Options]
    ) -> Result:
        """The second stage alone: the best tolls under today's policy, for a result's f*."""
        with self._running(options) as (settings, assigner):
            levels = read_objectives(self.model, self._objective(objective))
            return self._with_tolls(self._stored(equilibrium), levels, settings, assigner)

    def toll_ranges(
        self, equilibrium: Result | None = None, **options: Unpack[Options]
    ) -> TollRanges:
        """Each link's least and greatest toll among those that are permitted and achieve f*."""
        from tollset.solvers.tolls.ranges import extremes
        from tollset.solvers.tolls.regularity import is_regular

        with self._running(options) as (settings, assigner):
            at = self._finished(equilibrium, settings, assigner)
            optimiser = self._optimiser(at, settings, assigner)
            least, greatest, seen = extremes(optimiser)
            if optimiser.policy.families:
                seen = extremes(optimiser.without_policy())[2]
            unique = (greatest - least <= 1e-5 * optimiser.separator.trip_cost).all()
            columns = tables.ranges(at.supernetwork, least, greatest)
            return TollRanges(columns, bool(unique), is_regular(optimiser.separator, seen))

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
        with self._running(options) as (settings, assigner):
            at = self._finished(None, settings, assigner)
            if stage == "master":
                return write_model(master_model(at), Path(path))
            optimiser = self._optimiser(at, settings, assigner)
            optimiser.solve(read_objectives(self.model, self._objective(objective)))
            write_model(optimiser.search.stage.model, Path(path))

    @contextmanager
    def _running(self, options: Options) -> Iterator[tuple[Settings, Assigner]]:
        settings = self._defaults.updated(**options)
        with (
            showing(settings.progress) as listener,
            Monitor(settings.time_limit, listener).running() as monitor,
        ):
            master = factory.master(
                settings.master, settings.solver, monitor, self.model.supernetwork
            )
            yield settings, Assigner(master, Accuracy(settings.gap), monitor)

    def _objective(self, given: Any) -> Any:
        return self._defaults.objective if given is None else given

    def _earlier(self, settings: Settings) -> Answer | None:
        if isinstance(settings.warm_start, Result):
            return settings.warm_start._answer
        return self._last if settings.warm_start else None

    def _keep(self, answer: Answer, at: SideConstrainedEquilibrium | None = None) -> Result:
        self._last = answer
        return Result(answer, at)

    def _goal_flow(self, settings: Settings, assigner: Assigner) -> SideConstrainedEquilibrium:
        if is_leader_problem(self.model, None):
            raise ModelError("a model with actions or queues has no separate stages: use solve")
        earlier = self._earlier(settings)
        start: Start | None = earlier.start if earlier else None
        return solve_equilibrium(read_flow_problem(self.model), assigner, start)

    def _with_tolls(
        self,
        at: SideConstrainedEquilibrium,
        levels: list[Any],
        settings: Settings,
        assigner: Assigner,
    ) -> Result:
        tolls = self._optimiser(at, settings, assigner).solve(levels) if at.converged else None
        return self._keep(conclude(at, tolls, assigner, settings.price_schedule), at)

    def _stored(self, result: Result) -> SideConstrainedEquilibrium:
        at = result._goal_flow if isinstance(result, Result) else None
        if at is None or at.supernetwork.network.link_ids is not self.network.link_ids:
            raise InputError(
                "the equilibrium must be a two-stage result of this study; "
                "to go on from a saved result, pass it to solve as warm_start"
            )
        return at

    def _finished(
        self, result: Result | None, settings: Settings, assigner: Assigner
    ) -> SideConstrainedEquilibrium:
        at = self._goal_flow(settings, assigner) if result is None else self._stored(result)
        if not at.converged:
            raise SolverError("the equilibrium is unfinished, so there is no toll problem yet")
        return at

    def _optimiser(
        self, at: SideConstrainedEquilibrium, settings: Settings, assigner: Assigner
    ) -> TollOptimiser:
        policy = read_policy(self.model, at, assigner)
        solver = settings.toll_solver or settings.solver
        aggregate = settings.cuts == "aggregate"
        return TollOptimiser(at, policy, solver, assigner.monitor, settings.free_tolls, aggregate)


def _resolved(user_class: UserClass, network: Network, notes: list[str]) -> UserClass:
    """The class with its demand read, and its links as ids."""
    demand, links = user_class.demand, user_class.links
    if demand is not None and not isinstance(demand, Demand):
        demand = read_demand(demand, network, notes)
    return replace(
        user_class, demand=demand, links=None if links is None else [network.link(a) for a in links]
    )
