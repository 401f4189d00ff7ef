import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from scipy.optimize import linprog, nnls
from truth import attainable, codes, incidence, linear, random_network, two_roads, wardrop_gap

import tollset
from tollset import Study, goals, policies
from tollset.network.paths import shortest

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("solver", [None, "highs", "ipopt"])
@pytest.mark.parametrize(("weight", "first", "second"), [(1, 1.5, 1.5), (2, 0.6, 2.4)])
def test_unattainable_goals_get_the_least_weighted_adjustment(solver, weight, first, second):
    study = two_roads()
    m = study.model
    m.goals.first = pyo.Constraint(expr=m.flow[1] <= 3)
    m.goals.second = pyo.Constraint(expr=m.flow[2] <= 4)
    m.weight[m.goals.first] = weight
    result = study.solve(solver=solver)
    assert result.status == "goals_adjusted"
    assert result.goals.adjustment.tolist() == approx([first, second], abs=1e-6)
    assert result.summary["adjustment_norm"] == approx(np.hypot(weight * first, second))
    assert result.summary["adjustment_lower_bound"] == approx(result.summary["adjustment_norm"])
    assert result.links.toll.tolist() == approx([5 + second - first, 0], abs=1e-5)
    assert result.verify()


@pytest.mark.parametrize(("steep", "weight"), [(1e2, 1e-2), (1e2, 1e-5), (1e4, 1e-3)])
def test_a_goal_that_is_steep_where_flow_cannot_change_keeps_its_weight(steep, weight):
    """All trips use the last road, so the goals ask for at most 4 and at least 8 on the first."""
    study = Study(linear([(1, 2, 1, 1), (1, 2, 5, 1), (2, 3, 1, 1)], {(1, 3): 10}))
    m = study.model
    m.goals.firm = pyo.Constraint(expr=steep * m.flow[3] ** 2 + m.flow[1] <= 100 * steep + 4)
    m.goals.soft = goals.floor(m, {1: 8})
    m.weight[m.goals.soft] = weight
    result = study.solve()
    assert result.status == "goals_adjusted"
    assert result.summary["adjustment_norm"] == approx(4 * weight / np.hypot(1, weight), rel=1e-6)


def least_norm(network, rows, limits, equal=False):
    """min |ε| by non-negative least squares over all route flows and slacks."""
    delta, gamma = incidence(network)
    slack = np.eye(len(rows))[:, : 0 if equal else None]
    heavy = 1e5 * np.hstack([gamma.T, np.zeros((gamma.shape[1], slack.shape[1]))])
    matrix = np.vstack([np.hstack([rows @ delta.T, slack]), heavy])
    wanted = np.append(limits, 1e5 * network.demand.volume)
    return np.linalg.norm(matrix @ nnls(matrix, wanted, maxiter=10**5)[0] - wanted)


@given(seeds, st.floats(0.3, 1.2))
def test_random_limits_are_diagnosed_and_adjusted_like_a_least_squares_fit(seed, ratio):
    study = Study(network := random_network(seed))
    study.model.goals.cap = goals.volume_capacity(study.model, ratio)
    result, rows, limits = study.solve(), np.eye(len(network.tail)), ratio * network.capacity
    assert result.status == ("solved" if attainable(network, rows, limits) else "goals_adjusted")
    assert result.summary["adjustment_norm"] == approx(least_norm(network, rows, limits), abs=1e-5)
    assert wardrop_gap(result) <= 1e-8


def test_an_unattainable_curved_goal():
    study = two_roads()
    m = study.model
    m.goals.ring = pyo.Constraint(expr=m.flow[1] ** 2 + m.flow[2] ** 2 <= 40)
    result = study.solve()
    assert result.status == "goals_adjusted"
    assert result.goals.adjustment["ring"] == approx(10)
    assert result.links.flow.tolist() == approx([5, 5], abs=0.01)


def test_a_target_flow_gets_tolls_that_are_not_negative():
    study = two_roads()
    study.model.goals.target = goals.target(study.model, {1: 8, 2: 2})
    result = study.solve()
    assert (result.status, result.links.toll.tolist()) == ("solved", approx([0, 2], abs=1e-5))
    study.model.policy.floor = policies.bounds(study.model, lower=-1)
    assert study.solve().links.toll.tolist() == approx([-1, 1], abs=1e-5)


