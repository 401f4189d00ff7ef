"""Today's tolls that a solve does not decide, and that therefore stay as they are."""

from dataclasses import replace

import numpy as np

from tollset.models.expressions import evaluated, variables_in
from tollset.solvers.problem.policy import Policy, is_untollable
from tollset.solvers.problem.reading import FlowProblem, Row
from tollset.solvers.problem.tolerances import SOLVER


def with_standing_tolls(
    flows: FlowProblem, policy: Policy, is_leaders: bool, free: bool
) -> tuple[FlowProblem, Policy]:
    """The first stage feels those tolls, and rules hold them in the second and in a search.

    Decided are the tolls that the policy makes tollable. Where it names none, they are all for a
    leader, and otherwise those at the goals' sites and those that a rule on several tolls reshapes.
    With `free` tolls, the second stage opens all.
    """
    s = flows.costs.supernetwork
    if not s.today.any():
        return flows, policy
    if policy.names_sites:
        shut = [j for rule in policy.rules if is_untollable(rule) for j in policy.points_in(rule)]
        return replace(flows, standing=s.today * np.isin(np.arange(len(s.today)), shut)), policy
    if is_leaders:
        return flows, policy
    points = s.toll_points
    counted = flows.goals.functions.jacobian(None).sum(axis=0)[s.index.roads] > 0
    decided = np.isin(points.site, s.index.place_of[counted]) | flows.pinned.all()
    decided |= flows.pinned[points.link] & (points.link >= 0)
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
