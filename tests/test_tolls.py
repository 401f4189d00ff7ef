import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from truth import (
    add_random_goals,
    codes,
    least_costs,
    linear,
    literal_toll_problem,
    optimum,
    random_network,
    tight_gradients,
    two_roads,
    wardrop_gap,
)

import tollset
from tollset import ModelError, Study, goals, objectives, policies

seeds = st.integers(0, 10**6)
EXACT = {"gap": 1e-12}


def at_optimum(network):
    study = Study(network)
    study.model.goals.optimum = goals.system_optimum(study.model)
    return study


def test_the_nine_node_table_of_hearn_and_ramana(nine):
    equilibrium = nine.equilibrium()
    assert equilibrium.summary["total_cost"] == approx(2253.917938)
    nine.model.policy.limits = policies.bounds(nine.model, 0, 100)
    for objective, figure, value in [
        ("marginal_cost", "revenue", 1493.533),
        ("min_revenue", "revenue", 887.5722),
        ("min_max_toll", "max_toll", 8),
        ("min_booths", "booths", 5),
    ]:
        result = nine.tolls(equilibrium, objective)
        assert result.summary[figure] == approx(value, rel=1e-5)
        assert result.summary["proven_optimal"]
        assert result.verify()


@pytest.mark.parametrize("cuts", ["routes", "aggregate"])
def test_lazy_rows_give_the_optimum_of_the_literal_system_on_nine_nodes(nine, cuts):
    result = nine.solve(cuts=cuts, **EXACT)
    literal = literal_toll_problem(result)
    assert result.summary["revenue"] == approx(optimum(literal, literal.revenue, bounds=(0, None)))
    rounds = result.history[result.history.stage == "phase II"]
    assert (np.diff(rounds.lower_bound) >= -1e-7).all()
    assert (rounds.lower_bound <= rounds.upper_bound + 1e-7).all()
    known = [1493.533] * (len(rounds) - 1) + [result.summary["revenue"]]
    assert rounds.upper_bound.tolist() == approx(known)


@given(seeds, st.booleans(), st.sampled_from(["min_revenue", "max_revenue"]))
def test_lazy_rows_give_the_optimum_of_the_literal_system(seed, tied, objective):
    network = random_network(seed)
    study = add_random_goals(Study(network), seed, nonlinear=True) if tied else at_optimum(network)
    study.model.policy.ceiling = policies.bounds(study.model, upper=500)
    result = study.solve(objective, **EXACT)
    literal = literal_toll_problem(result, tight_gradients(study, result) if tied else None)
    sense = pyo.minimize if objective == "min_revenue" else pyo.maximize
    assert result.status == "solved"
    assert result.summary["revenue"] == approx(
        optimum(literal, literal.revenue, sense, (0, 500)), rel=1e-5, abs=1e-4
    )


@given(seeds)
def test_subsidies_are_exact_and_leave_no_negative_cycle(seed):
    study = at_optimum(network := random_network(seed, nodes=5))
    study.model.policy.floor = policies.bounds(study.model, lower=-50)
    result = study.solve(**EXACT)
    literal, cost = literal_toll_problem(result), result.links.cost.to_numpy()
    literal.potential = pyo.Var(range(len(network.node_ids)))
    for a, (i, j) in enumerate(zip(network.tail, network.head, strict=True)):
        literal.rows.add(literal.potential[j] - literal.potential[i] <= cost[a] + literal.p[a])
    assert result.summary["revenue"] == approx(
        optimum(literal, literal.revenue, bounds=(-50, None)), rel=1e-6
    )
    assert not nx.negative_edge_cycle(
        result.to_networkx(),
        lambda u, v, edges: min(e.get("cost", 1) + e.get("toll", 0) for e in edges.values()) + 1e-8,
    )


@given(seeds, st.floats(1e-3, 1e3))
@pytest.mark.slow
def test_rescaled_and_redundant_goals_change_nothing(seed, factor):
    study = add_random_goals(Study(random_network(seed)), seed)
    plain, m = study.solve(), study.model
    rows = list(m.goals.component_data_objects(pyo.Constraint))
    m.goals.again = pyo.ConstraintList()
    m.goals.again.add(rows[0].body + rows[1].body <= rows[0].ub + rows[1].ub)
    m.goals.again.add(rows[2].body <= rows[2].ub)
    for row in rows:
        row.set_value(factor * row.body <= factor * row.ub)
    again = study.solve(warm_start=False)
    assert again.summary["revenue"] == approx(plain.summary["revenue"], rel=1e-4, abs=1e-3)


