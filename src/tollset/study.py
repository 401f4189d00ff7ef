"""A network, a Pyomo model of goals and policy, and the means to solve them."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, Unpack

import numpy as np
import pyomo.core as pyo

from tollset.analysis import tables
from tollset.analysis.tables import frame
from tollset.classes import resolved
from tollset.errors import InputError, ModelError, SolverError, listing, suggestion
from tollset.io.output.model_files import model_format, write_model
from tollset.markup import summary_table
from tollset.models.arguments import toll_values
from tollset.models.base import Model, attach, traffic_model
from tollset.models.declarations import GivenTolls, PriceList, declared
from tollset.models.objectives import max_revenue
from tollset.network.arrays import Floats
from tollset.network.network import Network
from tollset.network.supernetwork.steps import all_trips, build
from tollset.network.supernetwork.travellers import (
    MODES,
    Elastic,
    Modes,
    RouteChoice,
    Travellers,
    UserClass,
)
from tollset.network.units import Units
from tollset.problems import EquilibriumProblem, TollProblem
from tollset.result import Result, StrPath, TollRanges, answer_of, first_stage_of
from tollset.results import wording
from tollset.running import Run, running
from tollset.settings import Options, Settings
from tollset.solvers.backends.factory import adapter
from tollset.solvers.bilevel.problem import is_leader_problem
from tollset.solvers.certify.answer import Answer
from tollset.solvers.conclusion import conclude
from tollset.solvers.equilibrium.assignment import listed_routes
from tollset.solvers.equilibrium.model import EquilibriumModel
from tollset.solvers.equilibrium.problem import OpenFirstStage, nonlinear_master
from tollset.solvers.equilibrium.side_constrained import solve_equilibrium
from tollset.solvers.evaluation import evaluate, fixed_tolls, toll_vector
from tollset.solvers.problem.components import require_study_model
from tollset.solvers.problem.reading import FlowProblem, read_flow_problem
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start
from tollset.solvers.runtime.monitor import using_pyomo
from tollset.solvers.tolls.objectives import read_objectives, stated_objectives
from tollset.solvers.tolls.phases import phase_one
from tollset.solvers.tolls.policy import Policy, read_policy
from tollset.solvers.tolls.problem import OpenSecondStage, SecondStage, best_tolls

Stage = TypeVar("Stage", bound=SecondStage)

STAGES = "equilibrium", "master", "tolls"


class Study:
    """A network, its travellers, and a Pyomo `model` of goals and policy.

    Edit the model, then solve. Each solve reads the model as it then stands.

    Args:
        network: from `read_network` or `example`.
        classes: classes of vehicles, in place of one class with the network's demand.
        tolls_by_class: whether each class has tolls of its own, `toll[k, a]`.
        modes: a choice between car and public transport.
        elastic: demand that falls with cost.
        route_choice: logit choice, or a list of routes for goals on routes and OD pairs.
        areas: by name, the links of each area whose charge is paid once a trip.
        units: what the network's numbers mean, so that results speak of hours and money.

    Each method that solves takes these options:

    - `gap`: the relative gap to reach; 1e-8 by default.
    - `time_limit`: seconds. Like Ctrl-C, it stops the search, which returns its best valid answer
      or else its last iterate. The call ends within a tenth of the limit or a second, unless
      one round takes longer.
    - `solver`: a name, a Pyomo solver or a `Solver`, for both stages.
    - `toll_solver`: the same, for the toll stage alone.
    - `master`: "native", "pyomo", or by default "auto": native unless `solver` is given.
    - `free_tolls`: once f* is known, allow tolls on every link (Example 6.1).
    - `cuts`: "routes", or "aggregate" for all-or-nothing cuts, which are much slower.
    - `price_schedule`: the slope of tolls on single classes or routes (footnote 11).
    - `starts`: the starting points of a leader's problem; 4 by default.
    - `warm_start`: True to start from the last solve, False, or a `Result` to start from.
    - `progress`: True, False, or a function that is given each round's record. By default progress
      is shown on a terminal and in a notebook.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.goals.shortcut = pyo.Constraint(expr=m.flow[4] <= 1)
    >>> study.solve().status
    'solved'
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
        areas: Mapping[str, Iterable[Any]] | None = None,
        units: Units | None = None,
    ) -> None:
        if not isinstance(network, Network):
            raise InputError("a study needs a network: read one with tollset.read_network")
        covered = {
            name: links if isinstance(links, str) else list(links)
            for name, links in (areas or {}).items()
        }
        given = Travellers(
            tuple(classes), tolls_by_class, modes, elastic, route_choice, covered, units
        )
        travellers, network = resolved(given, network)
        supernetwork = build(network, travellers, listed_routes(network, travellers))
        with using_pyomo():
            self.model: Model = traffic_model(supernetwork)
        self._defaults = Settings()
        self._last: Answer | None = None
        # Marks this study's results.
        self._mark = object()

    def __repr__(self) -> str:
        return "\n".join([f"Study of {self.network.name}", *wording.aligned(self._contents())])

    def _repr_html_(self) -> str:
        return summary_table(f"Study of {self.network.name}", self._contents())

    def _contents(self) -> dict[str, str]:
        found = {"Network": repr(self.network).partition(": ")[2]}
        kinds = (pyo.Constraint, pyo.Objective, pyo.Var)
        if classes := self.model.supernetwork.index.classes:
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
        """The network, with the demand as it now stands."""
        network: Network = self.model.network
        return network

    @property
    def routes(self) -> Any:
        """The listed routes, by the numbers that `model.route_flow` takes."""
        if (supernetwork := self.model.supernetwork).routes is None:
            raise InputError("routes are listed only in a study with a route_choice")
        return frame(tables.route_columns(supernetwork, supernetwork.routes), "route")

    def change_demand(self, change: float | Mapping[tuple[Hashable, Hashable], float]) -> None:
        """Change the demand, and keep the goals and the policy.

        Args:
            change: a factor on all demand, or new volumes by (origin, destination).

        >>> study = tollset.Study(tollset.example("braess"))
        >>> study.change_demand({(1, 2): 10})
        >>> study.solve().summary["trips"]
        10.0
        """
        supernetwork, network = self.model.supernetwork, self.network.with_demand(change)
        classes, listed = supernetwork.travellers.classes, supernetwork.listed
        if not isinstance(change, Mapping):
            classes = tuple(
                c if c.demand is None else replace(c, demand=c.demand.scaled(change))
                for c in classes
            )
        travellers = replace(supernetwork.travellers, classes=classes)
        before = all_trips(self.network, supernetwork.travellers)
        after = all_trips(network, travellers)
        if listed is not None and not after.demand.has_pairs_of(before.demand):
            raise InputError("with listed routes, OD pairs can be neither added nor removed")
        changed = build(network, travellers, listed)
        if not np.array_equal(changed.route_keys, supernetwork.route_keys):
            raise InputError("with listed routes, OD pairs can be neither added nor removed")
        attach(self.model, changed)

    def evaluate(self, tolls: Any = None, **options: Unpack[Options]) -> Result:
        """Find the equilibrium under given tolls. Each goal is shown as met or missed.

        The status is `solved` if all goals are met, and `tolls_insufficient` otherwise.

        Args:
            tolls: a mapping or Series. Its keys are links, turns or the names of areas, and
                every other toll is 0. For one class or mode, write `{("lorry", link): 5}` or
                `{"lorry": {link: 5}}`. By default, the tolls that the model fixes.
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("braess"))
        >>> [round(study.evaluate({4: toll}).summary["total_cost"]) for toll in (0, 20)]
        [552, 498]
        """
        with self._running(options) as run:
            s = self.model.supernetwork
            if tolls is None:
                toll = fixed_tolls(self.model)
            else:
                given = toll_values(self.model, tolls)
                if any(group and group not in s.index.toll_groups for group, _ in given):
                    given = {
                        (g or MODES[0] * bool(s.index.passengers), a): p
                        for (g, a), p in given.items()
                    }
                    s = s.with_tolls_by_class()
                toll = toll_vector(s, given)
            return self._keep(evaluate(self.model, s, toll, run.assigner, self._start(run)))

    def solve(self, objective: Any = None, **options: Unpack[Options]) -> Result:
        """Find the side-constrained equilibrium and the best tolls that achieve it.

        A leader's objective, or a model with actions or queues, makes it the leader's problem
        (3.3). A model with given tolls is evaluated.

        Args:
            objective: a name such as "min_revenue" or "min_total_cost", a function from
                `tollset.objectives`, a Pyomo expression or objective, or a list of these in order
                of priority. By default the model's active objectives, and without any, least
                revenue.
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("ninenode"))
        >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
        >>> round(study.solve(["min_max_toll", "min_revenue"]).summary["max_toll"], 2)
        8.0
        """
        objective = self._objective(objective)
        if objective is None and self._has_given_tolls():
            return self.evaluate(**options)
        with self._running(options) as run:
            if is_leader_problem(self.model, objective):
                from tollset.solvers.bilevel.leader import lead

                settings = run.settings
                if settings.toll_solver or settings.free_tolls or settings.cuts != "routes":
                    raise InputError("toll_solver, free_tolls and cuts do not apply to a leader")
                earlier = self._earlier(settings)
                return self._keep(
                    lead(self.model, objective, run.assigner, earlier, settings.starts)
                )
            # A faulty choice should fail before the long first stage, not after it.
            levels = read_objectives(self.model, objective)
            adapter(run.toll_solver)
            at = self._first_stage(run)
            if not len(at.goals) and not at.problem.optimum and fixed_tolls(self.model).any():
                run.monitor.note(
                    "This study fixes tolls and has no goals, so solve seeks further tolls that "
                    "keep the untolled flows. To see what the fixed tolls do, call "
                    "study.evaluate(), or state them in a scenario as [[tolls.given]]."
                )
            if (
                not len(at.goals)
                and not at.problem.optimum
                and any(v is max_revenue for v in levels)
            ):
                run.monitor.note(
                    "Without goals, max_revenue seeks tolls that keep the untolled flows. For the "
                    "most that an operator can earn, solve for max_operator_revenue."
                )
            attainable = at.converged and not at.adjusted.any() and not at.problem.optimum
            if attainable and len(at.goals) and declared(self.model.policy, PriceList):
                return self._with_listed_prices(at, levels, run)
            return self._with_tolls(at, levels, run)

    def equilibrium(self, **options: Unpack[Options]) -> Result:
        """The first stage alone: f*, with its plain multipliers as tolls. No policy applies.

        Args:
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("ninenode"))
        >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
        >>> round(study.equilibrium().summary["total_cost"], 2)
        2253.92
        """
        with self._running(options) as run:
            at = self._first_stage(run)
            if read_policy(self.model, lambda: (at.flow, at.flow)).families:
                run.monitor.note("This is the first stage: the policy does not bind these tolls.")
            return self._keep(conclude(at, None, run.assigner, run.settings.price_schedule), at)

    def tolls(
        self, equilibrium: Result, objective: Any = None, **options: Unpack[Options]
    ) -> Result:
        """The second stage alone: the best tolls under today's policy, for a result's f*.

        Args:
            equilibrium: an earlier result of this study.
            objective: as for `solve`.
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("ninenode"))
        >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
        >>> round(study.tolls(study.equilibrium(), "min_revenue").summary["revenue"], 2)
        887.57
        """
        with self._running(options) as run:
            levels = read_objectives(self.model, self._objective(objective))
            return self._with_tolls(self._stored(equilibrium), levels, run)

    def equilibrium_problem(self, **options: Unpack[Options]) -> EquilibriumProblem:
        """The first stage, open: its Pyomo model, and the steps of 5.2.1 one by one.

        Args:
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("braess"))
        >>> round(study.equilibrium_problem().solve().summary["total_cost"])
        552
        """
        with self._running(options) as run:
            stage = OpenFirstStage(self.model, self._flow_problem(), run.assigner, self._start(run))
            return EquilibriumProblem(stage, run.settings, self._keep)

    def toll_problem(
        self,
        equilibrium: Result | None = None,
        objective: Any = None,
        form: str = "differences",
        **options: Unpack[Options],
    ) -> TollProblem:
        """The second stage, open: the Pyomo model of [TOP] for a result's f*, and its cuts.

        Args:
            equilibrium: an earlier result of this study; by default the first stage is solved now.
            objective: as for `solve`.
            form: "differences", whose rows compare two routes, or "literal": (5.1) with π.
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("ninenode"))
        >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
        >>> round(study.toll_problem(form="literal").solve().summary["revenue"], 1)
        887.6
        """
        with self._running(options) as run:
            levels = read_objectives(self.model, self._objective(objective))
            at = self._finished(equilibrium, run)
            stage = self._second_stage(OpenSecondStage, at, levels, run, form)
            return TollProblem(stage, run.settings, self._keep)

    def toll_ranges(
        self, equilibrium: Result | None = None, **options: Unpack[Options]
    ) -> TollRanges:
        """Each link's least and greatest toll among those that are permitted and achieve f*.

        It takes two linear programs for each link.

        Args:
            equilibrium: an earlier result of this study; by default the first stage is solved now.
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("ninenode"))
        >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
        >>> study.toll_ranges().unique
        False
        """
        from tollset.solvers.tolls.ranges import extremes, is_unique
        from tollset.solvers.tolls.regularity import is_regular

        with self._running(options) as run:
            at = self._finished(equilibrium, run)
            stage = self._second_stage(SecondStage, at, [], run)
            least, greatest, seen = extremes(stage, run.toll_solver, run.monitor)
            if stage.policy.families:
                whole = SecondStage(at, stage.policy.only([]), [], run.settings.free_tolls)
                seen = extremes(whole, run.toll_solver, run.monitor)[2]
            columns = tables.ranges(at.supernetwork, least, greatest)
            regular = is_regular(stage.rows.separator, seen)
            return TollRanges(columns, is_unique(at, least, greatest), regular)

    def write(
        self, path: StrPath, stage: str = "tolls", objective: Any = None, **options: Unpack[Options]
    ) -> None:
        """Write a stage's model as a file for any solver.

        Args:
            path: a name that ends in .lp, .mps or .nl.
            stage: "equilibrium" for the whole first stage in node form, "master" for its last
                quadratic program, or "tolls" for the toll problem with the rows of T that its
                solution needed.
            objective: as for `solve`.
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("ninenode"))
        >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
        >>> study.write("tolls.lp")
        """
        from tollset.solvers.equilibrium.export import equilibrium_model, master_model

        model_format(Path(path))
        if stage not in STAGES:
            raise InputError(f"there is no stage '{stage}': {suggestion(stage, STAGES)}")
        with self._running(options) as run:
            if stage == "equilibrium":
                self._flow_problem()
                return write_model(equilibrium_model(self.model), Path(path))
            at = self._finished(None, run)
            if stage == "master":
                return write_model(master_model(at, run.assigner), Path(path))
            levels = read_objectives(self.model, self._objective(objective))
            second = self._second_stage(SecondStage, at, levels, run)
            second.solve(run.toll_solver, run.monitor)
            write_model(second.stage.model, Path(path))

    def _running(self, options: Options) -> AbstractContextManager[Run]:
        settings = self._defaults.updated(**options)
        with using_pyomo():
            require_study_model(self.model)
        return running(settings, self.model.supernetwork)

    def _has_given_tolls(self) -> bool:
        with using_pyomo():
            require_study_model(self.model)
            given = declared(self.model.policy, GivenTolls)
            return bool(given) and not stated_objectives(self.model)

    def _objective(self, given: Any) -> Any:
        return self._defaults.objective if given is None else given

    def _earlier(self, settings: Settings) -> Answer | None:
        if isinstance(settings.warm_start, Result):
            return answer_of(settings.warm_start)
        return self._last if settings.warm_start else None

    def _start(self, run: Run) -> Start | None:
        return earlier.start if (earlier := self._earlier(run.settings)) else None

    def _keep(self, answer: Answer, at: SideConstrainedEquilibrium | None = None) -> Result:
        self._last = answer
        return Result(answer, (self._mark, at) if at else None)

    def _flow_problem(self) -> FlowProblem:
        if is_leader_problem(self.model, None):
            raise ModelError("a model with actions or queues has no separate stages: use solve")
        return read_flow_problem(self.model, self.model.goals)

    def _first_stage(self, run: Run) -> SideConstrainedEquilibrium:
        problem, master = self._flow_problem(), None
        costs, anchor = run.assigner.anchored(problem.costs)
        if solver := run.nonlinear_solver:
            master = nonlinear_master(EquilibriumModel(self.model, problem), solver, run.monitor)
        start = self._start(run) or anchor
        return solve_equilibrium(replace(problem, costs=costs), run.assigner, start, master)

    def _policy(self, at: SideConstrainedEquilibrium, run: Run) -> Policy:
        start = Start(at.supernetwork, at.routes)

        @cache
        def untolled() -> tuple[Floats, Floats]:
            today = run.assigner.untolled(at.problem.costs, start)
            return today.least_costs(), today.mean_costs()

        return read_policy(self.model, untolled)

    def _second_stage(
        self,
        kind: type[Stage],
        at: SideConstrainedEquilibrium,
        levels: list[Any],
        run: Run,
        form: str = "differences",
    ) -> Stage:
        free, aggregate = run.settings.free_tolls, run.settings.cuts == "aggregate"
        return kind(at, self._policy(at, run), levels, free, form, aggregate)

    def _with_tolls(self, at: SideConstrainedEquilibrium, levels: list[Any], run: Run) -> Result:
        tolls, free, aggregate = None, run.settings.free_tolls, run.settings.cuts == "aggregate"
        if at.converged:
            policy = self._policy(at, run)
            tolls = best_tolls(at, policy, levels, run.toll_solver, run.monitor, free, aggregate)
        return self._keep(conclude(at, tolls, run.assigner, run.settings.price_schedule), at)

    def _with_listed_prices(
        self, at: SideConstrainedEquilibrium, levels: list[Any], run: Run
    ) -> Result:
        """Listed tolls that reproduce f*, or else the best at the flows that they produce."""
        from tollset.solvers.bilevel.leader import best_listed_prices

        solver = adapter(run.toll_solver)
        stage = self._second_stage(SecondStage, at, [], run)
        with stage.searching(solver, run.monitor) as search:
            outcome = phase_one(search)
        if outcome.has_solution or outcome.stopped:
            return self._with_tolls(at, levels, run)
        first, tollable = conclude(at, None, run.assigner), stage.stage.touched
        run.monitor.note(
            "No listed prices reproduce the goal flow f*, so each was judged at its own flows."
        )
        return self._keep(
            best_listed_prices(
                self.model, levels, tollable, run.assigner, first, run.settings.starts
            )
        )

    def _stored(self, result: Result) -> SideConstrainedEquilibrium:
        mark, at = (isinstance(result, Result) and first_stage_of(result)) or (None, None)
        if at is None or mark is not self._mark:
            raise InputError(
                "the equilibrium must be a two-stage result of this study; "
                "to go on from another result, pass it to solve as warm_start"
            )
        if not at.solves(self._flow_problem()):
            note = "This equilibrium is for other goals, costs or demand than the study now has."
            at = replace(at, notes=(*at.notes, note))
        return at

    def _finished(self, result: Result | None, run: Run) -> SideConstrainedEquilibrium:
        at = self._first_stage(run) if result is None else self._stored(result)
        if not at.converged:
            raise SolverError("the equilibrium is unfinished, so there is no toll problem yet")
        if at.needs_circling:
            raise ModelError(
                "the toll set is empty: the goals need subsidies that pay for circling"
            )
        return at


def defaults_of(study: Study) -> Settings:
    """The settings that a solve starts from."""
    return study._defaults


def with_defaults(study: Study, defaults: Settings) -> Study:
    """The same model with these settings, and no earlier solve to start from."""
    other = copy(study)
    other._defaults, other._last = defaults, None
    return other
