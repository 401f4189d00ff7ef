"""Sites, listed prices and new roads, held to exhaustive enumeration."""

import signal
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import minimize
from truth import linear, random_network, two_roads

import tollset
from tollset import Elastic, ModelError, Study, goals, leader, objectives, policies
from tollset.result import answer_of
from tollset.solvers.bilevel import discrete
from tollset.solvers.bilevel.value_function import ValueFunction
from tollset.solvers.problem.figures import social_cost


def busiest(study, count):
    links = study.evaluate({}).links
    return (
        (links.flow * (links.cost - study.network.delay.free_time)).nlargest(count).index.tolist()
    )


@pytest.fixture(params=["enumerated", "searched"])
def is_enumerated(request, monkeypatch):
    if request.param == "searched":
        monkeypatch.setattr(discrete, "MOST_ENUMERATED_VARIABLES", 0)
    return request.param == "enumerated"


def least_on(study, sites):
    """From the best point of a grid, by a method without gradients."""

    def total(tolls):
        return study.evaluate(dict(zip(sites, tolls, strict=True))).summary["total_cost"]

    start = min(product([0, 2, 6, 15], repeat=2), key=total)
    options = {"maxfev": 30, "initial_simplex": np.add(start, [[0, 0], [1.5, 0], [0, 1.5]])}
    return minimize(total, start, method="Nelder-Mead", bounds=[(0, None)] * 2, options=options).fun


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_sites_match_enumeration(seed, monkeypatch):
    study = Study(random_network(seed))
    links, m = busiest(study, 4), study.model
    least = min(least_on(study, sites) for sites in combinations(links, 2))
    m.policy.sites = policies.at_most(m, 2, links)
    for is_enumerated in True, False:
        summary = study.solve("min_total_cost", warm_start=False).summary
        total = summary["total_cost"]
        assert summary["booths"] <= 2 and summary["lower_bound"] <= total * (1 + 1e-9)
        assert total == approx(least, rel=2e-3) and total <= least * (1 + 1e-5)
        assert summary["discrete_proven"] == (is_enumerated or summary["proven_optimal"])
        monkeypatch.setattr(discrete, "MOST_ENUMERATED_VARIABLES", 0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_listed_prices_match_enumeration(seed, is_enumerated):
    study, prices = Study(random_network(seed)), [0, 1.5, 4]
    links, m = busiest(study, 3), study.model
    cases = [study.evaluate(dict(zip(links, p, strict=True))) for p in product(prices, repeat=3)]
    m.policy.only, m.policy.tariff = policies.tollable(m, links), policies.steps(m, prices, links)
    result = study.solve("min_total_cost")
    assert result.summary["total_cost"] == approx(min(c.summary["total_cost"] for c in cases))
    assert (
        result.summary["proven_optimal"] == is_enumerated
        or not result.summary["bound_distance"] > 1e-6
    )

    flows = [case.links.flow[links[0]] for case in cases]
    m.goals.limit = goals.capacity(
        m, {links[0]: (limit := 0.7 * min(flows) + 0.3 * flows[0] + 1e-3)}
    )
    meeting = [c.links for c, flow in zip(cases, flows, strict=True) if flow <= limit]
    result = study.solve(["min_max_toll", "min_revenue"])
    best = min(meeting, key=lambda links: (links.toll.max(), links.toll @ result.links.goal_flow))
    assert result.status == "solved" and result.verify()
    assert result.summary["objective_values"] == approx(
        [best.toll.max(), best.toll @ best.flow], abs=1e-4
    )


def test_sites_and_steps_together():
    study, prices = Study(random_network(5)), [0, 2, 5]
    links, m = busiest(study, 4), study.model
    schemes = [p for p in product(prices, repeat=4) if np.count_nonzero(p) <= 2]
    least = min(
        study.evaluate(dict(zip(links, p, strict=True))).summary["total_cost"] for p in schemes
    )
    m.policy.sites, m.policy.tariff = (
        policies.at_most(m, 2, links),
        policies.steps(m, prices, links),
    )
    summary = study.solve("min_total_cost").summary
    assert summary["total_cost"] == approx(least) and summary["proven_optimal"]


def test_listed_prices_that_cannot_meet_the_goal():
    study = two_roads()
    m = study.model
    m.goals.limit, m.policy.tariff = (
        goals.capacity(m, {1: 6}),
        policies.steps(m, [0, 0.5, 1.5], [1]),
    )
    result = study.solve("min_booths")
    assert (result.status, result.links.toll.tolist()) == ("tolls_insufficient", [1.5, 0])


def test_sites_and_rates_in_the_toll_stage(nine):
    m = nine.model
    m.policy.sites = policies.at_most(m, 5)
    assert nine.solve().summary["booths"] == 5
    m.policy.sites.count = 4
    assert nine.solve(objectives.min_revenue).status == "tolls_insufficient"
    links = two_roads().network.links.assign(length=[4, 1], fixed_cost=0)
    study = Study(tollset.read_network(links, demand={(1, 2): 10}))
    study.model.goals.limit = goals.capacity(study.model, {1: 6})
    study.model.policy.rate = policies.per_length(study.model)
    assert study.solve(free_tolls=True).links.toll.tolist() == approx([8 / 3, 2 / 3])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_new_roads_match_enumeration(seed, is_enumerated):
    network = random_network(seed)
    costs = dict(zip(range(13, 19), [3, 4, 2, 5, 3, 4], strict=True))
    sets = [s for n in range(4) for s in combinations(costs, n) if sum(map(costs.get, s)) <= 8]
    edited = (network.with_links(network.links.drop(list(costs.keys() - s))) for s in sets)
    least = min(Study(own).solve().summary["total_cost"] for own in edited)
    study = Study(network)
    study.model.actions.build = leader.candidates(study.model, costs, budget=8)
    result = study.solve()
    assert result.summary["total_cost"] == approx(least) and result.verify()
    assert result.summary["lower_bound"] <= least * (1 + 1e-6) and not result.links.toll.any()


def test_a_road_that_trips_need_must_be_affordable():
    study = Study(linear([(1, 2, 1, 1)], {(1, 2): 3}))
    study.model.actions.build = leader.candidates(study.model, {1: 5}, budget=4)
    with pytest.raises(ModelError, match="leaves link 1 unbuilt"):
        study.solve()


def test_a_modellers_own_integer_variable(is_enumerated):
    """With n more lanes the link costs 1 + 12 / (1 + n), and each lane 10: the best n is 3."""
    study = Study(linear([(1, 2, 1, 1)], {(1, 2): 12}))
    actions = study.model.actions
    actions.lanes = pyo.Var(within=pyo.NonNegativeIntegers, bounds=(0, 9))
    actions.wider = leader.CapacityFactor([1], rule=lambda _, a: 1 + actions.lanes)
    actions.paving = leader.Expense(expr=10 * actions.lanes)
    summary = study.solve().summary
    assert (summary["variables"], summary["objective_values"]) == (
        {"actions.lanes": 3},
        approx([78]),
    )


def test_the_bound_is_the_best_flows_cost_and_gives_a_start(nine):
    optimum = nine.solve().summary["total_cost"]
    study = Study(nine.network)
    assert study.solve("min_total_cost").summary["proven_optimal"]
    study.model.policy.only = policies.tollable(study.model, [6])
    summary = study.solve("min_total_cost").summary
    assert summary["lower_bound"] == approx(optimum) and not summary["proven_optimal"]
    assert summary["bound_distance"] == approx(1 - optimum / summary["total_cost"])


def test_a_cap_on_costs_holds_at_the_leaders_flows():
    """A toll p on the first road makes a trip cost 8 + p / 2, and the best p is 2."""
    study = two_roads()
    m = study.model
    m.policy.only, m.policy.fair = policies.tollable(m, [1]), policies.cost_increase(m, 0.05)
    result = study.solve("min_total_cost")
    assert result.status == "solved" and result.links.toll[1] == approx(0.8, abs=1e-5)


def test_an_operators_greatest_revenue():
    """The revenue is p (7 - p / 2)."""
    study = two_roads()
    assert "max_operator_revenue" in str(study.solve("max_revenue", free_tolls=False))
    with pytest.raises(ModelError, match=r"the trips \(1, 2\) cannot avoid"):
        study.solve("max_operator_revenue")
    study.model.policy.only = policies.tollable(study.model, [1])
    assert study.solve("max_operator_revenue").summary["objective_values"] == approx([24.5])
    elastic = Study(linear([(1, 2, 5, 0)], {(1, 2): 10}), elastic=Elastic("linear", 1))
    assert elastic.solve("max_operator_revenue").links.toll[1] == approx(2.5, abs=1e-3)


@pytest.mark.slow
def test_the_curve_of_gain_against_sites():
    study = Study(tollset.example("ninenode"))
    curve = tollset.site_curve(study, [0, 1, 2], [6, 9, 11], starts=2)
    share = curve.table.first_best_share
    assert share[0] == approx(0, abs=1e-6) and share.is_monotonic_increasing and share[1] > 0.46
    assert curve.plot().axes[0].get_xlabel() == "sites" and not study.model.policy.component(
        "sites"
    )


@pytest.mark.slow
def test_a_time_limit_returns_the_best_scheme_so_far():
    study = Study(tollset.example("town"))
    study.model.policy.sites = policies.at_most(study.model, 6)
    records = []

    def stop_soon(record):
        records.append(record)
        if record["stage"] == "leader" and record["round"] == 25:
            signal.raise_signal(signal.SIGINT)

    result = study.solve("min_total_cost", progress=stop_soon)
    assert (
        result.status == "solved" and result.summary["booths"] <= 6 and "cut short" in str(result)
    )
    assert result.summary["total_cost"] == approx(records[-1]["upper_bound"])


def test_schemes_from_a_scenario(cli):
    cli("example", "braess")
    text = (
        '[network]\npath = "braess"\nthrough_zones = true\n[tolls]\nobjective = "min_total_cost"\n'
    )
    for more in "at_most = 1\nsteps = [0, 15]", "[candidates]\nlinks = [4]\ncosts = [1]":
        Path("s.toml").write_text(text + more)
        assert tollset.read_study("s.toml").solve().summary["total_cost"] == approx(498)


def three_roads(**options):
    """They cost 1 + f, 2 + f and 8 + f. The marginal costs are equal at 4.67, 4.17 and 1.17."""
    links = pd.DataFrame({"from": 1, "to": 2, "free_time": [1, 2, 8], "capacity": [1, 2, 8]})
    return Study(tollset.read_network(links.assign(b=1, power=1), demand={(1, 2): 10}), **options)


@pytest.mark.parametrize(("count", "tolls"), [(1, [3.25, 3.25, 0]), (2, [3.5, 3, 0])])
def test_a_choice_among_cordons_that_overlap(count, tolls):
    study = three_roads(periods=[tollset.Period("am", 1), tollset.Period("pm", 1)][: 2 * count - 2])
    cordons = {"inner": [1], "outer": [1, 2]}
    study.model.policy.cordon = policies.at_most(study.model, count, cordons)
    result = study.solve("min_total_cost")
    assert result.links.toll.tolist() == approx(tolls, abs=2e-3) and result.verify()
    assert result.summary["variables"]["policy.cordon.site[outer]"] == 1


def test_cordons_for_a_goal_in_a_scenario(tmp_path):
    network = three_roads().network
    network.links.to_csv(tmp_path / "links.csv", index=False)
    network.trips.to_csv(tmp_path / "trips.csv", index=False)
    (tmp_path / "s.toml").write_text(
        '[network]\npath = "links.csv"\ndemand = "trips.csv"\n'
        '[[goals]]\ntype = "total"\nlinks = [1, 2]\nlimit = 9\n'
        "[tolls]\nat_most = 1\ncandidates = { Inner = [1], Outer = [1, 2] }\n"
    )
    result = tollset.read_study(tmp_path / "s.toml").solve()
    assert result.status == "solved" and result.links.toll.tolist() == approx([3, 3, 0], abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"elastic": Elastic("linear", 0.4)}])
def test_the_value_function_rises_to_the_social_cost(options, monkeypatch):
    made, init = [], ValueFunction.__init__
    monkeypatch.setattr(ValueFunction, "__init__", lambda *own: made.append(own[0]) or init(*own))
    monkeypatch.setattr(discrete, "MOST_ENUMERATED_VARIABLES", 0)
    study = Study(random_network(1), **options)
    study.model.policy.sites = policies.at_most(study.model, 2)
    study.solve("max_welfare", starts=1)
    toll = np.random.default_rng(0).uniform(0, 2, len(study.network.link_ids))
    real = answer_of(study.evaluate(dict(zip(study.network.link_ids, toll, strict=True))))
    values = [made[0].at(toll, weight).value for weight in (1, 4, 300, 600)]
    # What L lacks falls as one over its weight.
    limit = 2 * values[-1] - values[-2]
    assert values == sorted(values) and limit == approx(social_cost(real.state), rel=1e-3)
    ends = [made[0].at(toll * factor, 4).value for factor in (0.9, 1.1)]
    assert made[0].at(toll, 4).slope @ toll == approx((ends[1] - ends[0]) / 0.2, rel=0.05)
