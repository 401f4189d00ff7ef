"""[TOP] for one f*: its model, which a modeller may edit, its driver, and each toll's range.

The regularity condition of 5.2.2 asks that under every toll in T each cheapest route can be in use.
Route flows are not unique, so a route counts as used if some decomposition of f* uses it. Routes
are handled by origin: a route is cheapest exactly if each of its links is tight for its origin.
"""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.objective import ObjectiveData
from scipy import sparse

from tollset.errors import InputError, ModelError, SolverError, listing, suggestion
from tollset.models.base import active, is_within
from tollset.models.copying import Statements
from tollset.models.declarations import CostCap, declared
from tollset.models.expressions import leaves, variables_in
from tollset.models.objectives import BoothCount, minimise
from tollset.network.arrays import Flags, Floats, Ints, owners
from tollset.network.paths.routes import Graph, Routes
from tollset.notes import note
from tollset.solvers.backends.adapter import Adapter, presolved
from tollset.solvers.backends.arrays import linear_program
from tollset.solvers.backends.factory import adapter
from tollset.solvers.entropy.split import Groups, cheapest_bushes
from tollset.solvers.problem.compilation import (
    Findings,
    Reference,
    Score,
    TollObjective,
    Unbounded,
    default_objective,
    is_expression,
)
from tollset.solvers.problem.components import limits, require_interval, require_known_kinds
from tollset.solvers.problem.policy import Policy, toll_bounds
from tollset.solvers.problem.reading import Row
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.runtime import Monitor, OutOfTime
from tollset.solvers.tolls.cutting import CuttingPlanes, Snapshot, limit_booths
from tollset.solvers.tolls.model import (
    MultiplierDecomposition,
    StatedObjective,
    TollModel,
    state_objective,
)
from tollset.solvers.tolls.phases import Diagnosis, Tolls, phase_one, phase_two, with_objective
from tollset.solvers.tolls.rows import Aggregate, Differences, Literal, Rows, Separator

FORMS: dict[str, type[Rows]] = {"differences": Differences, "literal": Literal}


def best_tolls(
    solution: SideConstrainedEquilibrium,
    policy: Policy,
    priorities: list[TollObjective],
    solver: Any,
    monitor: Monitor,
    free: bool,
    aggregate: bool,
) -> Tolls:
    """Solve [TOP]. A plain assignment has nothing to choose or to keep, and needs no model."""
    plain = not (len(solution.goals) or solution.problem.optimum or free or policy.families)
    is_default = len(priorities) == 1 and priorities[0] is default_objective
    if plain and solution.problem.standing is None and is_default:
        none = Snapshot(np.zeros_like(solution.state.toll), solution.multipliers, {}, [])
        return Tolls(none, Findings(scores=(Score(0.0, 1, 0.0),)), policy, priorities)
    try:
        return SecondStage(solution, policy, priorities, free, aggregate=aggregate).solve(
            solver, monitor
        )
    except OutOfTime:
        return Tolls(None)


