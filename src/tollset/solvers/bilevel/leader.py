"""The leader's problem [MPEC] (3.3): its objective, a bound on that, and the search."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tollset.errors import ModelError, listing
from tollset.models.base import Model
from tollset.models.declarations import Closure, acted_costs, acted_links, declared
from tollset.models.expressions import evaluated, variables_in
from tollset.models.sites import name_of
from tollset.network.arrays import Floats
from tollset.solvers.bilevel.follower import Follower
from tollset.solvers.bilevel.in_cases import Expected
from tollset.solvers.bilevel.objectives import OBJECTIVES, Stated, has_one_worth, system_cost
from tollset.solvers.bilevel.problem import LeaderProblem, in_all, leader_problem
from tollset.solvers.bilevel.relaxation import Relaxation, Relaxed
from tollset.solvers.bilevel.response import Response
from tollset.solvers.bilevel.search import Found, search
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.problem import figures
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.costs import Marginal
from tollset.solvers.problem.objectives import Named
from tollset.solvers.problem.policy import Values
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import CONSERVATION, Accuracy
from tollset.solvers.runtime.clock import OutOfTime


class _Case(NamedTuple):
    """`optimum` is the system optimum, and `first_best` its marginal tolls."""

    stated: LeaderProblem
    objective: Stated
    base: Equilibrium
    optimum: Equilibrium
    first_best: Floats

    @classmethod
    def of(cls, problem: Problem, assigner: Assigner) -> "_Case":
        asked, base, costs = problem.leader, problem.base, problem.flows.costs
        assert asked is not None
        marginal = Marginal(system_cost(problem), costs)
        with assigner.monitor.muted():
            optimum = assigner.equilibrium(costs, None, base.start, problem.queues, felt=marginal)
        first_best = marginal.cost(optimum.flow) - costs.cost(optimum.flow) + optimum.costs.queueing
        optimum = replace(optimum, costs=costs)
        objective = OBJECTIVES[asked.named](problem, base, optimum)
        varied = problem.policy.choosable & _speaks_of_tolls(problem, objective)
        stated = leader_problem(problem, base, varied, varied & False, [asked.expression])
        # Expenses are traded against the violation, so the goals are then no limits.
        traded = objective.is_violation and bool(variables_in(asked.expression))
        stated = replace(stated, holds_goals=not traded)
        if asked.named is Named.OPERATOR_REVENUE and problem.probability:
            _require_a_way_out(stated)
        tolls = costs.supernetwork.toll_points.conversion @ first_best
        return cls(stated, objective, base, optimum, tolls)

    def relaxed(self, assigner: Assigner) -> Relaxed:
        found = Relaxed()
        with suppress(OutOfTime):
            found = self.objective.relaxed(Relaxation(self.stated, assigner, self.optimum.start))
        if found.toll is None or len(self.stated.queues):
            return replace(found, toll=self.first_best)
        return found


def lead(
    problems: Sequence[Problem],
    assigner: Assigner,
    earlier: tuple[Values, Floats] | None,
    count: int,
) -> Found:
    """Given the problem in each case. `earlier` are the variables and tolls to start from."""
    asked, probability = problems[0].leader, np.array([own.probability for own in problems])
    assert asked is not None
    cases = [_Case.of(problem, assigner) for problem in assigner.monitor.in_time(problems)]
    stated, each = in_all([case.stated for case in cases]), [case.objective for case in cases]
    objective = Expected(each)
    follower = Follower(stated, [objective], assigner, [case.base for case in cases], "leader")
    follower.consider(follower.respond(stated.initial))
    relaxed = [case.relaxed(assigner) for case in cases]
    follower.bound = sum(p * own.bound for p, own in zip(probability, relaxed, strict=True) if p)
    starts = [stated.initial]
    tolls = stated.is_toll.sum()
    if earlier and len(earlier[1]) == tolls and (known := stated.decision(*earlier)).any():
        starts.insert(0, known)
    if stated.is_toll[stated.box.free].any():
        if (today := cases[0].base.toll).any():
            starts.append(stated.decision({}, today))
        starts.append(stated.decision({}, probability @ np.array([own.toll for own in relaxed])))
    best, findings, is_complete = search(follower, starts, count, relaxed[0].cheapest)
    for own in best.cases:
        _require_closed(problems[0].model, own)
    share = _first_best_share(best, cases, assigner.accuracy)
    if asked.named is Named.WELFARE and not has_one_worth(*(c.base.supernetwork for c in cases)):
        share = None
    findings = replace(
        findings,
        impossible=is_complete or any(own.least_violation > 0 for own in relaxed),
        figures={"first_best_share": share, **findings.figures},
        notes=(*asked.notes, *findings.notes),
    )
    return Found(best, findings, is_complete)


def _speaks_of_tolls(problem: Problem, objective: Stated) -> bool:
    """Beside other actions, tolls take part only if a rule or the objective mentions them."""
    policy, acts = problem.policy, problem.decisions().acting or acted_costs(problem.model)
    mentioned = objective.uses_tolls or objective.at_fixed_flows is not None
    return not acts or mentioned or any(map(policy.points_in, policy.rules))


def _first_best_share(best: Response, cases: list[_Case], accuracy: Accuracy) -> float | None:
    costs = [
        list(map(figures.social_cost, (case.base, own.state, case.optimum)))
        for case, own in zip(cases, best.cases, strict=True)
    ]
    before, now, ideal = np.array([case.stated.probability for case in cases]) @ np.array(costs)
    noise = accuracy.gap * best.state.costs.total(best.state.flow)
    if before - ideal <= noise or any(case.optimum.stop for case in cases):
        return None
    return float((before - now) / (before - ideal)) if abs(before - now) > noise else 0.0


def _require_a_way_out(problem: LeaderProblem) -> None:
    """Revenue has no maximum if some trips must pass a toll that has no limit."""
    s, count = problem.costs.supernetwork, len(problem.names)
    ruled = problem.rules.functions.jacobian(None)[:, -len(s.toll_points) :].sum(axis=0) > 0
    endless = np.isinf(problem.upper[count:]) & ~ruled
    captive = np.flatnonzero(s.finder.search(s.toll_points.charge @ (1.0 * endless)).least > 0)
    if len(captive) and problem.cost_limit is None:
        pairs = s.pair_names()
        raise ModelError(
            f"revenue has no maximum, since the trips {listing(pairs[w] for w in captive)} cannot "
            "avoid the tolls: limit the tolls, or let demand be elastic"
        )


def _require_closed(model: Model, best: Response) -> None:
    costs, flow, own = best.state.costs, best.state.flow, best.variables
    index, trips = costs.supernetwork.index, costs.supernetwork.pairs.loads.sum()
    for closure in declared(model, Closure):
        shut = [
            (a, index.load(a, None, name_of(block)))
            for term in closure.values()
            if evaluated(term.expr, lambda v: own.get(v.name, v.value))
            for block, a in acted_links(model, term)
        ]
        if used := dict.fromkeys(a for a, load in shut if flow[load] > CONSERVATION * trips):
            raise ModelError(
                f"no permitted choice was found that serves all trips: the best leaves link "
                f"{listing(used)} unbuilt, though trips need it"
            )
