"""Which tolls a solve decides. All others stay as they are today, which is mostly at zero.

A policy that makes some sites tollable settles it. Otherwise a leader decides all tolls. The stages
decide those that the goals call for, and their search also those that a rule ties to these.
"""

from dataclasses import replace

import numpy as np

from tollset.models.expressions import evaluated, variables_in
from tollset.network.arrays import Flags
from tollset.network.supernetwork.index import Area
from tollset.network.turns import Journey
from tollset.solvers.problem.policy import Policy, is_untollable
from tollset.solvers.problem.reading import FlowProblem, Row
from tollset.solvers.problem.tolerances import SOLVER


def untied(flows: FlowProblem) -> Flags:
    """The tolls that (5.1c) leaves free: those of an optimum or a target, and standing ones."""
    s = flows.costs.supernetwork
    points, rows = s.toll_points, flows.goals.functions.jacobian(None)[flows.goals.targets]
    found = flows.pinned[points.link] & (points.link >= 0)
    # An optimum on all links may be held by the tolls of areas and journeys too.
    found |= flows.pinned.all() & np.isin(points.site, s.index.places((Area, Journey)))
    found |= abs(points.gradients(rows)).sum(axis=0) > 0
    return np.asarray(found if flows.standing is None else found | (flows.standing != 0))


def called_for(flows: FlowProblem) -> Flags:
    """The tolls at the goals' sites and on their routes, and the untied ones."""
    s, rows = flows.costs.supernetwork, flows.goals.functions.jacobian(None)
    counted = s.index.place_of[rows.sum(axis=0)[s.index.roads] > 0]
    on_routes = abs(s.toll_points.gradients(rows)).sum(axis=0) > 0
    return np.asarray(np.isin(s.toll_points.site, counted) | on_routes | untied(flows))


def searched(flows: FlowProblem, policy: Policy, free: bool) -> Flags:
    """The tolls that the search after the stages varies. If `free`, any toll may."""
    pinned = np.zeros(len(policy.choosable), bool)
    for rule in policy.rules:
        if rule.lower == rule.upper and len(variables_in(rule.body)) == 1:
            pinned[policy.points_in(rule)] = True
    found = called_for(flows) & ~pinned
    # Rules that are written by hand name the tollable sites by shutting most others.
    names_sites = 2 * pinned[policy.choosable].sum() > policy.choosable.sum() or policy.names_sites
    if free or names_sites or not found.any():
        found |= policy.choosable & ~pinned
    return policy.tied_to(found)


def led(policy: Policy, acts: bool, objective_has_tolls: bool) -> Flags:
    """A leader's. If it `acts` otherwise too, a rule or the objective must mention tolls."""
    mentioned = objective_has_tolls or any(map(policy.points_in, policy.rules))
    return policy.choosable & (mentioned or not acts)


def with_standing_tolls(
    flows: FlowProblem, policy: Policy, is_leaders: bool, free: bool
) -> tuple[FlowProblem, Policy]:
    """The first stage feels today's tolls that stay, and rules hold them from then on.

    A toll does not stay if a rule on several tolls reshapes it. `free` opens all after stage one.
    """
    s = flows.costs.supernetwork
    if not s.today.any():
        return flows, policy
    if policy.names_sites:
        shut = [j for rule in policy.rules if is_untollable(rule) for j in policy.points_in(rule)]
        return replace(flows, standing=s.today * np.isin(np.arange(len(s.today)), shut)), policy
    if is_leaders:
        return flows, policy
    decided = called_for(flows) | flows.pinned.all()
    for rule in policy.on_tolls_alone().rules:
        if not policy.on_one_toll(rule) and not _holds_today(policy, rule):
            decided[policy.points_in(rule)] = True
    stays = (s.today != 0) & ~policy.tied_to(decided)
    standing = stays * np.clip(s.today, *policy.toll_limits())
    tolls = policy.variables.tolls()
    held = [
        Row(toll, standing[j], toll, standing[j])
        for toll in tolls
        if not free
        and not policy.variables.is_of_all_periods(toll)
        and stays[j := policy.variables.point(toll)]
    ]
    return replace(flows, standing=standing), replace(
        policy, rules=policy.rules + held, held=len(held)
    )


def _holds_today(policy: Policy, rule: Row) -> bool:
    """False too for a rule with variables of its own, such as a rate or a choice of sites."""
    variables, today = policy.variables, policy.variables.supernetwork.today
    if not all(map(variables.is_toll, variables_in(rule.body))):
        return False
    value = evaluated(rule.body, lambda toll: float(today[variables.point(toll)]))
    return bool(abs(value - np.clip(value, rule.lower, rule.upper)) <= SOLVER * abs(today).max())