class SecondStage:
    """At rest, the model's one active objective is the first of the `priorities`."""

    def __init__(
        self,
        solution: SideConstrainedEquilibrium,
        policy: Policy,
        priorities: list[TollObjective],
        free: bool = False,
        form: str = "differences",
        aggregate: bool = False,
    ) -> None:
        if form not in FORMS:
            raise InputError(f"there is no form '{form}': {suggestion(form, FORMS)}")
        if aggregate and form == "literal":
            raise InputError("the literal form has a row for each route, and no aggregate cuts")
        if not solution.marginal and any(v is Reference.MARGINAL_COST for v in priorities):
            raise ModelError(
                "marginal-cost tolls need the system optimum on all links, and with classes, "
                "tolls by class without exemptions"
            )
        self.solution = solution
        self.policy = policy
        decomposition = MultiplierDecomposition.of(solution)
        self.stage = TollModel(
            solution, policy, decomposition.freed(policy.choosable) if free else decomposition
        )
        self.rows = (Aggregate if aggregate else FORMS[form])(self.stage, Separator(solution))
        self.objectives = [state_objective(self.stage, given) for given in priorities]
        for stated in self.objectives[:1]:
            stated.activate()

    @contextmanager
    def searching(self, solver: Adapter, monitor: Monitor) -> Iterator[CuttingPlanes]:
        """Meanwhile no objective is active, and rows on one variable are its bounds."""
        resting = active(self.stage.model, pyo.Objective)
        before = [
            next((a for a in self.objectives if a.objective is o), StatedObjective(o, o))
            for o in resting
        ]
        for stated in before:
            stated.deactivate()
        try:
            with presolved(self.stage.model, self.rows.is_generated):
                yield CuttingPlanes(self.rows, solver, monitor)
        finally:
            for stated in before:
                stated.activate()

    def solve(self, solver: Any, monitor: Monitor) -> Tolls:
        priorities, tie = self.priorities(), self.stage.decomposition
        given = [stated.given for stated in priorities]
        constant = bool(self.stage.toll) and any(
            is_expression(stated.given) and not self._can_vary(stated) for stated in priorities
        )
        with self.searching(adapter(solver), monitor) as search:
            outcome = phase_one(search)
            tolls = phase_two(search, priorities) if outcome.has_solution else Tolls(None)
        if not outcome.has_solution and not outcome.stopped:
            diagnosis = Diagnosis(self.rows.separator, self.policy, tie, solver, monitor)
            tolls = diagnosis.nearest_permitted(given)
            if tolls.found is not None:
                self.stage.load(tolls.found.toll, tolls.found.multipliers, tolls.found.auxiliary)
        notes = [note("constant_objective")] * constant + list(tolls.findings.notes)
        return replace(
            tolls.but(notes=tuple(notes)), policy=self.policy, objectives=given, decomposition=tie
        )

    def quietly(self, monitor: Monitor) -> Snapshot | None:
        """The best point of P ∩ T if there is one, without a record or a diagnosis."""
        with suppress(Unbounded), monitor.muted(), self.searching(adapter(None), monitor) as search:
            if phase_one(search).has_solution:
                return phase_two(search, self.objectives).found
        return None

    def _can_vary(self, stated: StatedObjective) -> bool:
        return any(v is not self.stage.zero for v in variables_in(stated.objective.expr))

    def priorities(self) -> list[StatedObjective]:
        """The objectives as they were given, unless a modeller has put others in their place."""
        found = active(self.stage.model, pyo.Objective)
        if not found:
            raise ModelError("the toll problem has no active objective")
        if len(found) == 1 and found[0] is self.objectives[0].objective:
            return self.objectives
        if any(objective is self.objectives[0].objective for objective in found):
            raise ModelError(
                f"{listing(found)} are all active: deactivate those that are not meant"
            )
        return [
            next((a for a in self.objectives if a.objective is o), StatedObjective(o, o))
            for o in found
        ]