def test_a_tight_goal_without_a_multiplier_may_still_carry_a_toll():
    study = Study(linear([(1, 2, 1, 1), (1, 2, 30, 1)], {(1, 2): 10}))
    study.model.goals.cap = goals.capacity(study.model, {1: 10})
    assert study.solve().summary["revenue"] == 0
    assert study.solve("max_revenue").links.toll.tolist() == approx([19, 0])


def test_unbounded_revenue_asks_for_a_bound(nine):
    with pytest.raises(ModelError, match="unbounded.*bounds on tolls"):
        nine.solve("max_revenue")


@given(st.integers(0, 1000))
@pytest.mark.slow
def test_fewest_booths_match_the_literal_integer_program(seed):
    study = at_optimum(random_network(seed, nodes=4))
    study.model.policy.limits = policies.bounds(study.model, 0, 400)
    price = dict(
        zip(
            study.model.links, np.random.default_rng(seed).integers(1, 4, 99).tolist(), strict=False
        )
    )
    result = study.solve(objectives.booth_cost(price), **EXACT)
    literal = literal_toll_problem(result)
    literal.open = pyo.Var(literal.p.index_set(), within=pyo.Binary)
    for a in literal.p:
        literal.rows.add(literal.p[a] <= 400 * literal.open[a])
    least = optimum(
        literal, sum(price[a + 1] * literal.open[a] for a in literal.p), bounds=(0, 400)
    )
    assert sum(price[a] for a, toll in result.links.toll.items() if toll > 0) == approx(least)
    assert result.summary["lower_bound"] == approx(least)
    assert wardrop_gap(result) <= 1e-9


def test_booths_without_bounds_are_valid_but_unproven(nine):
    result = nine.solve("min_booths")
    assert (result.status, result.summary["booths"], result.summary["proven_optimal"]) == (
        "solved",
        5,
        False,
    )


def test_booths_are_judged_at_the_real_flows():
    # A trip costs 1 at the real flows and 0.8 at the optimum, where this toll would not be noise.
    study = at_optimum(linear([(1, 2, 1, 0), (1, 2, 0.1, 1)], {(1, 2): 1}))
    study.model.toll[1].fix(0)
    study.model.toll[2].fix(0.9e-6)
    result = study.solve()
    assert result.status == "tolls_insufficient" and result.links.toll[2] == 0.9e-6
    assert result.summary["booths"] == 0


def test_an_interrupted_booth_search_returns_valid_tolls_and_a_bound(nine):
    import signal

    def interrupt(record):
        if record["stage"] == "heuristic":
            signal.raise_signal(signal.SIGINT)

    nine.model.policy.limits = policies.bounds(nine.model, 0, 100)
    result = nine.solve("min_booths", progress=interrupt)
    assert (result.status, result.summary["proven_optimal"]) == ("solved", False)
    assert (
        0
        < result.summary["lower_bound"]
        <= 5
        <= result.summary["upper_bound"]
        == result.summary["booths"]
    )
    assert wardrop_gap(result) <= 1e-8


def test_lexicographic_objectives(nine):
    result = nine.solve(["min_max_toll", "min_revenue"], **EXACT)
    literal = literal_toll_problem(result)
    assert result.summary["objective_values"] == approx(
        [8, optimum(literal, literal.revenue, bounds=(0, 8 + 1e-8))]
    )
    nine.model.policy.limits = policies.bounds(nine.model, 0, 100)
    assert nine.solve(["min_booths", "min_revenue"]).summary["objective_values"] == approx(
        [5, 887.5722]
    )


def test_nearest_to_existing_tolls():
    study = two_roads()
    study.model.goals.optimum = goals.system_optimum(study.model)
    result = study.solve([objectives.nearest({1: 5, 2: 1}), "min_revenue"])
    assert result.summary["objective_values"] == approx([2, 22])
    assert result.links.toll.tolist() == approx([3, 1])


@pytest.mark.parametrize(
    ("objective", "tolls"),
    [
        (lambda p: (p[1] - 5) ** 2 + (p[2] - 1) ** 2, [4, 2]),
        (lambda p: pyo.exp(p[1] - 5) + pyo.exp(1 - p[2]), [4, 2]),
        (lambda p: p[1] + p[2], [2, 0]),
    ],
)
def test_any_pyomo_objective(objective, tolls):
    study = two_roads()
    m = study.model
    m.goals.optimum = goals.system_optimum(m)
    assert study.solve(objective(m.toll)).links.toll.tolist() == approx(tolls, abs=1e-5)
    m.policy.aim = pyo.Objective(expr=-objective(m.toll), sense=pyo.maximize)
    assert study.solve().links.toll.tolist() == approx(tolls, abs=1e-5)
    with pytest.raises(ModelError, match="policy.aim is active"):
        study.solve("min_revenue")


