"""The equilibrium under given tolls, with each goal shown as met or missed."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError, listing
from tollset.models.base import Model, active
from tollset.models.declarations import CostIncrease, GivenTolls, actions_applied, declared
from tollset.network.arrays import Floats
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.backends.presolve import as_bounds, linear_terms
from tollset.solvers.certify.answer import Answer, zero_toll
from tollset.solvers.certify.check import check
from tollset.solvers.certify.status import Facts
from tollset.solvers.certify.summary import summarise
from tollset.solvers.certify.uniqueness import enforcement_notes, instability_notes
from tollset.solvers.equilibrium.assignment import REFERENCE, Assigner
from tollset.solvers.equilibrium.iterate import Subproblem
from tollset.solvers.equilibrium.multipliers import MultiplierMethod
from tollset.solvers.equilibrium.stopping import Ending
from tollset.solvers.problem.components import bounds, limits
from tollset.solvers.problem.costs import Tolled
from tollset.solvers.problem.reading import (
    Row,
    constraint_rows,
    goal_rows,
    goal_variables,
    read_costs,
    read_goals,
    read_queues,
)
from tollset.solvers.problem.solution import Start
from tollset.solvers.problem.variables import Variables
from tollset.solvers.tolls.policy import toll_bounds


def toll_vector(s: Supernetwork, tolls: Mapping[tuple[str | None, Hashable], Any]) -> Floats:
    """From tolls by (group of payers, site)."""
    toll, index = np.zeros(len(s.toll_points)), s.index
    for (name, site), value in tolls.items():
        named = index.layers_named(name) if name else range(len(index.layers))
        groups = [g for g, layers in index.toll_groups.items() if set(layers) <= set(named)]
        for group in groups if index.toll_groups else [None]:
            toll[index.toll(site, group)] = pyo.value(value)
    return toll


def fixed_tolls(model: Model) -> Floats:
    """The tolls that the model fixes, as variables or by equalities in its policy; others are 0."""
    variables, toll = Variables(model), np.zeros(len(model.supernetwork.toll_points))
    given = [
        Row(r, *limits(r))
        for family in declared(model.policy, GivenTolls)
        for r in family.values()
        if r.active
    ]
    stated: dict[int, Any] = {}
    for rule in given + constraint_rows(model.policy) + toll_bounds(variables.tolls()):
        single: tuple[Any, float, float] | None
        if rule.owner.ctype is pyo.Var:
            single = rule.owner, rule.lower, rule.upper
        else:
            terms = linear_terms(rule.body) if rule.lower == rule.upper else None
            single = terms and as_bounds(rule.lower, terms, rule.upper)
        point = variables.point(single[0]) if single and single[1] == single[2] else None
        is_given = isinstance(rule.owner.parent_component(), GivenTolls)
        if single is None or point is None:
            if is_given:
                raise ModelError(f"{rule.owner} must be an equality that fixes one toll")
        elif point not in stated:
            stated[point], toll[point] = rule.owner, single[1]
        elif is_given and toll[point] != single[1]:
            raise ModelError(f"{stated[point]} and {rule.owner} give two tolls for one place")
    return toll


@contextmanager
def _actions_at_rest(model: Model) -> Iterator[dict[str, float | None]]:
    """Meanwhile the leader's actions are fixed at their present values."""
    variables = Variables(model)
    free = [
        (v, v.value) for v in active(model.actions, pyo.Var) if variables.is_own(v) and not v.fixed
    ]
    try:
        for action, value in free:
            action.fix(float(np.clip(value or 0, *bounds(action))), skip_validation=True)
        with actions_applied(model):
            yield {action.name: action.value for action, _ in free}
    finally:
        for action, value in free:
            action.unfix()
            action.set_value(value, skip_validation=True)


def evaluate(
    model: Model, s: Supernetwork, toll: Floats, assigner: Assigner, start: Start | None
) -> Answer:
    """`s` is the model's supernetwork, perhaps with tolls by class."""
    accuracy, monitor = assigner.accuracy, assigner.monitor
    with _actions_at_rest(model) as actions:
        rows = goal_rows(model, model.goals)
        goals = read_goals(model, rows, goal_variables(model, rows))
        costs, queues = replace(read_costs(model), supernetwork=s), read_queues(model)
    costs, anchor = assigner.anchored(costs)
    tolled = Tolled(costs, s.toll_points.charge @ toll)
    dsd = assigner.decomposition(s, costs, start or anchor)
    # Travellers keep to simple routes, even where a given subsidy would pay for circling.
    dsd.cycles.forbid()
    # The goals are judged at these flows, so they must be good to more digits than the gap.
    aim, problem = accuracy.tightened(REFERENCE), Subproblem(tolled, costs, queues)
    method = MultiplierMethod(dsd, problem, np.zeros(len(queues)), aim, accuracy, monitor)
    ending = method.run() if len(dsd.routes) else Ending.CONVERGED
    if ending is Ending.GOALS_IN_DOUBT:
        raise ModelError("the demand cannot pass the capacities in model.queues")
    if ending is not Ending.CONVERGED:
        assigner.give_up(dsd, s)
    routes, flow, none = dsd.routes, dsd.flow, np.zeros(len(goals))
    if cycles := dsd.finder.cycles(tolled.cost(flow)):
        links = listing(s.network.link_ids[a] for a in s.arc_link[cycles[0]])
        monitor.note(f"The subsidies would pay for driving in circles, such as over links {links}.")
    costs = replace(costs, queueing=method.multipliers @ queues.functions.jacobian(flow))
    goals = goals.at(goals.best_values(flow))
    checked = check(costs, goals, routes, flow, toll, none)
    facts = Facts(
        finished=ending is Ending.CONVERGED,
        equilibrium=checked.is_equilibrium(accuracy),
        permitted=True,
        goals_met=checked.meets_goals(accuracy),
        searched=True,
    )
    monitor.note(*instability_notes(costs, flow), *_unheeded(model, toll))
    if facts.status == "solved" and not len(queues):
        monitor.note(
            *enforcement_notes(costs, goals, routes, flow, toll, accuracy, False, monitor.remaining)
        )
    booths = abs(toll) > zero_toll(costs, routes, flow, accuracy)
    summary = summarise(facts, checked, costs, flow, toll, booths, monitor)
    if own := goals.variables:
        actions |= zip(own.names, own.value.tolist(), strict=True)
    further = summary.further | {"given_tolls": True}
    return Answer(
        costs=costs,
        goals=goals,
        accuracy=accuracy,
        routes=routes,
        flow=flow,
        toll=toll,
        goal_flow=flow,
        multipliers=none,
        queue_multipliers=none,
        adjustment=none,
        summary=replace(summary, toll_shortfall=None, variables=actions, further=further),
        history=monitor.history,
        queues=queues if len(queues) else None,
    )


def _unheeded(model: Model, toll: Floats) -> list[str]:
    """What the model states but an evaluation has no use for."""
    notes = [
        f"{goal.parent_block()} has no limit to meet or miss: compare this result with its optimum."
        for goal in active(model.goals, pyo.Objective)
    ]
    rules = [row.parent_component() for row in active(model.policy, pyo.Constraint)]
    rules = [r for r in rules if not isinstance(r, GivenTolls)] + declared(
        model.policy, CostIncrease
    )
    if toll.any() and (names := listing({id(r): r for r in rules}.values())):
        notes.append(f"The tolls were taken as given, and not held to {names}.")
    return notes