def test_a_target_that_loses_trips_becomes_the_nearest_feasible_flow():
    study = two_roads()
    study.model.goals.target = goals.target(study.model, {1: 4, 2: 2})
    result = study.solve()
    assert result.status == "goals_adjusted"
    assert result.links.flow.tolist() == approx([6, 4])


@given(seeds)
def test_random_targets_project_onto_flows_of_simple_routes(seed):
    study = Study(network := random_network(seed, nodes=5))
    wanted = study.solve().links.flow * np.random.default_rng(seed).uniform(
        0.7, 1.3, len(network.tail)
    )
    study.model.goals.target = goals.target(study.model, wanted)
    result = study.solve()
    # Tolls without subsidies achieve a flow unless another is nowhere greater and somewhere less.
    (delta, gamma), flow = incidence(network), result.links.goal_flow.to_numpy()
    least = linprog(delta.sum(axis=1), delta.T, flow + 1e-9, gamma.T, network.demand.volume).fun
    assert result.status == (
        "tolls_insufficient" if least < flow.sum() - 1e-5 else "goals_adjusted"
    )
    norm = least_norm(network, np.eye(len(wanted)), wanted.to_numpy(), equal=True)
    assert np.linalg.norm(result.links.goal_flow - wanted) == approx(norm, abs=1e-5)
    assert wardrop_gap(result) <= 1e-8


def test_the_optimum_on_a_subnetwork_leaves_the_rest_to_the_travellers():
    study = Study(linear([(1, 2, 1, 1), (1, 2, 5, 1), (2, 3, 1, 1), (2, 3, 5, 1)], {(1, 3): 10}))
    study.model.goals.optimum = goals.system_optimum(study.model, links=[1])
    result = study.solve()
    assert result.links.flow.tolist() == approx([6, 4, 7, 3], abs=1e-5)
    assert result.links.toll.tolist() == approx([2, 0, 0, 0], abs=1e-5)


def test_the_optimum_respects_the_other_goals():
    study = two_roads()
    study.model.goals.optimum = goals.system_optimum(study.model)
    study.model.goals.cap = goals.capacity(study.model, {1: 5})
    assert study.solve().links.toll.tolist() == approx([4, 0], abs=1e-5)


def test_freeing_the_tolls_lets_another_link_carry_them():
    study = Study(linear([(1, 2, 1, 0.5), (2, 3, 1, 0.5), (1, 3, 6, 1)], {(1, 3): 10, (2, 3): 4}))
    study.model.goals.cap = goals.capacity(study.model, {2: 9})
    equilibrium = study.equilibrium()
    assert study.tolls(equilibrium).links.toll.tolist() == approx([0, 2, 0], abs=1e-5)
    assert study.tolls(equilibrium, free_tolls=True).links.toll.tolist() == approx(
        [2, 0, 0], abs=1e-5
    )


def test_emissions_and_travel_time():
    links = pd.DataFrame({"from": 1, "to": 2, "free_time": [1, 5], "b": [1, 0.2], "length": [3, 1]})
    network = tollset.read_network(links.assign(capacity=1, power=1), demand={(1, 2): 10})
    study = Study(network)
    # At flows of 6.5 and 3.5, the lengths add up to 23 and the times to 78.5.
    study.model.goals.air = goals.emissions(study.model, 2 * 23 + 78.5, per_length=2, per_time=1)
    result = study.solve()
    assert result.links.flow.tolist() == approx([6.5, 3.5], abs=1e-4)
    assert result.links.toll.tolist() == approx([20 / 6, 14 / 6], abs=1e-3)
    study = Study(network)
    study.model.goals.corridor = goals.travel_time(study.model, [1], 7)
    assert study.solve().links.toll.tolist() == approx([2, 0], abs=1e-5)


