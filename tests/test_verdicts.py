"""A verdict does not depend on units or on unrelated traffic, and claims only what was shown."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from truth import codes, linear, two_roads

import tollset
from tollset import Elastic, RouteChoice, Study, UserClass, goals, policies

seeds = st.integers(0, 10**6)
units = st.sampled_from([1e-4, 1 / 60, 60, 1e5])


def solved(seed, vehicle=1.0, minute=1.0, goal=1.0, elsewhere=0.0):
    """Three stages of parallel roads in given units: all statuses occur, and tolls are unique."""
    random = np.random.default_rng(seed)
    links = pd.DataFrame({"from": np.repeat([1, 2, 3], 3), "to": np.repeat([2, 3, 4], 3)}).assign(
        free_time=random.uniform(2, 4, 9) * minute,
        capacity=random.uniform(5, 10, 9) * vehicle,
        b=random.uniform(0.5, 1, 9),
        power=random.choice([1, 2, 4], 9),
    )
    demand = {(1, 4): 25 * vehicle, (2, 3): 5 * vehicle}
    if elsewhere:
        other = {"from": 8, "to": 9, "free_time": [30, 50], "capacity": elsewhere / 2, "b": 1}
        links = pd.concat([links, pd.DataFrame(other).assign(power=4)], ignore_index=True)
        demand[8, 9] = elsewhere
    study = Study(tollset.read_network(links, demand=demand))
    m, (cap, time, ceiling) = study.model, random.uniform([4, 0.8, 1], [9, 1.8, 25])
    m.goals.cap = pyo.Constraint(expr=goal * m.flow[1] <= goal * cap * vehicle)
    m.goals.time = pyo.Constraint(expr=m.cost[4] <= max(time, 1.05) * links.free_time[3])
    if time < 1:
        m.goals.floor = goals.floor(m, {7: 26 * vehicle})
    m.policy.limits = policies.bounds(m, -1e3 * minute, ceiling * minute)
    return study.solve()


def assert_alike(result, plain, minute=1.0):
    assert (result.status, result.summary["booths"]) == (plain.status, plain.summary["booths"])
    assert result.goals.met.tolist() == plain.goals.met.tolist()
    tolls = (result.links.toll[:9] / minute).tolist()
    assert tolls == approx(plain.links.toll.tolist(), rel=1e-4, abs=1e-4)


@given(seeds, units, units, units)
@pytest.mark.slow
def test_units_change_nothing(seed, vehicle, minute, goal):
    assert_alike(solved(seed, vehicle, minute, goal), solved(seed), minute)


@given(seeds, st.sampled_from([1e-3, 1e4, 1e7]))
@pytest.mark.slow
def test_unrelated_traffic_changes_nothing(seed, elsewhere):
    assert_alike(solved(seed, elsewhere=elsewhere), solved(seed))


def test_the_invariances_cover_every_answer():
    statuses = {solved(seed).status for seed in (0, 1, 2, 300, 749)}
    assert statuses == {"solved", "goals_adjusted", "tolls_insufficient"}


def test_a_goal_in_small_units_is_not_adjusted_for_nothing():
    assert solved(300, 1e5, 60, 1e5).goals.adjustment.tolist() == approx([0, 0, -1e5])
    assert solved(1171, 1e-4, 1e5, 60).goals.adjustment.tolist() == approx([0, 0, -1e-4])


def test_a_goal_in_small_units_is_kept_beside_one_that_is_missed():
    assert solved(35028, vehicle=1e-4).goals.met.tolist() == [True, False]


def capped(limit=6):
    study = two_roads()
    study.model.goals.cap = goals.capacity(study.model, {1: limit})
    return study, study.model


@given(st.floats(0.5, 6.9))
def test_a_policy_that_just_permits_the_toll_is_enough(limit):
    study, m = capped(limit)
    m.policy.ceiling = policies.bounds(m, 0, 14 - 2 * limit)
    assert study.solve().status == "solved"


@pytest.mark.parametrize("off", [6e-11, 1e-9, 3e-8, 1e-6])
def test_limits_that_disagree_by_rounding_are_met(off):
    study, m = capped()
    m.goals.other = goals.capacity(m, {2: 4 - off})
    result = study.solve()
    assert (result.status, result.links.toll.tolist()) == ("solved", approx([2, 0], abs=1e-4))


def test_tolls_that_meet_the_goals_at_another_flow_solve_them():
    study, m = capped()
    m.policy.floor = policies.bounds(m, 3, 5, links=[1])
    result = study.solve()
    assert (result.status, result.summary["proven_optimal"]) == ("solved", False)
    assert result.links.flow.tolist() == approx([5.5, 4.5])
    assert codes(result) == ["searched", "local_optimum"]
    assert codes(study.solve(search=False)) == ["other_flow"]


def test_a_cap_on_costs_that_no_tolls_keep_at_the_goal_flow():
    study, m = capped()
    m.policy.fair = policies.cost_increase(m, amount=0.5)
    result = study.solve()
    # The untolled cost is 8, and a toll p makes it 8 + p / 2.
    assert (result.status, result.links.toll[1]) == ("tolls_insufficient", approx(1, abs=1e-3))
    assert result.links.cost[2] <= 8.5 + 1e-6


def test_floors_alone_get_the_multiplier_tolls():
    study = two_roads()
    study.model.goals.floor = goals.floor(study.model, {1: 6, 2: 4})
    result = study.solve()
    assert result.status == "solved" and "no least value" in result.summary["notes"][0]
    assert result.links.toll[1] - result.links.toll[2] == approx(2, abs=1e-5)
    with pytest.raises(tollset.ModelError, match="unbounded"):
        study.solve("min_revenue")


def test_exempt_traffic_that_fills_the_room():
    rows = [(1, 2, 10, 0.01), (4, 2, 10, 0.01), (4, 1, 0, 0), (1, 2, 80, 0)]
    classes = [
        UserClass("resident", demand={(4, 2): 1200}, exempt=True),
        UserClass("visitor", demand={(1, 2): 800}),
    ]
    study = Study(linear(rows, {(4, 2): 1}), classes=classes)
    study.model.goals.cap = goals.capacity(study.model, {1: 990})
    result = study.solve()
    assert (result.status, result.links.toll[1]) == ("solved", approx(60.1, abs=1e-3))


def test_booths_under_elastic_demand():
    study = Study(linear([(1, 2, 10, 0.01)], {(1, 2): 1000}), elastic=Elastic("constant", 0.7))
    study.model.goals.cap = goals.capacity(study.model, {1: 800})
    study.model.policy.limits = policies.bounds(study.model, 0, 50)
    result = study.solve("min_booths")
    assert (result.status, result.links.toll[1]) == ("solved", approx(20 * 0.8 ** (-1 / 0.7) - 18))


@pytest.mark.parametrize("floor", [10, 11, 14])
def test_goals_that_empty_a_logit_route(floor):
    study = Study(two_roads().network, route_choice=RouteChoice(theta=1))
    study.model.goals.floor = goals.floor(study.model, {2: floor})
    result = study.solve()
    assert result.status == ("solved" if floor == 10 else "goals_adjusted")
    assert result.links.flow.tolist() == approx([0, 10], abs=1e-4)


def test_a_curved_goal_of_zero_is_judged_by_its_adjusted_limit():
    study = two_roads(10_000)
    m = study.model
    m.goals.none = pyo.Constraint(expr=sum(m.flow[a] * m.cost[a] for a in m.links) <= 0)
    result = study.solve()
    least = 5001 * 5002 + 4999 * 5004
    assert (result.status, result.goals.adjustment.iloc[0]) == ("goals_adjusted", approx(least))
