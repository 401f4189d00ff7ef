"""A network, a Pyomo model of goals and policy, and the means to solve them."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from types import EllipsisType
from typing import Annotated, Any, Literal

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from tollset.analysis import tables
from tollset.analysis.tables import frame
from tollset.classes import charge_today, resolved, varied
from tollset.errors import InputError, ModelError, SolverError, listing, printable
from tollset.fitting import FittedDemand, with_fitted_trips, with_own_trips
from tollset.io.counts import read_counts
from tollset.io.link_values import read_toll_file
from tollset.io.output.model_files import model_format, write_model
from tollset.labels import Key
from tollset.markup import summary_table
from tollset.models.arguments import toll_values
from tollset.models.base import Model, attach, parameter_link_value, points_at, traffic_model
from tollset.models.copying import BaseStudy, carry_over
from tollset.models.declarations import GivenTolls, declared
from tollset.network.arrays import Floats
from tollset.network.network import LinkRef, Network
from tollset.network.supernetwork.cases import Case, in_case, require_cases, scaled
from tollset.network.supernetwork.steps import all_trips, build, taken
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import (
    Elastic,
    Modes,
    Period,
    RouteChoice,
    TimeChoice,
    Travellers,
    UserClass,
)
from tollset.network.units import Units
from tollset.notes import note
from tollset.problems import EquilibriumProblem, TollProblem
from tollset.result import Result, StrPath, TollRanges, answer_of, first_stage_of
from tollset.results import wording
from tollset.solvers import solve
from tollset.solvers.bilevel.derivatives import link_derivatives
from tollset.solvers.certify.answer import Answer
from tollset.solvers.counts.fit import fit_demand
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.equilibrium.model import OpenFirstStage
from tollset.solvers.equilibrium.route_generation import listed_routes
from tollset.solvers.outer_loop import OuterLoop, with_what_is_left
from tollset.solvers.problem.compilation import (
    Problem,
    asks_for_leader,
    compile_problem,
    has_actions,
    read_toll_objectives,
    stated_objectives,
)
from tollset.solvers.problem.components import require_study_model
from tollset.solvers.problem.policy import fixed_tolls, require_reach, toll_vector
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.runtime import using_pyomo
from tollset.solvers.settings import Settings
from tollset.solvers.solve import Posed
from tollset.solvers.tolls.problem import OpenSecondStage, SecondStage
from tollset.tables.options import Reading
from tollset.typed import Finite, Positive, require, typed

FITTED = (
    "The trips were fitted to {after[counts]:,} counts. The error on counts that the fit did not "
    "see is {after[rmse_percent]:.0f}%, against {before[rmse_percent]:.0f}% before."
)


@typed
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
        periods: the parts of a day, each with a block `model.period[name]`.
        time_choice: a choice among those periods.
        trip_cap: the most that one trip pays in tolls.
        toll_road: the links on which a `Journey` is priced from its entry to its exit.
        cases: possible futures, in all of which the same tolls must meet the goals.
        today: the tolls that are charged today, in any form that `evaluate` takes. The trips are
            those under these tolls, and all gains are measured from them. Tolls that are neither
            given nor decided stay as they are.

    Each method that solves takes these options:

    - `gap`: the relative gap to reach; 1e-8 by default.
    - `time_limit`: seconds. Like Ctrl-C, it stops the search, which returns its best valid answer
      or else its last iterate. Of several cases, that is one case's alone. The call ends within a
      tenth of the limit or a second, unless one round takes longer.
    - `solver`: a name, a Pyomo solver or a `Solver`, for both stages.
    - `toll_solver`: the same, for the toll stage alone.
    - `master`: "native", "pyomo", or by default "auto": native unless `solver` is given.
    - `free_tolls`: once f* is known, allow tolls on every link (Example 6.1).
    - `cuts`: "routes", or "aggregate" for all-or-nothing cuts, which are much slower.
    - `price_schedule`: the slope of tolls on single classes or routes (footnote 11).
    - `search`: False stops after the two stages, even if no permitted tolls reproduce f*.
    - `starts`: the starting points of a search; 4 by default.
    - `executor`: a `concurrent.futures.Executor` for the equilibria of a study's cases.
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
        periods: Iterable[Period] = (),
        time_choice: TimeChoice | None = None,
        cases: Iterable[Case] = (),
        trip_cap: Positive | None = None,
        toll_road: Iterable[Any] | None = None,
        today: Any = None,
    ) -> None:
        covered = {name: list(links) for name, links in (areas or {}).items()}
        choices = modes, elastic, route_choice
        day = tuple(periods), time_choice
        given = Travellers(tuple(classes), tolls_by_class, *choices, covered, units, *day)
        if toll_road is not None and not (toll_road := list(toll_road)):
            raise InputError("the toll_road needs a list of links")
        given = replace(given, trip_cap=trip_cap, toll_road=toll_road or ())
        require_cases(cases := list(cases), given)
        travellers, network, self._cases = resolved(given, network, cases)
        self._defaults = Settings()
        self._begin(build(network, travellers, listed_routes(network, travellers)))
        if today is not None:
            with using_pyomo():
                charge_today(self.model, today)

    def _begin(self, s: Supernetwork) -> None:
        for case in (case for case in self._cases if not case.has_only_factors):
            in_case(s, case)
        self.model: Model = self._new_model(s)
        self._last: Answer | None = None
        # Marks this study's results.
        self._mark = object()

    @using_pyomo()
    def _new_model(self, s: Supernetwork) -> Model:
        model = traffic_model(s)
        if any(case.network is not None for case in self._cases):
            parameter_link_value(model)
        # Rules and the search take only the tolls that the model has mentioned.
        points_at(model, list(dict.fromkeys(site for *_, site in s.travellers.today)))
        return model

    def variant(
        self,
        network: Network | None = None,
        *,
        classes: Iterable[UserClass] | None = None,
        modes: Modes | None = None,
        periods: Iterable[Period] | None = None,
        areas: Mapping[str, Iterable[Any]] | None = None,
        toll_road: Iterable[Any] | None = None,
        trip_cap: Positive | EllipsisType | None = ...,
    ) -> "Study":
        """A study with other roads, services or tariffs, whose travellers respond from this base.

        All its gains count from this study under today's tolls. Its model starts without goals or
        policy, and keeps any costs written by hand, actions and queues. What is not passed stays.

        Args:
            network: an edited copy of `study.network`. It may add and remove links.
            classes: the same classes, with other `links`, `pays` or `existing_tolls`. They need
                not repeat their trips.
            modes: the same choice, with another service or `fare`.
            periods: the same periods, with another `network` or other links `closed`.
            areas: as for `Study`.
            toll_road: as for `Study`, or an empty list for none.
            trip_cap: as for `Study`, or None for no cap.

        >>> study = tollset.Study(tollset.example("braess"))
        >>> roads = study.network.with_links(study.network.links.drop(4))
        >>> round(study.variant(roads).evaluate({}).summary["welfare_change"])
        54
        """
        lists = {"classes": classes, "periods": periods, "toll_road": toll_road}
        changes: dict[str, Any] = {
            name: tuple(own) for name, own in lists.items() if own is not None
        }
        changes |= {
            name: own for name, own in [("modes", modes), ("areas", areas)] if own is not None
        }
        changes |= {} if trip_cap is ... else {"trip_cap": trip_cap}
        old = self.model.supernetwork
        travellers, network = varied(old, self._cases, network, changes)
        listed = old.listed if travellers.generates_routes else listed_routes(network, travellers)
        s = build(network, travellers, listed)
        today = {
            key: toll for key, toll in travellers.today.items() if key[-1] in s.index.site_position
        }
        other = copy(self)
        other._defaults = replace(self._defaults, objective=None)
        other._begin(replace(s, travellers=replace(travellers, today=today)))
        with using_pyomo():
            require_study_model(self.model)
            if (base := getattr(self.model, "base_study", None)) is None:
                carry_over(self.model, (base := BaseStudy(self._new_model(old))).model)
            other.model.base_study = base
            carry_over(self.model, other.model)
        return other

    def __repr__(self) -> str:
        return printable(
            "\n".join([f"Study of {self.network.name}", *wording.aligned(self._contents())])
        )

    def _repr_html_(self) -> str:
        return summary_table(f"Study of {self.network.name}", self._contents())

    def _contents(self) -> dict[str, str]:
        found = {"Network": repr(self.network).partition(": ")[2]}
        kinds = (pyo.Constraint, pyo.Objective, pyo.Var)
        if classes := self.model.supernetwork.index.labels:
            found["Classes"] = listing(classes)
        if periods := self.model.supernetwork.travellers.periods:
            found["Periods"] = listing(period.name for period in periods)
        if self._cases:
            found["Cases"] = listing(case.name for case in self._cases)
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

    @property
    def journeys(self) -> Any:
        """The `entry`, `exit` and `length` of each journey on the toll road, by its `Journey`."""
        s = self.model.supernetwork
        return frame(tables.journey_columns(s)).set_axis(list(s.index.journeys))

    def change_demand(self, change: Any) -> None:
        """Change the demand, and keep the goals and the policy.

        Args:
            change: as for `Network.with_demand`. A factor applies to all trips, also to those that
                classes and periods have of their own.

        >>> study = tollset.Study(tollset.example("braess"))
        >>> study.change_demand({(1, 2): 10})
        >>> study.solve().summary["trips"]
        10.0
        """
        supernetwork, network = self.model.supernetwork, self.network.with_demand(change)
        travellers, listed = supernetwork.travellers, supernetwork.listed
        if not hasattr(change, "items"):
            travellers = scaled(network, travellers, change)[1]
        elif Key() not in taken(travellers):
            raise InputError(
                "every period or class has its own trips, so the network's do not count"
            )
        before = all_trips(self.network, supernetwork.travellers)
        after = all_trips(network, travellers)
        if listed is not None and not after.demand.has_pairs_of(before.demand):
            raise InputError("with listed routes, OD pairs can be neither added nor removed")
        changed = build(network, travellers, listed)
        if not np.array_equal(changed.route_keys, supernetwork.route_keys):
            raise InputError("with listed routes, OD pairs can be neither added nor removed")
        attach(self.model, changed)

    def evaluate(self, tolls: Any = None, **options: Any) -> Result:
        """Find the equilibrium under given tolls. Each goal is shown as met or missed.

        The status is `solved` if all goals are met, and `tolls_insufficient` otherwise.

        Args:
            tolls: a mapping or Series, or a result's table `links`. Its keys are links, turns,
                journeys or the names of areas, and every other toll stays as today. For one class
                or mode, write `{("lorry", link): 5}` or `{"lorry": {link: 5}}`, and likewise for
                one period. Without a period's name a toll holds all day. By default, the tolls that
                the model fixes.
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("braess"))
        >>> [round(study.evaluate({4: toll}).summary["total_cost"]) for toll in (0, 20)]
        [552, 498]
        """
        with self._running(options) as (assigner, settings):
            given = None if tolls is None else toll_values(self.model, tolls)
            s = self.model.supernetwork.able_to_charge(given or ())

            def toll_of(problem: Problem) -> Floats:
                toll = fixed_tolls(problem.policy) if given is None else toll_vector(s, given)
                require_reach(s, toll)
                return toll

            compile_on = partial(compile_problem, self.model, optimise=False)
            loop = OuterLoop(compile_on, s, self._cases, assigner, self._earlier(settings))
            return self._keep(loop.evaluate(toll_of))

    def solve(self, objective: Any = None, **options: Any) -> Result:
        """Find the side-constrained equilibrium and the best tolls that achieve it.

        If no permitted tolls reproduce its flows, a search looks for others that meet the goals.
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
        with self._running(options) as (assigner, settings):
            if (has_actions(self.model) or asks_for_leader(objective)) and (
                settings.toll_solver
                or settings.free_tolls
                or settings.aggregate_cuts
                or not settings.search
            ):
                raise InputError(
                    "toll_solver, free_tolls, cuts and search do not apply to a leader"
                )
            compile_on = partial(
                compile_problem, self.model, objective=objective, free=settings.free_tolls
            )
            loop = self._loop(compile_on, assigner, settings)
            return self._keep(loop.solve(partial(solve.solve, settings)))

    def fit_demand(
        self,
        counts: Any,
        max_change: Annotated[Finite, Field(ge=1e-6)] | None = None,
        screenlines: Mapping[str, Iterable[Any]] | None = None,
        *,
        columns: Mapping[str, str] = {},
        ignore: Any = (),
        **options: Any,
    ) -> FittedDemand:
        """Adjust the trips so that today's equilibrium matches the counts, and stay near the prior.

        This study stays as it is. A pair without trips gets none.

        Args:
            counts: as for `Result.against_counts`.
            max_change: the share by which any pair's trips may change, such as 0.3 for 30%.
            screenlines: as for `Result.against_counts`.
            columns: likewise.
            ignore: likewise.
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("ninenode"))
        >>> study.fit_demand({6: 35, 9: 45}).after.summary["geh_below_5"]
        1.0
        """
        with self._running(options) as (assigner, _):
            s = self.model.supernetwork
            compile_on = partial(compile_problem, self.model, optimise=False)
            if s.travellers.base:
                raise InputError("counts are of today's roads: fit the base, and then vary that")
            if s.travellers.elastic and s.travellers.elastic.reference_cost is not None:
                raise InputError(
                    "with a reference_cost, the given trips are not today's: fit a study without it"
                )
            read = read_counts(counts, s, Reading(columns=columns, ignore=ignore))
            prior = OuterLoop(compile_on, s, (), assigner, None)
            fit = fit_demand(prior.posed[0].problem, read, max_change, assigner)
            with assigner.monitor.overtime():
                before = prior.evaluate(_today)
                fitted = with_fitted_trips(s, fit)
                after = OuterLoop(compile_on, fitted, (), assigner, before).evaluate(_today)
            study = copy(self)
            study.model, study._last, study._mark = self.model.clone(), after, object()
            if fit.cells.by_class or fit.cells.by_period:
                study._cases = [with_own_trips(case, s) for case in self._cases]
            found = FittedDemand(study, fit, read, (before, after), screenlines or {})
            said = FITTED.format(before=found.before.summary, after=found.held_out.summary)
            network = replace(fitted.network, notes=(*fitted.network.notes, said))
            attach(study.model, replace(fitted, network=network))
            return found

    def sensitivity(self, result: Result, sites: Iterable[LinkRef], **options: Any) -> Any:
        """The derivatives of a result's flows: a row for each link, and a column for each toll.

        Where a change in a toll would bring an unused route into use, the equilibrium is degenerate
        and that column holds at most on one side. A warning says so, and `attrs["one_sided"]` lists
        those tolls.

        Args:
            result: any result of this study. With cases, the derivatives are expectations.
            sites: the tolls, each like a key of those that `evaluate` takes.
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("braess"))
        >>> study.sensitivity(study.evaluate({4: 6.5}), [4])[4].round(3).tolist()
        [-0.077, 0.077, 0.077, -0.154, -0.077]
        """
        answer, sites = answer_of(result), [tuple(a) if isinstance(a, list) else a for a in sites]
        if answer.supernetwork.travellers.has_spread:
            raise InputError(
                "the bins of a spread have no true derivatives: evaluate two nearby tolls"
            )
        if answer.summary.status == "not_converged" or not sites:
            raise InputError("derivatives need a finished result, and at least one site")
        with self._running(options) as (assigner, _):
            if answer.supernetwork.index.sites != self.model.supernetwork.index.sites:
                raise InputError("the result has other links or sites than this study")
            tolls = [toll_values(self.model, {site: 1}) for site in sites]
            moved, one_sided = link_derivatives(answer, tolls, assigner)
        table = frame({str(k): own for k, own in enumerate(moved)})
        table = table.set_axis(answer.network.link_ids).set_axis(sites, axis=1)
        table.attrs["one_sided"] = kinked = list(compress(sites, one_sided))
        if kinked:
            warnings.warn(
                f"The equilibrium is degenerate, so the derivatives by {listing(kinked)} are "
                "one-sided.",
                stacklevel=3,
            )
        return table

    def equilibrium(self, **options: Any) -> Result:
        """The first stage alone: f*, with its plain multipliers as tolls. No policy applies.

        Args:
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("ninenode"))
        >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
        >>> round(study.equilibrium().summary["total_cost"], 2)
        2253.92
        """
        with self._running(options) as (assigner, settings):

            def first_stage(cases: list[Posed], *_: Any) -> list[Answer]:
                (solution,) = solve.first_stages(cases, assigner)
                return solve.conclude([(cases[0].problem, solution)], None, assigner, settings)

            compile_on = partial(self._staged, free=settings.free_tolls)
            return self._keep(self._loop(compile_on, assigner, settings).solve(first_stage))

    def tolls(self, equilibrium: Result, objective: Any = None, **options: Any) -> Result:
        """The second stage alone: the best tolls under the present policy, for a result's f*.

        Args:
            equilibrium: an earlier result of this study.
            objective: as for `solve`.
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("ninenode"))
        >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
        >>> round(study.tolls(study.equilibrium(), "min_revenue").summary["revenue"], 2)
        887.57
        """
        with self._running(options) as (assigner, settings):
            problem, solution = self._stored(equilibrium, objective, assigner, settings)
            (answer,) = solve.second_stage([problem], [solution], assigner, settings)
            return self._keep(with_what_is_left(answer, assigner.monitor))

    def equilibrium_problem(self, **options: Any) -> EquilibriumProblem:
        """The first stage, open: its Pyomo model, and the steps of 5.2.1 one by one.

        Args:
            **options: those of every solve; see `Study`.

        >>> study = tollset.Study(tollset.example("braess"))
        >>> round(study.equilibrium_problem().solve().summary["total_cost"])
        552
        """
        with self._running(options) as (assigner, settings):
            problem, earlier = self._staged(self.model.supernetwork), self._earlier(settings)
            variables, start = problem.policy.variables, earlier.start if earlier else None
            stage = OpenFirstStage(variables, problem.flows, assigner, start)
            return EquilibriumProblem(stage, problem, settings, self._keep)

    def toll_problem(
        self,
        equilibrium: Result | None = None,
        objective: Any = None,
        form: str = "differences",
        **options: Any,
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
        with self._running(options) as (assigner, settings):
            problem, solution = self._finished(equilibrium, objective, assigner, settings)
            asked = solution, problem.policy, problem.objectives, settings.free_tolls
            stage = OpenSecondStage(*asked, form, settings.aggregate_cuts)
            return TollProblem(stage, problem, settings, self._keep)

    def toll_ranges(self, equilibrium: Result | None = None, **options: Any) -> TollRanges:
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
        from tollset.solvers.tolls.problem import extremes, is_regular, is_unique

        with self._running(options) as (assigner, settings):
            problem, solution = self._finished(
                equilibrium, None, assigner, settings, optimise=False
            )
            stage = SecondStage(
                solution, problem.policy, [], settings.free_tolls, aggregate=settings.aggregate_cuts
            )
            least, greatest, seen = extremes(stage, settings.second_solver, assigner.monitor)
            if stage.policy.families:
                whole = SecondStage(solution, stage.policy.only([]), [], settings.free_tolls)
                seen = extremes(whole, settings.second_solver, assigner.monitor)[2]
            columns = tables.ranges(solution.supernetwork, least, greatest)
            regular = is_regular(stage.rows.separator, seen)
            return TollRanges(columns, is_unique(solution, least, greatest), regular)

    def write(
        self,
        path: StrPath,
        stage: Literal["equilibrium", "master", "tolls"] = "tolls",
        objective: Any = None,
        **options: Any,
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
        from tollset.solvers.equilibrium.model import equilibrium_model, master_model

        model_format(Path(path))
        with self._running(options) as (assigner, settings):
            if stage == "equilibrium":
                standing = self._staged(self.model.supernetwork).flows.standing
                if standing is not None and standing.any():
                    raise ModelError(
                        "the node form has no place for tolls that stay as today: write the master"
                    )
                return write_model(equilibrium_model(self.model), Path(path))
            problem, solution = self._finished(
                None, objective, assigner, settings, optimise=stage == "tolls"
            )
            if stage == "master":
                return write_model(master_model(solution, assigner), Path(path))
            asked = solution, problem.policy, problem.objectives, settings.free_tolls
            second = SecondStage(*asked, aggregate=settings.aggregate_cuts)
            second.solve(settings.second_solver, assigner.monitor)
            write_model(second.stage.model, Path(path))

    @contextmanager
    def _running(self, options: Mapping[str, Any]) -> Iterator[tuple[Assigner, Settings]]:
        settings = replace(self._defaults, **options)
        require("warm_start", settings.warm_start, bool | Result)
        with settings.running(self.model.supernetwork) as assigner:
            require_study_model(self.model)
            yield assigner, settings

    def _loop(
        self, compile_on: Callable[[Supernetwork], Problem], assigner: Assigner, settings: Settings
    ) -> OuterLoop:
        s, earlier = self.model.supernetwork, self._earlier(settings)
        return OuterLoop(compile_on, s, self._cases, assigner, earlier)

    def _has_given_tolls(self) -> bool:
        with using_pyomo():
            require_study_model(self.model)
            given = declared(self.model.policy, GivenTolls)
            return bool(given) and not stated_objectives(self.model)

    def _objective(self, given: Any) -> Any:
        return self._defaults.objective if given is None else given

    def _earlier(self, settings: Settings) -> Answer | None:
        if not isinstance(warm_start := settings.warm_start, Result):
            return self._last if warm_start else None
        if not warm_start.network.has_layout_of(self.network):
            raise InputError("the earlier result is for a network with other links or zones")
        return answer_of(warm_start)

    def _keep(self, answer: Answer) -> Result:
        self._last = answer
        return Result(answer, self._mark)

    def _staged(
        self, s: Supernetwork, objective: Any = None, optimise: bool = False, free: bool = False
    ) -> Problem:
        """The problem, for one stage alone."""
        if self._cases:
            raise ModelError("a study with cases has no separate stages: use solve")
        if s.travellers.has_spread:
            raise ModelError("a study with a spread has no separate stages: use solve")
        if has_actions(self.model):
            raise ModelError("a model with actions or queues has no separate stages: use solve")
        chosen = read_toll_objectives(self.model, self._objective(objective)) if optimise else []
        return replace(compile_problem(self.model, s, optimise=False, free=free), objectives=chosen)

    def _stored(
        self,
        result: Result,
        objective: Any,
        assigner: Assigner,
        settings: Settings,
        optimise: bool = True,
    ) -> tuple[Problem, SideConstrainedEquilibrium]:
        """The present problem, for the flows and costs of an earlier first stage."""
        if self._cases:
            self._staged(self.model.supernetwork)
        solution = first_stage_of(result, self._mark) if isinstance(result, Result) else None
        if solution is None:
            raise InputError(
                "the equilibrium must be a two-stage result of this study; "
                "to go on from another result, pass it to solve as warm_start"
            )
        problem = self._staged(solution.supernetwork, objective, optimise, settings.free_tolls)
        now = self.model.supernetwork.graph.demand
        if not (
            np.array_equal(now, solution.supernetwork.graph.demand)
            and solution.solves(problem.flows)
        ):
            solution = replace(solution, notes=(*solution.notes, note("stale_equilibrium")))
        return replace(problem, flows=solution.problem), solution

    def _finished(
        self,
        result: Result | None,
        objective: Any,
        assigner: Assigner,
        settings: Settings,
        optimise: bool = True,
    ) -> tuple[Problem, SideConstrainedEquilibrium]:
        if result is None:
            compile_on = partial(
                self._staged, objective=objective, optimise=optimise, free=settings.free_tolls
            )
            cases = self._loop(compile_on, assigner, settings).posed
            problem, (solution,) = cases[0].problem, solve.first_stages(cases, assigner)
        else:
            problem, solution = self._stored(result, objective, assigner, settings, optimise)
        if not solution.converged:
            raise SolverError("the equilibrium is unfinished, so there is no toll problem yet")
        if solution.needs_cycles:
            raise ModelError("the toll set is empty: the goals need subsidies that pay for cycles")
        return solve.with_caps(problem, solution, assigner), solution


def _today(problem: Problem) -> Floats:
    return problem.supernetwork.today


def cases_of(study: Study) -> list[Case]:
    return study._cases


def defaults_of(study: Study) -> Settings:
    """The settings that a solve starts from."""
    return study._defaults


def with_defaults(study: Study, defaults: Settings) -> Study:
    """The same model with these settings, and no earlier solve to start from."""
    other = copy(study)
    other._defaults, other._last = defaults, None
    return other


@typed
def read_tolls(path: StrPath, study: Study, **options: Any) -> dict[Any, float]:
    """Tolls from a table, as `Study.evaluate` takes them.

    Args:
        path: a file with a column `toll`, by `link`, by `from` and `to`, or by `entry` and `exit`,
            and perhaps by `period` and `class`. Or a matrix with a row for each entry of the toll
            road and a column for each exit.
        study: the study that they are for.
        **options: `columns`, `ignore`, `encoding` and `decimal`, as for `read_network`.

    >>> study = tollset.Study(tollset.example("braess"), toll_road=[1, 4])
    >>> from pathlib import Path
    >>> _ = Path("prices.csv").write_text("entry,3,4\\n1,2,3\\n3,,1.5\\n")
    >>> tollset.read_tolls("prices.csv", study)[tollset.Journey(1, 4)]
    3.0
    """
    return read_toll_file(Path(path), study.model.supernetwork, Reading(**options))
