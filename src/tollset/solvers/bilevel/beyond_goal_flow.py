"""The search that follows the two stages, when no permitted tolls reproduce the goal flow f*.

Goals, rules and objectives are judged at the real flows. But an objective that less traffic would
improve, such as least revenue, ranks tolls by f*, or it would ask for a price that keeps everyone
away. So does a modeller's function, in whose model the flows are numbers.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from tollset.models.base import active
from tollset.models.expressions import variables_in
from tollset.models.objectives import BoothCount, max_revenue
from tollset.network.arrays import Flags, Floats
from tollset.notes import note
from tollset.solvers.bilevel.follower import Follower
from tollset.solvers.bilevel.leader import OBJECTIVES
from tollset.solvers.bilevel.problem import LeaderProblem, in_all, leader_problem
from tollset.solvers.bilevel.response import Auxiliary, Expected, Objective, Response
from tollset.solvers.bilevel.search import Found, search
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.problem import varied
from tollset.solvers.problem.compilation import (
    LeadersObjective,
    Named,
    Problem,
    Reference,
    Score,
    TollObjective,
    is_expression,
    is_revenue,
)
from tollset.solvers.problem.components import bounds, limits
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.reading import Row
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, SideConstrainedEquilibrium, target_scales
from tollset.solvers.tolls.cutting import limit_booths
from tollset.solvers.tolls.model import MultiplierDecomposition, TollModel, state_objective
from tollset.solvers.tolls.phases import Tolls

# A toll without a bound stays within this multiple of its reach, and of the largest multiplier.
# One that gets there is unbounded.
FAR = 1e3
# Nobody asked for this search, so it is brief unless it has whole numbers to choose.
MOST_EQUILIBRIA = 300
# It gives up after so many in a row that come no nearer to the goals, or more where they are quick.
LEAST_IDLE = 40

# A case's problem, and its first stage.
Stage = tuple[Problem, SideConstrainedEquilibrium]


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
        self._stated.complete(self._stage)
        return np.append(decision, [v.value or 0 for v in self._own])


def search_problem(cases: Sequence[Stage], toll: Floats, free: bool) -> LeaderProblem:
    """What may be decided beside the `toll` of the stages. If `free`, any toll may vary."""
    problem, solution = cases[0]
    tolls = varied.searched(solution.problem, problem.policy, free) | (toll != 0)
    felt = [getattr(one, "expr", one) for one in problem.objectives if is_expression(one)]
    each, subsidised = [], _subsidised(solution)
    for case, goal_flow in cases:
        one = leader_problem(case, goal_flow.state, tolls, subsidised, felt)
        each.append(replace(one, goals=_goals(one.goals, goal_flow)))
    return in_all(each)


def search_on(
    cases: Sequence[Stage],
    tolls: Tolls,
    states: Sequence[Equilibrium],
    assigner: Assigner,
    free: bool,
    count: int,
) -> Found:
    """From the tolls of the first case's stages, whose real flows in each case are the `states`."""
    (problem, solution), nearest = cases[0], states[0]
    assert tolls.found is not None
    stated, policy = search_problem(cases, nearest.toll, free), problem.policy
    plain = np.array([goal_flow.state.toll for _, goal_flow in cases])
    far = np.where(stated.is_toll, FAR * np.maximum(stated.reach, abs(plain).max()), np.inf)
    lower, upper = (
        np.where(np.isinf(side), sign * far, side)
        for sign, side in ((-1, stated.lower), (1, stated.upper))
    )
    stated = replace(stated, lower=lower, upper=upper)
    varies = (lower < upper)[stated.is_toll] | (nearest.toll != 0)
    stage = TollModel(solution, policy.only([]), MultiplierDecomposition.of(solution).freed(varies))
    own = solution.goals.variables
    of_goals = dict(zip(own.names, own.value.tolist(), strict=True)) if own else {}
    first = stated.decision({**tolls.found.auxiliary, **of_goals}, nearest.toll)
    largest = np.take_along_axis(plain, abs(plain).argmax(axis=0)[None], 0)[0]
    starts = [first, stated.initial, stated.decision(of_goals, largest)]

    def searched(wanted: list[Objective]) -> Found:
        follower = Follower(stated, wanted, assigner, states, "search")
        if not stated.integer.any():
            follower.budget = MOST_EQUILIBRIA
            follower.patience = LEAST_IDLE * max(follower.quick, 1)
        with assigner.monitor.overtime():
            follower.consider(follower.respond(np.clip(first, lower, upper)))
        return search(follower, starts, count)

    objectives = [
        _at_real_flows(given, cases, stated) or AtGoalFlow(stage, given, stated)
        for given in problem.objectives
    ]
    best, findings, is_complete = searched(objectives)
    if best.is_permitted and np.isclose(abs(best.decision), far).any():
        best, findings, is_complete = searched([AtGoalFlow(stage, Reference.MULTIPLIERS, stated)])
        scores = tuple(Score(own.value(best), own.sense) for own in objectives)
        findings = replace(findings, scores=scores, notes=(note("objective_unbounded"),))
    # Least revenue was ranked by f*, which bounds nothing at the real flows.
    scores = tuple(
        replace(score, bound=None) if is_revenue(given) and score.sense > 0 else score
        for score, given in zip(findings.scores, problem.objectives, strict=True)
    )
    is_all = not (varied.searched(solution.problem, policy, True) & ~varies).any()
    if not is_all and not best.is_permitted:
        findings = findings.noting(note("more_tolls"))
    figures = {k: v for k, v in findings.figures.items() if k != "bound_distance"}
    findings = replace(findings, scores=scores, impossible=is_complete and is_all, figures=figures)
    return Found(best, findings, is_complete)


def _at_real_flows(
    given: TollObjective, cases: Sequence[Stage], problem: LeaderProblem
) -> Objective | None:
    """The objective as a leader would have it, if more traffic somewhere would improve it."""
    variables = problem.policy.variables
    if given is max_revenue:
        asked = LeadersObjective(Named.OPERATOR_REVENUE, 0)
    elif is_expression(given):
        asked = LeadersObjective(
            None, getattr(given, "expr", given), int(getattr(given, "sense", 1))
        )
        if not any(map(variables.is_flow, variables_in(asked.expression))):
            return None
    else:
        return None
    each = [OBJECTIVES[asked.named](asked, case, own.state, own.state) for case, own in cases]
    typical = np.append(cases[0][1].flow, np.clip(problem.unit, problem.lower, problem.upper))
    gains = asked.named or (each[0].partials(typical)[: len(cases[0][1].flow)] < 0).any()
    return Expected(each) if gains else None


def _subsidised(solution: SideConstrainedEquilibrium) -> Flags:
    """The tolls that (4.1) makes subsidies, for a floor or a goal that more traffic helps."""
    floors, ceilings = (
        np.isfinite(s) & ~solution.goals.targets
        for s in (solution.goals.lower, solution.goals.upper)
    )
    gradient = MultiplierDecomposition.of(solution).gradient
    return np.asarray(floors @ (gradient > 0) | ceilings @ (gradient < 0))


def _goals(stated: SideConstraints, solution: SideConstrainedEquilibrium) -> SideConstraints:
    """The goals as adjusted, and any optimum's flows as targets."""
    goals = replace(
        stated, lower=solution.goals.lower, upper=solution.goals.upper, scale=solution.goals.scale
    )
    links = solution.supernetwork.index.links[solution.problem.pinned]
    return goals.with_targets(
        links, solution.flow[links], target_scales(solution.supernetwork, solution.flow)[links]
    )
