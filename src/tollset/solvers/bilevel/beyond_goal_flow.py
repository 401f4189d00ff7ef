"""The search that follows the two stages, when no permitted tolls reproduce the goal flow f*.

Goals and rules are judged at the real flows. In the objectives flows still stand for f*: least
revenue at the real flows would ask for a price that keeps everyone away.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from tollset.errors import ModelError
from tollset.models.base import active
from tollset.models.expressions import variables_in
from tollset.models.objectives import BoothCount
from tollset.network.arrays import Flags, Floats
from tollset.notes import note
from tollset.solvers.backends.factory import adapter
from tollset.solvers.bilevel.follower import Follower
from tollset.solvers.bilevel.problem import LeaderProblem, in_all, leader_problem
from tollset.solvers.bilevel.response import Auxiliary, Objective, Response
from tollset.solvers.bilevel.search import Found, search
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.components import bounds, limits
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.objectives import Reference, Score, TollObjective, is_expression
from tollset.solvers.problem.policy import Policy
from tollset.solvers.problem.reading import Row
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, SideConstrainedEquilibrium, target_scales
from tollset.solvers.runtime import Monitor
from tollset.solvers.tolls.booths import limit_booths
from tollset.solvers.tolls.model import MultiplierDecomposition, TollModel
from tollset.solvers.tolls.objectives import state_objective
from tollset.solvers.tolls.phases import Tolls

# A toll without a bound stays within this multiple of its reach. One that gets there is unbounded.
FAR = 1e3
# Nobody asked for this search, so it is brief unless it has whole numbers to choose.
MOST_EQUILIBRIA = 300
# It gives up after so many in a row that come no nearer to the goals, or more where they are quick.
LEAST_IDLE = 40


class AtGoalFlow(Objective):
    """An objective of the toll stage. Its block's rows are functions of the decision.

    The block's own variables, such as the largest toll, take their best values for each decision.
    """

    def __init__(self, stage: TollModel, given: TollObjective, problem: LeaderProblem) -> None:
        self._stage, self._stated = stage, (stated := state_objective(stage, given))
        stated.activate()
        if isinstance(block := stated.block, BoothCount):
            far = np.maximum(-problem.lower, problem.upper)[problem.is_toll]
            limit_booths(stage, block, np.minimum(far, problem.reach[problem.is_toll]))
        rows = [Row(row, *limits(row)) for row in active(block, pyo.Constraint)]
        stated.deactivate()
        twins = (stage.own_variables.get(name) for name in problem.names)
        tolls = (stage.by_point.get(j) for j in range(len(stage.unit)))
        held = [*twins, *(point and point.toll for point in tolls)]
        self._column = column = ComponentMap(
            (v, j) for j, v in enumerate(held) if v is not None and not v.fixed
        )
        bodies = [stated.objective.expr, *(row.body for row in rows)]
        used = ComponentSet(v for body in bodies for v in variables_in(body))
        self._own = [v for v in used if v not in column and not v.fixed and v is not stage.zero]
        place = ComponentMap(
            [*column.items(), *((v, j) for j, v in enumerate(self._own, len(held)))]
        )
        owned = ((stated.objective, body) for body in bodies)
        self._functions = Functions(owned, len(held) + len(self._own), place.get)
        self._sides = np.array([(row.lower, row.upper) for row in rows], float).reshape(-1, 2).T
        self.sense = int(stated.objective.sense)
        typical = np.clip(problem.unit, problem.lower, problem.upper)
        values = [self.foreseen(own) for own in (typical, problem.initial)]
        self.stake = abs(values[0] - values[1]) or abs(values[0]) or 1.0

    def value(self, at: Response) -> float:
        return self.foreseen(at.decision)

    def foreseen(self, decision: Floats) -> float:
        return float(self._functions.values(self._completed(decision))[0])

    def gradient(self, at: Response) -> Floats:
        slopes = self._functions.jacobian(self._completed(at.decision))
        return np.asarray(self.sense * slopes[[0]].toarray()[0, : len(at.decision)])

    def auxiliary(self, decision: Floats) -> Auxiliary | None:
        if not self._own and len(self._functions) == 1:
            return None
        x, size = self._completed(decision), len(decision)
        slopes, values = self._functions.jacobian(x), self._functions.values(x)[1:]
        least, most = np.array([bounds(v) for v in self._own], float).reshape(-1, 2).T
        return Auxiliary(
            self.sense * slopes[[0]].toarray()[0, size:],
            slopes[1:, :size],
            slopes[1:, size:],
            self._sides[0] - values,
            self._sides[1] - values,
            least - x[size:],
            most - x[size:],
            np.array([not v.is_continuous() for v in self._own], bool),
        )

    def _completed(self, decision: Floats) -> Floats:
        """The decision, followed by the best values of the block's own variables."""
        if not self._own:
            return decision
        for variable, j in self._column.items():
            variable.set_value(float(decision[j]), skip_validation=True)
        if hasattr(self._stated.block, "complete"):
            self._stated.block.complete()
        else:
            self._solve_for_own()
        return np.append(decision, [v.value or 0 for v in self._own])

    def _solve_for_own(self) -> None:
        m, stated = self._stage.model, self._stated
        m.toll_set.deactivate()
        m.policy.deactivate()
        stated.activate()
        for variable in self._column:
            variable.fix(skip_validation=True)
        outcome = adapter(None).solve(m, Monitor())
        for variable in self._column:
            variable.unfix()
        stated.deactivate()
        if not outcome.has_solution:
            raise ModelError(
                f"the objective {stated.objective} has no value at some permitted tolls: move its "
                "limits on tolls to model.policy, or pass search=False"
            )