class OpenSecondStage(SecondStage):
    """`reread` takes in the edits."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        stage, self._stated = self.stage, self.policy
        stage.is_edited, self._first_tie = True, stage.decomposition
        self._as_made = Statements(active(stage.model, pyo.Constraint))
        self._originals = ComponentMap(zip(stage.twins, self.policy.rules, strict=True))
        self._caps = self._cap_limits()
        stage.load_reference()
        self._limit_booths()

    def reread(self) -> bool:
        """Says whether the generated rows had to be written anew."""
        stage, m = self.stage, self.stage.model
        require_known_kinds(m)
        stage.caps = declared(m, CostCap)
        before, caps = stage.decomposition.tollable, self._cap_limits()
        stage.retie(self._tie())
        if stale := caps != self._caps or (before != stage.decomposition.tollable).any():
            self._caps = caps
            self.rows.restart()
        if (before != stage.decomposition.tollable).any():
            self.objectives = [self._restated(stated) for stated in self.objectives]
        self.policy = stage.policy = self._policy()
        self._limit_booths()
        return bool(stale)

    def _cap_limits(self) -> list[tuple[Any, ...]]:
        return [(cap, *cap.terms) for cap in self.stage.caps]

    def _holds(self, family: pyo.Constraint, name: Hashable) -> bool:
        """Whether a row that was made here is still there, active and as it was."""
        if family.parent_block() is None or name not in family:
            return False
        row = family[name]
        return row in self._active and row in self._as_made

    def _tie(self) -> MultiplierDecomposition:
        stage, first, block = self.stage, self._first_tie, self.stage.model.toll_set
        self._active = ComponentSet(active(stage.model, pyo.Constraint))
        decomposition, complementarity, sign = stage.tie_families
        untied, may_subsidise = first.untied.copy(), first.may_subsidise.copy()
        for j, (name, toll, *_) in stage.by_point.items():
            untied[j] |= not (
                self._holds(decomposition, name)
                or (toll.fixed and toll.value == 0 and not stage.touched[j])
            )
            may_subsidise[j] |= untied[j] and not self._holds(stage.no_subsidy, name)
        goals = list(block.multiplier)
        slack = np.array([self._holds(complementarity, goal) for goal in goals], bool)
        unsigned = np.array([not self._holds(sign, goal) for goal in goals], bool)
        at_limits = first.at_lower | unsigned, first.at_upper | unsigned
        return MultiplierDecomposition(first.gradient, untied, slack, *at_limits, may_subsidise)

    def _restated(self, stated: StatedObjective) -> StatedObjective:
        """A block that a function built for other tolls is built again."""
        if stated.block is None or is_expression(stated.given):
            return stated
        was_active = stated.block.active and stated.objective.active
        self.stage.model.del_component(stated.block)
        stated = state_objective(self.stage, stated.given)
        if was_active:
            stated.activate()
        return stated

    def _policy(self) -> Policy:
        """Every active row that is not of T or of an objective is a rule."""
        stage, m, stated = self.stage, self.stage.model, self._stated
        blocks = [stated.block for stated in self.objectives if stated.block is not None]
        rules, originals = [], []
        for row in active(m, pyo.Constraint):
            as_made = row in self._as_made
            is_as_made = stage.is_of_toll_set(row) and as_made
            if is_as_made or self.rows.is_generated(row) or is_within(row, *blocks):
                continue
            if as_made and row.parent_component() is stage.no_subsidy:
                continue
            # The study's own statement of a rule knows how it depends on the flows.
            original = self._originals.get(row) if as_made else None
            if (
                original
                and stated.uses_flows(original)
                and all(leaf.is_variable_type() for leaf in leaves(row.expr))
            ):
                originals.append(original)
            else:
                rules.append(Row(row, *limits(row)))
        rules += toll_bounds(stage.toll)
        for j, (_, toll, *_) in stage.by_point.items():
            if not stage.decomposition.tollable[j] and (toll.has_lb() or toll.has_ub()):
                low = -np.inf if toll.lb is None else toll.lb
                rules.append(Row(toll, low, toll, np.inf if toll.ub is None else toll.ub))
        variables = stated.variables.also(m)
        for variable in (v for rule in rules for v in variables_in(rule.body)):
            if variable.model() is not m:
                raise ModelError(f"{variable} belongs to another model: use the problem's own")
            if variables.is_own(variable) and not variable.fixed and variable is not stage.zero:
                require_interval(variable)
                stage.own_variables.setdefault(variable.name, variable)
        return Policy(variables, rules + originals, stage.caps, stated.base)

    def _limit_booths(self) -> None:
        """So that a solver of the modeller's own finds the big M in place."""
        if blocks := [
            stated.block for stated in self.objectives if isinstance(stated.block, BoothCount)
        ]:
            values = [(v, v.value) for v in active(self.stage.model, pyo.Var)]
            with presolved(self.stage.model, lambda row: is_within(row, *blocks)):
                for block in blocks:
                    limit_booths(self.stage, block, self.solution.state.toll)
            for variable, value in values:
                variable.set_value(value, skip_validation=True)

    def present_tolls(self, monitor: Monitor) -> Tolls:
        """The model's values as they stand. Nothing is known of how good they are."""
        stage = self.stage
        search = CuttingPlanes(self.rows, adapter(None), monitor)
        found = active(stage.model, pyo.Objective)
        found = found if len(found) == 1 else []
        scores = tuple(Score(search.value(), int(objective.sense)) for objective in found)
        of_policy = active(stage.model.policy, pyo.Constraint)
        defaults = [
            Row(r, *limits(r)) for r in of_policy if r.parent_component() is stage.no_subsidy
        ]
        policy = replace(self.policy, rules=self.policy.rules + defaults)
        return Tolls(search.snapshot(), Findings(scores=scores), policy, found, stage.decomposition)


def extremes(
    problem: SecondStage, solver: Any, monitor: Monitor
) -> tuple[Floats, Floats, list[Floats]]:
    """Each link's least and greatest toll, and the toll vectors that showed them."""
    with problem.searching(adapter(solver), monitor) as search:
        outcome = phase_one(search)
        if outcome.stopped and not outcome.has_solution:
            raise SolverError(f"toll ranges are unfinished: {monitor.stop_reason()}")
        if not outcome.has_solution:
            raise ModelError("no permitted tolls reproduce the goal flow, so there are no ranges")
        with with_objective(search.stage, lambda _: minimise(0)) as stated:
            return _each_toll(search, stated.objective)


