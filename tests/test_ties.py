"""Verdicts and objectives speak of the likeliest real flows, which no goal steers."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from truth import codes, linear, two_roads

import tollset
from tollset import Case, Elastic, Modes, RouteChoice, Study, UserClass, goals, policies

LORRIES = [UserClass("car", 0.7), UserClass("lorry", 0.3)]


def constant_roads(*times, **options):
    study = Study(linear([(1, 2, time, 0) for time in times], {(1, 2): 10}), **options)
    return study, study.model


def bpr(rows, trips):
    links = pd.DataFrame(rows, columns=["from", "to", "free_time", "capacity", "b", "power"])
    return tollset.read_network(links, demand=trips, through_zones=True)


def is_enforced(study, result):
    fresh = study.evaluate(result.links, warm_start=False)
    return result.status == fresh.status == "solved" and result.verify()


@given(st.floats(0, 3), st.booleans())
def test_no_goal_steers_an_evaluation(limit, warm):
    study = Study(two_roads().network, classes=LORRIES, tolls_by_class=True)
    study.model.goals.few = goals.capacity(study.model, {1: limit}, of="lorry")
    if warm:
        study.evaluate({"lorry": {1: 1}})
    result = study.evaluate({})
    assert result.links.flow_lorry.tolist() == approx([2.1, 0.9], rel=1e-6)
    if abs(limit - 2.1) > 1e-3:
        assert result.goals.met.tolist() == [limit > 2.1]


@pytest.mark.parametrize("limit", [None, 1, 9])
def test_roads_of_constant_cost_that_tie_are_used_alike(limit):
    study, m = constant_roads(10, 12, 12.5)
    if limit:
        m.goals.few = goals.capacity(m, {1: limit})
    for earlier in 0, 5:
        study.evaluate({1: earlier})
        assert study.evaluate({1: 2}).links.flow.tolist() == approx([5, 5, 0])


@pytest.mark.parametrize("way", ["solve", "no search", "stages", "first stage", "open", "cases"])
def test_a_limit_on_a_tie_gets_the_least_margin(way):
    cases = [Case("few", 0.5, scale=0.8), Case("many", 0.5, scale=1.2)] * (way == "cases")
    study, m = constant_roads(10, 12, cases=cases)
    m.goals.few = goals.capacity(m, {1: 4})
    result = {
        "no search": lambda: study.solve(search=False),
        "stages": lambda: study.tolls(study.equilibrium()),
        "first stage": study.equilibrium,
        "open": lambda: study.toll_problem().solve(),
    }.get(way, study.solve)()
    assert is_enforced(study, result) and 2 < result.links.toll[1] < 2.001
    assert result.links.flow.tolist() == approx([0, 10]) and "margin" in codes(result)
    if way != "first stage":
        assert result.summary["objective_values"] == [0] and result.summary["lower_bound"] is None
        assert not result.summary["proven_optimal"]


def test_a_tie_whose_likeliest_flows_meet_the_goals_needs_no_margin():
    study, m = constant_roads(10, 12)
    m.goals.few = goals.capacity(m, {1: 6, 2: 6})
    result = study.solve()
    assert is_enforced(study, result) and result.links.toll.tolist() == approx([2, 0], abs=1e-9)
    assert result.summary["objective_values"] == approx([2 * 5])


@pytest.mark.parametrize("rule", ["equal", "one site", "rate"])
def test_a_margin_keeps_the_policy(rule):
    links = pd.DataFrame({"from": 1, "to": 2, "free_time": [10, 10, 12], "length": 2})
    roads = tollset.read_network(links.assign(capacity=1, b=0, power=1), demand={(1, 2): 10})
    study = Study(
        roads, classes=LORRIES if rule == "one site" else (), tolls_by_class=rule == "one site"
    )
    m = study.model
    m.goals.few = goals.capacity(m, {1: 1}, of="lorry" if rule == "one site" else None)
    m.policy.rule = {
        "equal": lambda: policies.equal(m, [1, 2]),
        "one site": lambda: policies.at_most(m, 1),
        "rate": lambda: policies.per_length(m, [1, 2]),
    }[rule]()
    result = study.solve()
    assert is_enforced(study, result)
    if rule == "one site":
        assert result.summary["booths"] == 1 and result.summary["max_toll"] < 1e-3
    else:
        assert result.links.toll[1] == approx(result.links.toll[2]) == approx(2, abs=1e-3)


@pytest.mark.parametrize("limits", [{1: 4, 2: 7}, {1: 4}])
def test_a_goal_that_no_fixed_toll_holds_is_insufficient_and_names_the_remedies(limits):
    def stated(**options):
        study, m = constant_roads(10, 12, **options)
        m.goals.few = goals.capacity(m, limits)
        m.policy.ceiling = policies.bounds(m, 0, 2 if len(limits) == 1 and not options else 9)
        return study

    result = stated().solve()
    assert result.status == "tolls_insufficient" and "only_permitted" in codes(result)
    assert result.verify()
    logit = stated(route_choice=RouteChoice(theta=1)).solve()
    assert logit.status == "solved" and logit.links.toll[1] == approx(2 + np.log(1.5))


def test_a_limit_on_links_that_are_all_but_level_holds_in_a_fresh_study():
    study = Study(bpr([(1, 2, 2, 100, 0.15, 4), (1, 2, 4, 100, 0.15, 4)], {(1, 2): 1}))
    study.model.goals.few = goals.capacity(study.model, {1: 0.1})
    result = study.solve()
    assert is_enforced(study, result) and result.links.toll[1] == approx(2, abs=1e-3)
    # A toll that is off in its seventh digit does as well.
    assert study.evaluate({1: result.links.toll[1] - 1e-6}, warm_start=False).status == "solved"


def one_price_on_two_roads():
    """One price p from 6 on holds both to 4, and raises p (33 - 2p) / 3."""
    study = Study(linear([(1, 2, 1, 1), (1, 2, 2, 1), (1, 2, 8, 1)], {(1, 2): 10}))
    m = study.model
    m.goals.limits = goals.capacity(m, {1: 4, 2: 4})
    m.policy.one_price, m.policy.ceiling = policies.equal(m, [1, 2]), policies.bounds(m, 0, 30)
    return study, sum(m.toll[a] * m.flow[a] for a in (1, 2))


@pytest.mark.parametrize("form", ["name", "maximised", "negated"])
def test_the_most_revenue_is_that_of_the_real_flows(form):
    study, revenue = one_price_on_two_roads()
    if form == "maximised":
        study.model.most = pyo.Objective(expr=revenue, sense=pyo.maximize)
    summary = study.solve({"name": "max_revenue", "negated": -revenue}.get(form)).summary
    assert summary["revenue"] == approx(45.375) and summary["max_toll"] == approx(8.25, rel=1e-3)
    assert abs(summary["objective_values"][0]) == approx(45.375)


@pytest.mark.parametrize("form", ["name", "expression", "function"])
def test_the_least_revenue_keeps_nobody_away_and_has_its_real_value(form):
    study, revenue = one_price_on_two_roads()
    forms = {"name": "min_revenue", "expression": revenue}
    function = lambda m: sum(m.toll[a] * m.flow[a] for a in (1, 2))  # noqa: E731
    summary = study.solve(forms.get(form, function)).summary
    assert summary["max_toll"] == approx(6) and summary["objective_values"] == approx([42])
    assert summary["lower_bound"] is None and not summary["proven_optimal"]


def test_the_nearest_tolls_have_their_real_revenue_and_no_proof():
    summary = one_price_on_two_roads()[0].solve("max_revenue", search=False).summary
    assert summary["objective_values"] == approx([summary["revenue"]])
    assert summary["upper_bound"] is None and not summary["proven_optimal"]


def test_exempt_traffic_is_drawn_off_by_a_toll_on_a_goal_that_is_slack():
    rows = [(1, 2, 2.31, 10.16, 0.45, 4), (2, 3, 3.47, 13.49, 0.31, 2)]
    rows += [(3, 4, 3.95, 20.28, 1.14, 2), (1, 4, 6.33, 22.5, 0.53, 4)]
    classes = [UserClass("paying", 0.6, value_of_time=2), UserClass("exempt", 0.4, exempt=True)]
    study = Study(bpr(rows, {(1, 4): 25}), classes=classes, elastic=Elastic("exponential", 0.62))
    study.model.goals.limits = goals.capacity(study.model, {2: 0.76, 3: 0.76, 4: 22.71})
    result = study.solve()
    assert is_enforced(study, result) and result.links.toll[4] > 0
    assert result.goals.tight.tolist() == [True, True, False]


@pytest.mark.parametrize("rule", ["sites", "sites within bounds", "least charge"])
@pytest.mark.parametrize("objective", [None, "min_goal_violation"])
def test_a_ceiling_that_nobody_stated_decides_no_verdict(rule, objective):
    # Trips fall as the fourth root of their cost, so a third of them take 81 times that of 1.
    links = pd.DataFrame({"from": [1], "to": 2, "free_time": 1, "length": 1})
    roads = tollset.read_network(links.assign(capacity=1, b=0, power=1), demand={(1, 2): 9})
    study = Study(roads, elastic=Elastic("constant", 0.25))
    m = study.model
    m.goals.few = goals.capacity(m, {1: 3})
    m.policy.rule = (
        policies.per_length(m, least=1) if rule == "least charge" else policies.at_most(m, 1)
    )
    if rule == "sites within bounds":
        m.policy.range = policies.bounds(m, 0, 90)
    before = m.policy.rule.most.value
    result = study.solve(objective)
    assert result.status == "solved" and result.links.toll[1] >= 80 - 1e-3
    assert m.policy.rule.most.value == before and "site_ceiling" not in codes(result)


def test_a_ceiling_that_was_stated_holds_and_is_named():
    study = Study(two_roads().network, modes=Modes(0.2, constant=3, pce=0.05))
    m = study.model
    m.goals.few, m.policy.sites = goals.capacity(m, {1: 0.5}), policies.at_most(m, 1)
    assert m.policy.sites.most.value > 20 and study.solve().status == "solved"
    m.policy.sites.most = 1
    result = study.solve()
    assert result.status == "tolls_insufficient" and "site_ceiling" in codes(result)


@pytest.mark.parametrize("lead", [1e-4, -1e-4])
def test_buses_that_all_but_tie_take_the_cheaper_road(lead):
    """Cars use both roads, so the first is 1 quicker. That is worth 1.3 to a passenger."""
    study = Study(two_roads().network, modes=Modes(theta=0.1, time_factor=1.3, pce=0.05))
    result = study.evaluate({("private", 1): 1, ("public", 1): 1.3 - lead})
    riders = result.links.flow_public
    assert result.status == "solved" and riders[1 if lead > 0 else 2] == approx(riders.sum())