def search_on(
    cases: Sequence[tuple[Problem, SideConstrainedEquilibrium]],
    tolls: Tolls,
    states: Sequence[Equilibrium],
    assigner: Assigner,
    free: bool,
    count: int,
) -> Found:
    """From the nearest tolls for the first case, whose real flows in each case are the `states`.

    If `free`, any toll may vary.
    """
    (problem, solution), nearest = cases[0], states[0]
    assert tolls.found is not None
    free = free or any(own.code == "tolls_freed" for own in tolls.findings.notes)
    decomposition, policy = MultiplierDecomposition.of(solution), problem.policy
    varied = _varied(solution, decomposition, policy, nearest.toll, free)
    felt = [getattr(one, "expr", one) for one in problem.objectives if is_expression(one)]
    each, subsidised = [], _subsidised(solution, decomposition)
    for case, goal_flow in cases:
        one = leader_problem(case, goal_flow.under(goal_flow.toll), varied, subsidised, felt)
        each.append(replace(one, goals=_goals(one.goals, goal_flow)))
    stated = in_all(each)
    far = np.where(stated.is_toll, FAR * stated.reach, np.inf)
    lower, upper = (
        np.where(np.isinf(side), sign * far, side)
        for sign, side in ((-1, stated.lower), (1, stated.upper))
    )
    stated = replace(stated, lower=lower, upper=upper)

    stage = TollModel(
        solution, policy.only([]), replace(decomposition, untied=decomposition.untied | varied)
    )
    objectives = [AtGoalFlow(stage, given, stated) for given in problem.objectives]
    own = solution.goals.variables
    of_goals = dict(zip(own.names, own.value.tolist(), strict=True)) if own else {}
    first = stated.decision({**tolls.found.auxiliary, **of_goals}, nearest.toll)
    plain = np.array([goal_flow.toll for _, goal_flow in cases])
    largest = np.take_along_axis(plain, abs(plain).argmax(axis=0)[None], 0)[0]
    starts = [first, stated.initial, stated.decision(of_goals, largest)]

    def searched(wanted: list[AtGoalFlow]) -> Found:
        follower = Follower(stated, wanted, assigner, states, "search")
        if not stated.integer.any():
            follower.budget = MOST_EQUILIBRIA
            follower.patience = LEAST_IDLE * max(follower.quick, 1)
        with assigner.monitor.overtime():
            follower.consider(follower.respond(np.clip(first, lower, upper)))
        return search(follower, starts, count)

    best, findings, is_complete = searched(objectives)
    if best.is_permitted and np.isclose(abs(best.decision), far).any():
        best, findings, is_complete = searched([AtGoalFlow(stage, Reference.MULTIPLIERS, stated)])
        scores = tuple(Score(own.value(best), own.sense) for own in objectives)
        findings = replace(findings, scores=scores, notes=(note("objective_unbounded"),))
    others = bool((policy.choosable & ~varied & ~_is_pinned(policy)).any())
    notes = [
        note("searched"),
        *findings.notes,
        *[note("more_tolls")] * (others and not best.is_permitted),
    ]
    findings = replace(
        findings,
        shortfall=tolls.findings.shortfall,
        blame=tolls.findings.blame,
        exhausted=tolls.findings.exhausted,
        impossible=is_complete and not others,
        figures={k: v for k, v in findings.figures.items() if k != "bound_distance"},
        notes=tuple(notes),
    )
    return Found(best, findings, is_complete)


def _varied(
    solution: SideConstrainedEquilibrium,
    decomposition: MultiplierDecomposition,
    policy: Policy,
    nearest: Floats,
    free: bool,
) -> Flags:
    """The tolls that the policy makes tollable, or else those at the goals' sites.

    Any that a rule ties to one of those vary with it.
    """
    index, points = solution.supernetwork.index, solution.supernetwork.toll_points
    counted = solution.goals.functions.jacobian(None).sum(axis=0)[index.roads] > 0
    found = np.isin(points.site, index.place_of[counted]) | decomposition.untied | (nearest != 0)
    found |= abs(decomposition.gradient).sum(axis=0) > 0
    pinned = _is_pinned(policy)
    # Rules that are written by hand name the tollable sites by shutting most others.
    names_sites = 2 * pinned[policy.choosable].sum() > policy.choosable.sum() or policy.names_sites
    if free or names_sites or not (found & ~pinned).any():
        found |= policy.choosable
    return policy.tied_to(found & ~pinned) | (nearest != 0)


def _is_pinned(policy: Policy) -> Flags:
    pinned = np.zeros(len(policy.choosable), bool)
    for rule in policy.rules:
        if rule.lower == rule.upper and len(variables_in(rule.body)) == 1:
            pinned[policy.points_in(rule)] = True
    return pinned


def _subsidised(
    solution: SideConstrainedEquilibrium, decomposition: MultiplierDecomposition
) -> Flags:
    """The tolls that (4.1) makes subsidies, for a floor or a goal that more traffic helps."""
    floors, ceilings = (
        np.isfinite(s) & ~solution.goals.targets
        for s in (solution.goals.lower, solution.goals.upper)
    )
    return np.asarray(
        floors @ (decomposition.gradient > 0) | ceilings @ (decomposition.gradient < 0)
    )


def _goals(stated: SideConstraints, solution: SideConstrainedEquilibrium) -> SideConstraints:
    """The goals as adjusted, and any optimum's flows as targets."""
    goals = replace(
        stated, lower=solution.goals.lower, upper=solution.goals.upper, scale=solution.goals.scale
    )
    links = solution.supernetwork.index.links[solution.problem.pinned]
    return goals.with_targets(
        links, solution.flow[links], target_scales(solution.supernetwork, solution.flow)[links]
    )