def _each_toll(
    search: CuttingPlanes, objective: ObjectiveData
) -> tuple[Floats, Floats, list[Floats]]:
    stage, monitor = search.stage, search.monitor
    seen = [stage.tolls()]
    least, greatest = seen[0].copy(), seen[0].copy()
    for point, toll in zip(stage.points, stage.toll, strict=True):
        for sense, found, bound in (
            (pyo.minimize, least, toll.lb),
            (pyo.maximize, greatest, toll.ub),
        ):
            if found[point] == bound:
                continue
            objective.expr, objective.sense = toll, sense
            outcome = search.optimise()
            if outcome.status == "unbounded":
                found[point] = -int(sense) * np.inf
            elif outcome.status == "optimal":
                seen.append(stage.tolls())
                np.minimum(least, seen[-1], out=least)
                np.maximum(greatest, seen[-1], out=greatest)
            else:
                reason = monitor.stop_reason() if outcome.stopped else outcome.status
                raise SolverError(f"toll ranges are unfinished: {reason}")
        monitor.record("ranges", gap=search.rows.gap)
    return least, greatest, seen


def is_unique(solution: SideConstrainedEquilibrium, least: Floats, greatest: Floats) -> bool:
    """Each end of a range is uncertain by what counts as no toll, and more along a long route."""
    return bool((greatest - least <= 10 * solution.state.scales.zero_toll(solution.accuracy)).all())


def is_regular(separator: Separator, tolls: Iterable[Floats]) -> bool:
    """Whether each of these tolls leaves only usable routes cheapest."""
    routes, graph = separator.routes, separator.graph
    if separator.solution.supernetwork.has_unique_routes:
        # Logit choice uses every route.
        return True
    in_use = routes.select(
        routes.flow > np.minimum(separator.trace[routes.pair], 1e-3 * graph.demand[routes.pair])
    )
    used = np.zeros((graph.origin_count, graph.arc_count), bool)
    used[np.repeat(graph.origin[in_use.pair], np.diff(in_use.start)), in_use.arcs] = True
    used = used[:, : graph.road_count]
    travelled = in_use.select(np.diff(in_use.start) > 0)
    tolerance = 100 * separator.solution.accuracy.gap * separator.trip_cost
    for toll in {toll.round(9).tobytes(): toll for toll in tolls}.values():
        unused = _on_cheapest_routes(travelled, separator.generalised_cost(toll), tolerance) & ~used
        if unused.any():
            if not _can_carry_flow(graph, used, unused):
                return False
            used |= unused
    return True


def _on_cheapest_routes(used: Routes, cost: Floats, tolerance: float) -> Flags:
    """For each origin, the road arcs of its bush of cheapest simple routes."""
    graph = used.graph
    bushes = cheapest_bushes(used, Groups.of(used), cost, tolerance, np.ones(graph.arc_count, bool))
    # Each origin's nodes follow its root, which no edge enters.
    origin = np.cumsum(np.diff(bushes.edges.start) == 0)[owners(bushes.edges.start)] - 1
    on_road = (bushes.arc >= 0) & (bushes.arc < graph.road_count)
    found = np.zeros((graph.origin_count, graph.road_count), bool)
    found[origin[on_road], bushes.arc[on_road]] = True
    return found


def _can_carry_flow(graph: Graph, used: Flags, unused: Flags) -> bool:
    """Whether origins can swap flow so that each unused arc gets some and no load changes."""
    origin, arc = np.nonzero(used | unused)
    columns, ones = np.arange(len(arc)), np.ones(len(arc))
    size = graph.origin_count * graph.node_count

    def incidence(rows: Ints, count: int) -> sparse.csr_array:
        return sparse.csr_array((ones, (rows, columns)), shape=(count, len(arc)))

    leaves, enters = (origin * graph.node_count + ends[arc] for ends in (graph.tail, graph.head))
    balance = incidence(leaves, size) - incidence(enters, size)
    rows = sparse.vstack([balance, graph.on_loads(incidence(arc, graph.arc_count).T).T])
    lower = np.where(unused[origin, arc], 1, -np.inf)
    return linear_program(0 * ones, rows, 0, 0, lower, np.inf).is_optimal