def test_policies_against_the_literal_system(nine):
    m = nine.model
    m.policy.limits = policies.bounds(m, -5, 30)
    m.policy.where = policies.tollable(m, [a for a in m.links if a not in (1, 2, 14)])
    m.policy.same = policies.equal(m, [(7, 3), (9, 7)])
    m.policy.budget = policies.revenue(m, lower=300)
    result = nine.solve("min_max_toll", **EXACT)
    literal = literal_toll_problem(result)
    literal.top = pyo.Var()
    for row in (
        *(literal.p[a] == 0 for a in (0, 1, 13)),
        literal.p[10] == literal.p[16],
        literal.revenue >= 300,
    ):
        literal.rows.add(row)
    for p in literal.p.values():
        literal.rows.add(p <= literal.top)
    assert result.summary["max_toll"] == approx(
        optimum(literal, literal.top, bounds=(-5, 30)), rel=1e-6
    )


def test_revenue_neutral_tolls():
    study = two_roads()
    m = study.model
    m.goals.optimum = goals.system_optimum(m)
    m.policy.floor, m.policy.neutral = policies.bounds(m, lower=-10), policies.revenue(m, 0, 0)
    assert study.solve().links.toll.tolist() == approx([0.8, -1.2])


def test_a_budget_that_the_goal_flow_breaks_is_kept_at_other_flows():
    """A toll p raises p (7 - p / 2), which is within the budget up to 7 - √37 and from 7 + √37."""
    study = two_roads()
    m = study.model
    m.goals.cap, m.policy.budget = goals.capacity(m, {1: 6}), policies.revenue(m, 0, 6)
    nearest = study.solve(search=False)
    assert (nearest.status, nearest.summary["revenue"]) == ("tolls_insufficient", approx(6.5))
    assert "rules_broken" in codes(nearest) and not nearest.summary["proven_insufficient"]
    result = study.solve()
    assert (result.status, result.links.toll[1]) == ("solved", approx(7 + 37**0.5))


def test_no_pair_pays_more_than_the_cap_on_its_increase(nine):
    network, m = nine.network, nine.model
    before = least_costs(network, Study(network).solve(**EXACT).links.cost)
    m.policy.fair = policies.cost_increase(m, ratio=0.5, amount=1)
    result = nine.solve("max_revenue", **EXACT)
    literal = literal_toll_problem(result)
    for w, cost in enumerate(before):
        literal.rows.add(literal.pi[w] <= 1.5 * cost + 1)
    assert result.summary["revenue"] == approx(
        optimum(literal, literal.revenue, pyo.maximize, (0, None))
    )


def test_extra_variables_and_nonlinear_rules():
    study = two_roads()
    m = study.model
    m.goals.optimum = goals.system_optimum(m)
    m.policy.coins = pyo.Var(within=pyo.NonNegativeIntegers)
    m.policy.round = pyo.Constraint(expr=m.toll[1] == 0.75 * m.policy.coins)
    result = study.solve()
    assert result.links.toll.tolist() == approx([2.25, 0.25])
    assert result.summary["variables"] == {"policy.coins": approx(3)}
    assert m.policy.coins.value is None
    m.policy.round.deactivate()
    m.policy.disc = pyo.Constraint(expr=m.toll[1] ** 2 + m.toll[2] ** 2 <= 100)
    assert study.solve("max_revenue").links.toll.tolist() == approx([8, 6], abs=1e-5)


def test_insufficient_tolls_give_the_real_equilibrium_and_the_blame():
    study = two_roads()
    m = study.model
    m.goals.cap, m.goals.easy = goals.capacity(m, {1: 5}), goals.capacity(m, {2: 9})
    m.policy.ceiling, m.policy.harmless = policies.bounds(m, upper=1), policies.revenue(m, upper=99)
    result = study.solve()
    assert result.status == "tolls_insufficient"
    assert result.links.toll.tolist() == approx([1, 0])
    assert result.links.flow.tolist() == approx([6.5, 3.5], abs=1e-6)
    assert result.goals.met.tolist() == [False, True]
    assert result.summary["toll_shortfall"] == approx(15, rel=1e-5)
    assert result.summary["blame"] == {"policy.ceiling[1]": approx(3, rel=1e-5)}
    assert result.verify()


@given(seeds)
def test_the_shortfall_is_the_least_excess_cost_over_the_policy(seed):
    study = at_optimum(random_network(seed))
    at = study.equilibrium(**EXACT)
    ceiling = study.tolls(at, "min_max_toll").summary["max_toll"] / 2
    study.model.policy.limits = policies.bounds(study.model, 0, ceiling)
    result, literal = study.tolls(at), literal_toll_problem(at)
    literal.equilibrium.deactivate()
    least = optimum(literal, literal.excess, bounds=(0, ceiling))
    assert result.summary["toll_shortfall"] == approx(least, rel=1e-5, abs=1e-6)
    assert result.status == ("tolls_insufficient" if ceiling > 1e-6 else "solved")
    assert wardrop_gap(result) <= 1e-9


