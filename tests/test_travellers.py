import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq, fsolve, minimize
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import bellman_ford
from scipy.special import softmax
from truth import add_random_goals, codes, incidence, least_costs, linear, random_network, two_roads

import tollset
from tollset import Elastic, InputError, Modes, RouteChoice, Study, UserClass, goals, policies

seeds = st.integers(0, 10**6)
ROADS = two_roads().network
RICH_AND_POOR = [UserClass("rich", 0.3, value_of_time=4), UserClass("poor", 0.7, value_of_time=2)]


def solved(study, *objective, **options):
    result = study.solve(*objective, **options)
    assert result.status == "solved", result
    assert (verdict := result.verify()), verdict
    return result


@given(seeds)
@pytest.mark.slow
def test_two_identical_classes_reproduce_one(seed):
    network = random_network(seed)
    one = solved(add_random_goals(Study(network), seed))
    two = solved(
        add_random_goals(Study(network, classes=[UserClass("a", 0.4), UserClass("b", 0.6)]), seed)
    )
    assert two.links.flow.tolist() == approx(one.links.flow.tolist(), abs=1e-3)
    assert two.summary["revenue"] == approx(one.summary["revenue"], rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("solver", [None, "highs"])
@pytest.mark.parametrize(("limit", "toll", "rich"), [(6, 4, 3), (2, 40, 2)])
def test_one_toll_in_money_prices_out_the_poor_first(solver, limit, toll, rich):
    study = Study(ROADS, classes=RICH_AND_POOR)
    study.model.goals.cap = goals.capacity(study.model, {1: limit})
    result = solved(study, solver=solver)
    assert result.links.toll.tolist() == approx([toll, 0], abs=1e-4)
    assert result.links.flow_rich[1] == approx(rich, abs=1e-5)
    assert (result.goals.multiplier.iloc[0], result.summary["revenue"]) == approx(
        (toll, toll * limit), rel=1e-5
    )


@given(seeds, st.booleans())
def test_each_class_is_on_its_cheapest_routes_in_money(seed, optimum):
    study = Study(network := random_network(seed), classes=RICH_AND_POOR)
    if optimum:
        study.model.goals.optimum = goals.system_optimum(study.model)
    else:
        add_random_goals(study, seed)
    links = solved(study).links
    for own in RICH_AND_POOR:
        price = links.cost + links.toll / own.value_of_time
        least = own.share * least_costs(network, price) @ network.demand.volume
        assert price @ links[f"flow_{own.name}"] == approx(least, rel=1e-7)


def test_car_equivalents_permitted_links_and_tolls_by_class():
    classes = [
        UserClass("car", 1),
        UserClass("lorry", demand={(1, 2): 1}, pce=3, links=[1], value_of_time=2),
    ]
    study = Study(ROADS, classes=classes, tolls_by_class=True)
    assert solved(study).links.flow_car.tolist() == approx([5.5, 4.5])
    study.model.goals.cap = goals.capacity(study.model, {1: 7})
    links = solved(study).links
    assert (links.flow_car[1], links.toll_car[1], links.toll_lorry[1]) == approx(
        (4, 3, 9), abs=1e-4
    )
    with pytest.raises(
        InputError, match="no permitted route exists for lorry from zone 1 to zone 2"
    ):
        Study(ROADS, classes=[UserClass("lorry", 1, links=[])])


def test_a_goal_on_one_class():
    classes = [UserClass("local", 0.2, links=[1]), UserClass("through", 0.8, value_of_time=3)]
    study = Study(ROADS, classes=classes, tolls_by_class=True)
    study.model.goals.cap = goals.capacity(study.model, {1: 4}, of="through")
    links = solved(study).links
    assert (links.toll_local[1], links.toll_through[1]) == approx((0, 6), abs=1e-4)
    study = Study(ROADS, classes=classes)
    study.model.goals.cap = goals.capacity(study.model, {1: 4}, of="through")
    with pytest.raises(tollset.ModelError, match="needs tolls by class"):
        study.solve()


def test_exempt_residents():
    study = Study(
        ROADS, classes=[UserClass("resident", 0.4, exempt=True), UserClass("visitor", 0.6)]
    )
    m = study.model
    m.goals.cap = goals.capacity(m, {1: 6})
    result = solved(study)
    assert (result.links.flow_resident[1], result.summary["revenue"]) == approx((4, 4), abs=1e-4)
    paid = result.who_pays().payments.set_index("class")
    assert paid[["flow", "revenue"]].to_numpy() == approx(np.array([[4, 0], [2, 4]]), abs=1e-4)
    m.goals.cap[1].set_value(m.flow[1] <= 3)
    assert study.solve().status == "tolls_insufficient"


def public(theta=0.5, **options):
    """One road that costs 1 + f, and a train that takes 8."""
    study = Study(linear([(1, 2, 1, 1)], {(1, 2): 10}), modes=Modes(theta, constant=2, **options))
    study.model.public_cost[1] = 6
    return study


def test_mode_choice_is_logit():
    cars = brentq(lambda f: f - 10 * softmax([-0.5 * (1 + f), -4])[0], 0, 10)
    result = solved(public())
    assert (result.links.flow_private[1], result.summary["public_trips"]) == approx(
        (cars, 10 - cars)
    )


def test_buses_share_the_road():
    study = Study(linear([(1, 2, 1, 1)], {(1, 2): 10}), modes=Modes(0.5, time_factor=1.5, pce=0.1))
    cars = brentq(lambda f: f - 10 * softmax(-0.5 * np.array([1, 1.5]) * (2 + 0.9 * f))[0], 0, 10)
    assert solved(study).links.flow[1] == approx(1 + 0.9 * cars)
    study.model.goals.quick = goals.travel_time(study.model, [1], 9.75, of="public")
    links = solved(study).links
    assert (links.flow_private[1], links.cost_public[1]) == approx((5, 9.75), abs=1e-4)
    assert links.toll_private[1] - links.toll_public[1] == approx(3.25, abs=1e-4)


@pytest.mark.parametrize(("weighted", "shares"), [(False, (0.5, -0.5)), (True, (0.75, -0.25))])
def test_tolls_pay_for_the_subsidy(weighted, shares):
    study, difference = public(), 2 * np.log(3) + 8 - 3.5
    m = study.model
    m.goals.ratio = goals.public_ratio(m, 3)
    m.policy.floor = policies.bounds(m, lower=-20)
    m.policy.funds = policies.revenue(m, 0, 0) if weighted else policies.balanced(m)
    links = solved(study, free_tolls=True).links
    assert links.flow_public[1] == approx(7.5)
    assert (links.toll_private[1], links.toll_public[1]) == approx(difference * np.array(shares))


def test_asymmetric_costs_against_the_linear_equations():
    study = two_roads()
    m = study.model
    m.cost[1], m.cost[2] = 1 + 2 * m.flow[1] + 1.5 * m.flow[2], 5 + 3 * m.flow[2] + 0.5 * m.flow[1]
    for solver in None, "highs":
        result = solved(study, solver=solver, warm_start=False)
        assert (result.links.flow[1], result.summary["beckmann"]) == (approx(19 / 3), None)
    m.goals.cap = goals.capacity(m, {1: 5})
    assert solved(study).links.toll[1] == approx(4, abs=1e-4)


def test_priority_junctions_by_their_formula():
    links = pd.DataFrame(
        {"from": [1, 2], "to": 3, "free_time": [2, 3], "capacity": [800, 900], "type": [1, 0]}
    )
    study = Study(tollset.read_network(links, demand={(1, 3): 7000, (2, 3): 1400}))
    tollset.junctions.give_way(study.model)
    x = (1400 + 400 / 800 * 7000) / (7 * 400)
    expected = [2 * (1 + 0.1 * 1.25**1.5), 3 + np.log(1 + np.exp(0.8 * (x - 1))) / 0.2]
    assert solved(study).links.cost.tolist() == approx(expected)


def test_costs_that_depend_on_the_next_road():
    study = Study(linear([(1, 2, 1, 1)] * 3, {(1, 2): 9}))
    m = study.model
    for a, b in (1, 2), (2, 3), (3, 1):
        m.cost[a] = a + 2 * m.flow[a] + m.flow[b]
    assert solved(study).links.flow.tolist() == approx([10 / 3, 10 / 3, 7 / 3], abs=1e-5)


def test_costs_that_never_settle_are_reported():
    """Each road beats the next, as in rock, paper, scissors, so diagonalisation goes in circles."""
    study = Study(linear([(1, 2, 1, 1)] * 3, {(1, 2): 9}))
    m = study.model
    for a, b, c in (1, 2, 3), (2, 3, 1), (3, 1, 2):
        m.cost[a] = 500 + a + 0.1 * m.flow[a] + 5 * (m.flow[b] - m.flow[c])
    result = study.solve()
    assert result.status == "not_converged" and result.summary["relative_gap"] > 0.01
    assert codes(result)[-2:] == ["failed_check", "unfinished"]
    assert result.summary["coded_notes"][-2]["test"] == "the relative gap"


CURVES = {
    "linear": lambda r: np.maximum(1 - 1.5 * (r - 1), 0),
    "exponential": lambda r: np.exp(-1.5 * (r - 1)),
    "constant": lambda r: r**-1.5,
}


@pytest.mark.parametrize("solver", [None, "highs"])
@pytest.mark.parametrize("function", CURVES)
def test_elastic_demand_surplus_and_welfare(function, solver):
    def demand(cost):
        return 10 * CURVES[function](cost / 8)

    study = Study(ROADS, elastic=Elastic(function, 1.5))
    assert solved(study, solver=solver).links.flow.tolist() == approx([7, 3])
    study.model.goals.cap = goals.capacity(study.model, {1: 5})
    result, cost = solved(study, solver=solver), brentq(lambda c: demand(c) - c, 5, 12)
    assert (result.links.toll[1], result.summary["trips"]) == approx((cost - 6, cost), abs=1e-4)
    surplus = quad(demand, cost, 8 + 8 / 1.5 if function == "linear" else np.inf)[0]
    assert result.summary["consumer_surplus"] == approx(surplus, rel=1e-5)
    assert result.summary["welfare"] == approx(surplus + 5 * (cost - 6), rel=1e-5)
    assert result.who_pays().pairs.gain[0] == approx(-quad(demand, 8, cost)[0], rel=1e-4)


def test_the_elastic_optimum_has_marginal_cost_tolls():
    study = Study(
        linear([(1, 2, 1, 1)], {(1, 2): 10}), elastic=Elastic("linear", 1, reference_cost=10)
    )
    study.model.goals.optimum = goals.system_optimum(study.model)
    links = solved(study).links
    assert (links.flow[1], links.toll[1]) == approx((19 / 3, 19 / 3))


def logit_flows(network, theta, toll=0):
    delta, gamma = incidence(network)

    def loading(flow):
        weight = np.exp(-theta * delta @ (network.cost(flow) + toll))
        return weight * (gamma @ (network.demand.volume / (weight @ gamma)))

    return (
        loading(fsolve(lambda f: loading(f) @ delta - f, Study(network).solve().links.flow)) @ delta
    )


@pytest.mark.parametrize("theta", [0.05, 0.5, 3])
def test_logit_equilibrium_against_its_fixed_point(theta):
    study = Study(network := tollset.example("ninenode"), route_choice=RouteChoice(theta))
    assert solved(study).links.flow.to_numpy() == approx(logit_flows(network, theta), abs=1e-5)
    study.model.goals.cap = goals.capacity(study.model, {(5, 7): 18})
    links = solved(study).links
    assert logit_flows(network, theta, links.toll.to_numpy())[5] == approx(18, abs=1e-4)


def test_a_generated_route_set_is_recorded(tmp_path):
    result = solved(Study(tollset.example("town"), route_choice=RouteChoice(1, "generated")))
    routes = result.routes
    shares = routes.groupby(["origin", "destination"]).cost.transform(lambda cost: softmax(-cost))
    totals = routes.groupby(["origin", "destination"]).flow.transform("sum")
    assert routes.flow.to_numpy() == approx((shares * totals).to_numpy(), abs=1e-4)
    result.save(tmp_path)
    assert len(pd.read_csv(tmp_path / "routes.csv")) == len(routes) > 3 * 1260


MERGE = linear([(1, 3, 1, 1), (2, 3, 1, 1), (3, 4, 1, 1), (3, 4, 5, 1)], {(1, 4): 6, (2, 4): 4})


def test_goals_on_a_pair_are_enforced_under_logit_and_need_a_schedule_under_wardrop():
    study = Study(MERGE, route_choice=RouteChoice(theta=1))
    study.model.goals.pair = goals.pair_capacity(study.model, (1, 4), {3: 2})
    result = solved(study)
    other = brentq(lambda h: h - 4 * softmax([-(3 + h), -(13 - h)])[0], 0, 4)
    assert result.routes.route_toll.tolist() == approx(
        [10 - 2 * other + np.log(2), 0, 0, 0], abs=1e-4
    )
    assert not result.links.toll.any()

    study = Study(MERGE, route_choice=RouteChoice())
    (route,) = study.routes.index[study.routes.links == (2, 3)]
    study.model.goals.route = pyo.Constraint(expr=study.model.route_flow[route] == 1.5)
    fixed = study.solve()
    assert fixed.status == "tolls_insufficient" and "price_schedule" in str(fixed)
    assert solved(study, price_schedule=0.5).routes.toll_slope[route - 1] == 0.5


def test_who_pays_splits_tied_routes_in_proportion():
    study = Study(MERGE)
    study.model.goals.cap = goals.capacity(study.model, {3: 6})
    found = solved(study).who_pays()
    assert found.payments.flow.tolist() == approx([3.6, 2.4])
    assert found.pairs.tolls_paid.tolist() == approx([7.2, 4.8], abs=1e-4)
    assert found.pairs.gain.tolist() == approx([-6, -4], abs=1e-4)
    assert "greatest entropy" in found.note


def test_who_pays_against_a_direct_maximisation_of_entropy(nine):
    result = nine.solve(gap=1e-12)
    delta, gamma = incidence(network := nine.network)
    price = (result.links.cost + result.links.toll).to_numpy()
    cheapest = delta @ price <= gamma @ least_costs(network, price) + 1e-6
    delta, gamma, flow = delta[cheapest], gamma[cheapest], result.links.flow.to_numpy()

    def loading(weights):
        share = np.exp(delta @ weights)
        return share * (gamma @ (network.demand.volume / (share @ gamma)))

    def dual(weights):
        return network.demand.volume @ np.log(np.exp(delta @ weights) @ gamma) - weights @ flow

    best = loading(minimize(dual, 0 * flow, jac=lambda w: loading(w) @ delta - flow, tol=1e-8).x)
    paid = result.who_pays().pairs.tolls_paid
    assert paid.tolist() == approx((best * (delta @ result.links.toll)) @ gamma, abs=1e-2)


KINDS = {
    "classes": {"classes": [UserClass("a", 0.5, pce=1.2), UserClass("b", 0.5, value_of_time=2)]},
    "by class": {"classes": RICH_AND_POOR, "tolls_by_class": True},
    "modes": {"modes": Modes(0.3, constant=3, time_factor=1.2, pce=0.05)},
    "elastic": {"elastic": Elastic("exponential", 0.5)},
    "elastic classes": {"elastic": Elastic("linear", 0.5), "classes": RICH_AND_POOR},
    "logit": {"route_choice": RouteChoice(0.5)},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_kind_has_tolls_both_diagnoses_payers_and_files(kind, tmp_path):
    study = Study(tollset.example("ninenode"), **KINDS[kind])
    m, free = study.model, study.solve().links.flow
    m.goals.cap = goals.capacity(m, 0.8 * free[[6, 9]])
    result = solved(study)
    assert result.goals.tight["cap[6]"]
    assert study.toll_ranges(result).links.greatest.max() >= result.summary["max_toll"] - 1e-6
    payments = result.who_pays().payments
    assert payments.groupby("link").revenue.sum().to_dict() == approx(
        result.links.revenue[result.links.revenue > 1e-4].to_dict()
    )
    result.save(tmp_path)
    assert tollset.load(tmp_path).links.equals(result.links)
    assert tollset.load(tmp_path).verify()

    m.policy.ceiling = policies.bounds(m, upper=result.summary["max_toll"] / 3)
    weak = study.solve()
    assert weak.status == "tolls_insufficient" and weak.summary["blame"] and weak.verify()
    m.policy.deactivate()
    m.goals.more = goals.floor(m, {6: 0.8 * free[6] + 2})
    adjusted = study.solve()
    assert adjusted.status == "goals_adjusted"
    assert adjusted.summary["adjustment_norm"] == approx(2**0.5, rel=1e-5)

    m.goals.cap.deactivate()
    m.goals.more.deactivate()
    m.goals.optimum = goals.system_optimum(m)
    assert (
        solved(study).summary["total_cost"]
        < Study(study.network, **KINDS[kind]).solve().summary["total_cost"]
    )


@pytest.mark.parametrize("function", CURVES)
def test_elastic_demand_of_a_pair_that_costs_nothing(function, tmp_path):
    network = linear([(1, 2, 0, 0), (3, 4, 2, 1)], {(1, 2): 10, (3, 4): 10})
    study = Study(network, elastic=Elastic(function, 1.5))
    assert solved(study).links.flow.tolist() == approx([10, 10], abs=1e-4)
    study.model.goals.cap = goals.capacity(study.model, {1: 8})
    result = study.solve()
    # The average trip costs 6.
    assert CURVES[function](1 + result.links.toll[1] / 6) == approx(0.8, abs=1e-5)
    assert "costs nothing for (1, 2)" in result.summary["notes"][0]
    result.save(tmp_path)
    assert tollset.load(tmp_path).verify()


def test_other_combinations_are_refused_by_name():
    with pytest.raises(InputError, match="routes are nested within modes"):
        Study(ROADS, modes=Modes(1), route_choice=RouteChoice(0.5))
    with pytest.raises(InputError, match="shares add up to 0.9"):
        Study(ROADS, classes=[UserClass("a", 0.9)])
    with pytest.raises(InputError, match="native master"):
        Study(ROADS, route_choice=RouteChoice(1)).solve(master="pyomo")


@pytest.mark.parametrize("values", [(0.14, 0.25, 0.51), (0.5, 2)])
def test_common_tolls_bring_classes_to_the_optimum(sioux_falls, values):
    """Such tolls exist for any values of time, and need no subsidy (Yang and Huang 2004)."""
    classes = [UserClass(str(v), share=1 / len(values), value_of_time=v) for v in values]
    study = Study(sioux_falls, classes=classes)
    study.model.goals.optimum = goals.system_optimum(study.model)
    result = study.solve()
    assert result.status == "solved" and result.summary["min_toll"] >= 0 and result.verify()
    assert result.summary["total_cost"] == approx(7_194_256.053, rel=1e-8)


def optimum(network, **travellers):
    study = Study(network, **travellers)
    study.model.goals.optimum = goals.system_optimum(study.model)
    result = study.solve()
    assert result.verify()
    return result


def test_an_optimum_that_exempt_traffic_spoils_is_diagnosed(sioux_falls):
    classes = [UserClass("resident", 0.2, exempt=True), UserClass("visitor", 0.8)]
    result = optimum(sioux_falls, classes=classes)
    assert result.status == "tolls_insufficient"
    wanted = result.links.goal_flow.to_numpy()
    assert sioux_falls.cost(wanted) @ wanted == approx(7_194_256.053, rel=1e-8)
    # The untolled equilibrium costs 7,480,225.
    assert 7_194_257 < result.summary["total_cost"] < 7_300_000


INCOMES = [UserClass(str(v), s, value_of_time=v) for s, v in ((0.3, 0.15), (0.5, 0.3), (0.2, 0.7))]


@pytest.mark.slow
def test_nearest_subsidies_do_not_pay_for_circling_at_the_real_flows(sioux_falls):
    study = Study(sioux_falls, classes=INCOMES)
    m = study.model
    m.goals.optimum = goals.system_optimum(m)
    m.policy.subsidies = policies.bounds(m, -207, 207)
    m.policy.neutral = policies.revenue(m, 0, 0)
    result = study.solve(tollset.objectives.nearest(0))
    assert result.status == "tolls_insufficient" and result.verify()
    real = (result.links.cost + result.links.toll / 0.15).to_numpy()
    there = bellman_ford(csr_matrix((real + 1e-6, (sioux_falls.tail, sioux_falls.head))))
    assert result.summary["min_toll"] < 0 <= (there + there.T).min()
    assert abs(result.summary["revenue"]) <= 1e-6 * (abs(result.links.toll) @ result.links.flow)


@pytest.mark.slow
@pytest.mark.parametrize("most", [100, 200, 220])
def test_a_phase_that_fails_from_its_last_basis_starts_afresh(sioux_falls, most):
    study = Study(sioux_falls, classes=INCOMES)
    m = study.model
    m.goals.optimum = goals.system_optimum(m)
    m.policy.subsidies = policies.bounds(m, -most, most)
    m.policy.neutral = policies.revenue(m, 0, 0)
    summary = study.solve(tollset.objectives.nearest(0), search=False).summary
    assert summary["toll_shortfall"] > 0 and summary["min_toll"] == approx(-most)


@pytest.mark.parametrize("by_class", [False, True])
def test_classes_come_near_counts_that_do_not_balance(sioux_falls, by_class):
    counts = optimum(sioux_falls).links.flow.round()
    study = Study(sioux_falls, classes=INCOMES, tolls_by_class=by_class)
    study.model.goals.counts = goals.target(study.model, counts)
    result = study.solve()
    assert result.status == "goals_adjusted" and result.verify()
    # The search is a heuristic. Without tolls, some flows are over 4,000 from these counts.
    assert result.links.flow.tolist() == approx(counts.tolist(), rel=0.01)


def test_elastic_demand_fades_where_a_zone_is_cut_off(data):
    network = tollset.read_network(data / "Anaheim")
    study = Study(network, elastic=Elastic("exponential", 0.4))
    study.model.goals.closed = goals.capacity(study.model, 0, [1, 226, 448, 679])
    result = solved(study)
    assert result.links.flow[[1, 448]].tolist() == approx([0, 0], abs=1e-4)


def test_least_squares_of_the_tolls_with_two_modes(sioux_falls):
    trip = 20.7438306851
    study = Study(sioux_falls, modes=Modes(2 / trip, 0.5 * trip, time_factor=1.3, pce=0.05))
    study.model.goals.optimum = goals.system_optimum(study.model)
    others = [solved(study, aim) for aim in ("min_revenue", "min_max_toll")]
    result = solved(study, sum(p**2 for p in study.model.toll.values()))
    squares = [(r.links[["toll_private", "toll_public"]] ** 2).sum().sum() for r in others]
    assert result.summary["objective_values"][0] < min(squares)


@pytest.mark.parametrize("kind", ["modes", "logit"])
def test_classes_are_sorted_over_an_optimum_with_further_choices(kind):
    network = tollset.example("ninenode")
    study = Study(network, classes=RICH_AND_POOR, **KINDS[kind])
    study.model.goals.optimum = goals.system_optimum(study.model)
    study.model.policy.subsidies = policies.bounds(study.model, lower=-100)
    alike = optimum(network, **KINDS[kind]).links.goal_flow
    assert solved(study).links.flow.tolist() == approx(alike.tolist(), abs=1e-3)


@pytest.mark.slow
def test_an_elastic_optimum_that_common_tolls_cannot_hold_is_diagnosed(data):
    network = tollset.read_network(data / "Anaheim")
    classes = [UserClass(str(v), share=1 / 3, value_of_time=v) for v in (0.15, 0.3, 0.7)]
    travellers = {"classes": classes, "elastic": Elastic("exponential", 0.4)}
    common, apart = (optimum(network, tolls_by_class=b, **travellers) for b in (False, True))
    assert (common.status, apart.status) == ("tolls_insufficient", "solved")
    assert common.links.goal_flow.tolist() == approx(apart.links.goal_flow.tolist(), abs=1e-3)
    assert common.summary["welfare_change"] > 0


def test_a_bound_on_welfare_is_measured_against_the_cost_of_travel():
    classes = [UserClass("all", share=1, value_of_time=2)]
    study = Study(tollset.example("ninenode"), classes=classes, elastic=Elastic("linear", 0.5))
    first_best = study.solve("max_welfare").summary["welfare_change"]
    study.model.policy.only = policies.tollable(study.model, [6])
    summary = study.solve("max_welfare", starts=1).summary
    assert (summary["lower_bound"], summary["upper_bound"]) == approx(
        (summary["welfare_change"], first_best)
    )
    above = summary["upper_bound"] - summary["lower_bound"]
    assert above > 0 and summary["bound_distance"] == approx(above / (2 * summary["total_cost"]))
