"""The search that follows the two stages, and what it may claim."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from truth import codes, linear, two_roads

import tollset
from tollset import Elastic, Modes, RouteChoice, Study, Units, UserClass, goals, policies


def three_roads(**travellers):
    """They cost 1 + f, 2 + f and 9 + f. Untolled, 12 trips split 6.5, 5.5 and 0."""
    return Study(linear([(1, 2, 1, 1), (1, 2, 2, 1), (1, 2, 9, 1)], {(1, 2): 12}), **travellers)


def test_one_price_meets_two_limits_whose_multipliers_differ():
    study = three_roads()
    m = study.model
    m.goals.caps, m.policy.same = goals.capacity(m, {1: 4, 2: 4}), policies.equal(m, [1, 2])
    paper = study.solve(search=False)
    assert paper.status == "tolls_insufficient" and not paper.summary["proven_insufficient"]
    # Road 1 binds: flows of 4, 3 and 5 cost 5 + p, 5 + p and 14.
    result = study.solve()
    assert result.status == "solved" and "searched" in codes(result)
    assert result.links.toll.tolist() == approx([9, 9, 0], abs=1e-4)
    assert result.links.goal_flow.tolist() == approx([4, 4, 4], abs=1e-5)
    assert result.summary["toll_shortfall"] == approx(paper.summary["toll_shortfall"])
    assert study.solve(warm_start=False).links.toll.tolist() == approx([9, 9, 0], abs=1e-4)


def test_dependent_equalities_make_one_price():
    study = three_roads()
    m = study.model
    m.goals.caps, m.policy.rows = goals.capacity(m, {1: 4, 2: 4}), pyo.ConstraintList()
    for factor in 1, 2, -3:
        m.policy.rows.add(factor * m.toll[1] == factor * m.toll[2])
    assert study.solve().links.toll.tolist() == approx([9, 9, 0], abs=1e-4)


@pytest.mark.parametrize("heavy", [1e4, 2e4])
def test_a_search_meets_a_small_target_beside_heavy_traffic(heavy):
    # The last steps in the price move far too few trips to show in the gap.
    links = [(1, 2, 1, 1), (1, 2, 2, 1), (1, 2, 9, 1), (0, 1, 1e4, 0)]
    network = linear(links, {(0, 2): 12, (0, 1): heavy})
    study = Study(network.with_links(network.links.assign(power=[2, 2, 2, 1])))
    m = study.model
    m.goals.few, m.goals.cap = goals.target(m, {1: 4}), goals.capacity(m, {2: 4})
    m.policy.same = policies.equal(m, [1, 2])
    result = study.solve()
    assert result.status == "solved" and {"searched", "searched_on"} & {*codes(result)}
    # Road 2 takes √15 trips, at which it costs as much as road 1 does at 4.
    assert result.links.flow[[1, 2]].tolist() == approx([4, 15**0.5], abs=1e-5)
    assert result.links.toll[1] == approx(9 + (8 - 15**0.5) ** 2 - 17, abs=1e-3)


def test_insufficient_tolls_miss_the_goals_least_and_say_what_is_proven():
    study = two_roads()
    m = study.model
    m.goals.cap, m.policy.top = goals.capacity(m, {1: 5}), policies.bounds(m, upper=1)
    result = study.solve()
    assert (result.status, result.links.flow[1]) == ("tolls_insufficient", approx(6.5))
    assert not result.summary["proven_insufficient"] and "none_found" in codes(result)
    m.goals.cap.deactivate()
    m.goals.target = goals.target(m, {1: 5, 2: 5})
    proven = study.solve()
    assert proven.summary["proven_insufficient"] and "search" not in set(proven.history.stage)


def test_a_scan_finds_the_higher_of_two_peaks_of_revenue():
    # Nine trips pay up to 1, and one pays up to 20.
    links = [(1, 2, 1, 0), (1, 2, 2, 0), (3, 1, 1, 0), (3, 2, 30, 0)]
    classes = [UserClass("poor", 0.9, value_of_time=1), UserClass("rich", 0.1, value_of_time=20)]
    study = Study(linear(links, {(1, 2): 10}), classes=classes)
    study.model.policy.only = policies.tollable(study.model, [1])
    assert study.solve("max_operator_revenue").summary["revenue"] == approx(20, rel=1e-5)


TRAVELLERS = {
    "classes": {
        "classes": [UserClass("a", 0.5, per_hour=6), UserClass("b", 0.5, per_hour=30, pce=2)],
        "units": Units("min", "km", "EUR"),
    },
    "existing tolls": {"classes": [UserClass("a", 1, existing_tolls={3: 2})]},
    "modes": {"modes": Modes(0.1, constant=5, time_factor=0.9)},
    "logit and elastic": {"route_choice": RouteChoice(0.5), "elastic": Elastic("linear", 0.5)},
}


@pytest.mark.parametrize("kind", TRAVELLERS)
@pytest.mark.slow
def test_each_objective_has_the_value_that_the_summary_and_a_comparison_give(kind):
    study = Study(tollset.example("ninenode"), **TRAVELLERS[kind])
    m, today = study.model, study.evaluate({})
    m.policy.only, m.policy.top = policies.tollable(m, [6]), policies.bounds(m, 0, 20, [6])
    for objective, figure in (
        ("min_total_cost", "total_cost"),
        ("max_operator_revenue", "revenue"),
        ("max_welfare", "welfare_change"),
    ):
        result = study.solve(objective, starts=1)
        compared = tollset.compare({"today": today, "best": result}).table[figure].iloc[1]
        assert result.summary["objective_values"] == approx([result.summary[figure]])
        assert result.summary[figure] == approx(compared, rel=1e-5, abs=1e-3)


def test_generated_routes_come_to_hold_the_way_round_a_toll():
    network = linear([(1, 2, 1, 0.1), (1, 3, 10, 0.1), (3, 2, 10, 0.1)], {(1, 2): 10})
    study = Study(network, route_choice=RouteChoice(0.5, "generated"))
    numbered = study.routes.links.to_dict()
    assert len(numbered) == 1
    result, whole = study.evaluate({1: 20}), Study(network, route_choice=RouteChoice(0.5))
    assert "routes_added" in codes(result) and result.verify()
    assert result.links.flow.tolist() == approx(whole.evaluate({1: 20}).links.flow.tolist())
    assert study.routes.links.to_dict() == numbered
    study.model.goals.cap = goals.capacity(study.model, {1: 4})
    whole.model.goals.cap = goals.capacity(whole.model, {1: 4})
    assert study.solve().links.toll.tolist() == approx(whole.solve().links.toll.tolist())


def test_tied_classes_share_links_alike_in_any_order_and_from_any_start():
    classes = [UserClass("car", 0.5), UserClass("lorry", 0.5, pce=3)]
    network, found = linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): 10}), []
    for order in classes, classes[::-1]:
        study = Study(network, classes=order)
        study.evaluate({2: 50})
        found += [study.evaluate({1: 2}, warm_start=warm) for warm in (True, False)]
    # Of 20 car equivalents 11 take road 1, and so 55% of each class.
    assert [result.summary["revenue"] for result in found] == approx([2 * 5.5] * 4, rel=1e-6)
    assert found[0].who_pays().payments.revenue.sum() == approx(11)


def test_a_pair_that_is_priced_out_leaves_the_toll_set_as_it_is():
    trips = {(1, 3): 5, (1, 4): 15, (2, 3): 25, (2, 4): 35}
    network = tollset.example("ninenode").with_demand(trips)
    study = Study(network, elastic=Elastic("linear", {w: 5 / d for w, d in trips.items()}, 10))
    m = study.model
    m.goals.optimum, m.policy.limits = goals.system_optimum(m), policies.bounds(m, 0, 20)
    assert study.solve("min_max_toll").summary["max_toll"] == approx(8, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_adjoint_on_the_links_agrees_with_the_one_on_all_differences(seed, monkeypatch):
    from mixes import Mix

    from tollset.solvers.equilibrium import sensitivity

    study = Mix(3 * seed + 1).study()
    answer = study.evaluate({})._answer
    jacobian = answer.costs.jacobian(answer.flow)[:, : len(answer.flow)]
    by_flows, found = np.random.default_rng(seed).normal(size=(2, len(answer.flow))), []
    for most in 10**6, 0:
        monkeypatch.setattr(sensitivity, "ALWAYS_FACTORISED", most)
        monkeypatch.setattr(sensitivity, "MOST_FACTORISED", most)
        own = sensitivity.Sensitivity(answer.state.routes, jacobian, jacobian[:0])
        slopes = own.by_costs(by_flows * (abs(jacobian).sum(axis=0) > 0), np.zeros((2, 0)))
        found.append(slopes[:, answer.supernetwork.index.links])
        assert own.is_exact
    assert found[1] == approx(found[0], abs=1e-5 * abs(found[0]).max())


def test_subsidies_that_just_cancel_a_cycle_do_not_pay_for_it():
    study = Study(linear([(1, 2, 0.3, 0), (2, 1, 0.5, 0), (2, 3, 1, 1)], {(1, 3): 1}))
    assert 0.3 - (0.1 + 0.2) < 0
    assert "negative_cycle" not in codes(study.evaluate({1: -(0.1 + 0.2), 2: -0.5}))
    assert "negative_cycle" in codes(study.evaluate({1: -0.3001, 2: -0.5}))