def test_both_kinds_of_inconsistency_at_once():
    study = two_roads()
    m = study.model
    m.goals.caps, m.policy.ceiling = goals.capacity(m, 4), policies.bounds(m, upper=1)
    summary = study.solve().summary
    assert summary["status"] == "tolls_insufficient"
    assert (summary["adjustment_norm"], summary["toll_shortfall"]) == approx((2**0.5, 15), rel=1e-5)


def test_an_empty_policy_names_the_rules_in_conflict(nine):
    m = nine.model
    m.policy.low, m.policy.same = policies.bounds(m, 0, 1), policies.equal(m, [1, 2])
    m.policy.rich = policies.revenue(m, lower=1e5)
    with pytest.raises(ModelError, match="found no tolls .* policy.rich could not be met"):
        nine.solve()
    m.policy.rich.deactivate()
    m.policy.dear = pyo.Constraint(expr=m.toll[1] + m.toll[3] >= 3)
    with pytest.raises(ModelError, match="no tolls at all: policy.low, policy.dear cannot hold"):
        nine.solve()


def test_ranges_against_the_literal_system(nine):
    nine.model.policy.ceiling = policies.bounds(nine.model, upper=20)
    at = nine.equilibrium(**EXACT)
    ranges, literal = nine.toll_ranges(at), literal_toll_problem(at)
    for column, sense in ("least", pyo.minimize), ("greatest", pyo.maximize):
        expected = [optimum(literal, p, sense, (0, 20)) for p in literal.p.values()]
        assert ranges.links[column].tolist() == approx(expected, abs=1e-5)
    assert (ranges.unique, ranges.regular) == (False, False)


@pytest.mark.parametrize(
    ("links", "limits", "greatest", "unique", "regular"),
    [
        ([(1, 3, 1, 1), (1, 3, 5, 1)], {1: 6}, [2, 0], True, True),
        ([(1, 2, 1, 0.5), (2, 3, 1, 0.5), (1, 3, 6, 1)], {1: 6, 2: 6}, [2, 2, 0], False, True),
        ([(1, 3, 1, 1), (1, 3, 5, 1), (1, 3, 9, 1)], {1: 6}, [2, 0, 0], True, False),
        ([(1, 3, 1, 1), (1, 3, 5, 1)], {1: 0}, [np.inf, 0], False, False),
    ],
)
def test_uniqueness_and_regularity(links, limits, greatest, unique, regular):
    study = Study(linear(links, {(1, 3): 10}))
    study.model.goals.caps = goals.capacity(study.model, limits)
    ranges = study.toll_ranges()
    assert ranges.links.greatest.tolist() == approx(greatest, abs=1e-5)
    assert (ranges.unique, ranges.regular) == (unique, regular)


def test_a_route_that_another_decomposition_uses_is_no_irregularity():
    links = [(1, 3, 1, 1), (2, 3, 1, 1), (3, 4, 1, 1), (3, 4, 5, 1)]
    study = Study(linear(links, {(1, 4): 9, (2, 4): 1}))
    study.model.goals.cap = goals.capacity(study.model, {3: 6})
    assert study.toll_ranges().regular


@pytest.mark.slow
def test_the_exact_least_revenue_on_winnipeg_respects_its_smallest_routes(data):
    """Routes of under 0.005 trips are in use at the optimum. Without their rows the gap is 9e-10.

    Links of constant cost leave many optima, each with a least revenue of its own, and rounding
    decides which is found. So the tolls are held to their own bound and to NetworkX's routes.
    """
    network = tollset.read_network(data / "Winnipeg")
    result = at_optimum(network).solve(gap=1e-10)
    links, summary, demand = result.links, result.summary, network.demand
    assert result.status == "solved" and links.flow.equals(links.goal_flow)
    assert summary["total_cost"] == approx(890048.4805, abs=1e-3)
    assert summary["revenue"] == approx(summary["lower_bound"], rel=1e-12)
    assert "the likeliest ones are worse by 0.01" in str(result)

    price, roads = (links.cost + links.toll).to_numpy(), nx.MultiDiGraph()
    # Trips leave a centroid from a copy of it, so that none passes through.
    tail = np.where(network.through[network.tail], network.tail, ~network.tail)
    roads.add_weighted_edges_from(zip(tail, network.head, price, strict=True))
    least = {o: nx.single_source_dijkstra_path_length(roads, ~o) for o in set(demand.origin)}
    cheapest = [least[o][d] for o, d in zip(demand.origin, demand.destination, strict=True)]
    assert price @ links.flow == approx(cheapest @ demand.volume, rel=1e-11)