def test_each_toll_is_split_into_its_goals():
    study = Study(linear([(1, 2, 1, 1), (1, 2, 2, 1), (1, 2, 6, 1)], {(1, 2): 12}))
    study.model.goals.both = goals.total(study.model, [1, 2], 9)
    study.model.goals.first = goals.total(study.model, {1: 2}, 8)
    parts = study.solve().contributions.set_index(["link", "goal"]).toll
    assert parts.to_dict() == approx({(1, "both"): 2, (1, "first"): 2, (2, "both"): 2}, abs=1e-5)


def floored(least):
    """A floor on link 2, which forms a cycle with link 4."""
    links = [(1, 2, 1, 1), (2, 3, 1, 1), (3, 4, 1, 1), (3, 2, 1, 1), (1, 4, 1, 1)]
    study = Study(linear(links, {(1, 4): 10}))
    study.model.goals.floor = goals.floor(study.model, {2: least})
    return study


@pytest.mark.parametrize("enumerable", [True, False])
def test_a_subsidy_may_make_a_link_cost_negative(monkeypatch, enumerable):
    monkeypatch.setattr(shortest, "MOST_STEPS", 10**6 if enumerable else 1)
    result = floored(3.2).solve()
    assert (result.status, result.links.toll[2]) == ("solved", approx(-4.8, abs=1e-5))
    assert result.links.cost[2] + result.links.toll[2] < 0
    assert result.verify()


def test_a_subsidy_that_would_pay_for_circling_is_not_offered(monkeypatch):
    result = floored(5).solve()
    assert result.status == "tolls_insufficient"
    assert result.links.goal_flow.tolist() == approx([5, 5, 5, 0, 5], abs=1e-5)
    # The cycle costs 2 + f + p, and 3 + 3 f + p = 1 + (10 - f). So it pays below p = -16/3.
    assert result.links.toll[2] == approx(-16 / 3, abs=1e-4)
    assert "searched" in codes(result) and result.verify()
    monkeypatch.setattr(shortest, "MOST_STEPS", 1)
    unlisted = floored(5).solve(search=False)
    assert unlisted.status == "tolls_insufficient" and unlisted.verify()
    # Links 2 and 4 cost 2 when empty. With a subsidy of 2, 3 + 3 f - 2 = 1 + (10 - f).
    assert (unlisted.links.toll[2], unlisted.links.flow[2]) == approx((-2, 2.5), abs=1e-5)
    assert unlisted.summary["conservation"] <= 1e-12
    assert "goals_need_cycles" in codes(unlisted)


def test_goals_are_adjusted_even_when_they_have_sent_everybody_home():
    study = Study(linear([(1, 2, 1, 1)], {(1, 2): 10}), elastic=tollset.Elastic("linear", 2))
    m = study.model
    m.goals.shut, m.goals.quick = goals.target(m, 0, [1]), goals.travel_time(m, [1], 0)
    result = study.solve()
    assert result.status == "goals_adjusted"
    assert result.goals.adjustment.tolist() == approx([0, 1], abs=1e-6)


def test_a_multiplier_that_overshoots_comes_back():
    links = {"from": 1, "to": 2, "free_time": [1, 2, 3], "capacity": [0.1, 0.1 / 3, 10]}
    table = pd.DataFrame(links | {"b": [1, 1, 0], "power": [4, 6, 1]})
    study = Study(tollset.read_network(table, demand={(1, 2): 10}))
    study.model.goals.floor = goals.floor(study.model, {3: 5})
    result = study.solve()
    # Untolled, the jammed roads fill until they cost 3, which leaves the floor slack.
    assert result.status == "solved" and not result.links.toll.any()
    assert result.links.flow[3] == approx(10 - 0.1 * 2**0.25 - 0.1 / 3 * 0.5 ** (1 / 6))


def test_no_trace_of_flow_raises_revenue_on_a_closed_road():
    study = Study(random_network(42))
    m = study.model
    m.goals.shut, m.goals.quick = goals.capacity(m, 0, [5]), goals.travel_time(m, [15, 9], 18.58)
    result = study.equilibrium()
    assert result.status == "solved" and result.links.toll[5] > 0
    assert result.links.revenue[5] == 0
