import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq
from truth import add_random_goals, linear, one_shot, random_network, two_roads, wardrop_gap

import tollset
from tollset import Study, goals
from tollset.solvers.equilibrium.multipliers import Extrapolation

seeds = st.integers(0, 10**6)
masters = pytest.mark.parametrize("solver", [None, "highs", "ipopt"])


@masters
def test_braess_paradox(solver):
    study = Study(tollset.example("braess"))
    assert study.solve(solver=solver).links.flow.tolist() == approx([4, 2, 2, 2, 4], abs=1e-6)
    study.model.goals.optimum = goals.system_optimum(study.model)
    result = study.solve(solver=solver)
    assert result.links.flow.tolist() == approx([3, 3, 3, 0, 3], abs=1e-6)
    assert result.links.toll[4] >= 13 - 1e-6
    assert result.summary["revenue"] == approx(0, abs=1e-5)


@masters
@pytest.mark.parametrize(
    ("goal", "flow", "multiplier", "toll"),
    [
        (lambda f: f[1] <= 6, 6, 2, [2, 0]),
        (lambda f: f[1] <= 8, 7, 0, [0, 0]),
        (lambda f: f[2] >= 4, 6, -2, [0, -2]),
        (lambda f: f[1] == 7.5, 7.5, -1, [-1, 0]),
        (lambda f: (2, f[1], 5), 5, 4, [4, 0]),
        (lambda f: (8, f[1], 9), 8, -2, [-2, 0]),
        (lambda f: f[1] - f[2] <= 0, 5, 2, [2, -2]),
        (lambda f: f[1] ** 2 <= 36, 6, 1 / 6, [2, 0]),
        (lambda f: pyo.log(1 + f[2]) >= np.log(5), 6, -10, [0, -2]),
    ],
)
def test_each_sense_of_goal_has_its_sign_of_multiplier(solver, goal, flow, multiplier, toll):
    study = two_roads()
    study.model.goals.goal = pyo.Constraint(expr=goal(study.model.flow))
    result = study.solve(solver=solver)
    assert (result.status, result.summary["proven_optimal"]) == ("solved", True)
    assert result.links.flow[1] == approx(flow, abs=1e-5)
    assert result.goals.multiplier["goal"] == approx(multiplier, abs=1e-4)
    assert result.links.toll.tolist() == approx(toll, abs=1e-4)
    assert result.links.queue_delay.tolist() == approx(toll, abs=1e-4)


@given(seeds, st.booleans())
@pytest.mark.slow
def test_route_form_node_form_and_driver_agree(seed, nonlinear):
    study = add_random_goals(Study(random_network(seed)), seed, nonlinear)
    result = study.solve(gap=1e-10)
    assert result.status == "solved"
    assert wardrop_gap(result) <= 1e-10
    assert one_shot(study, "nodes") == approx(result.links.flow.to_numpy(), abs=2e-3)
    assert one_shot(study, "routes") == approx(result.links.flow.to_numpy(), abs=2e-3)


@given(seeds, st.booleans())
@pytest.mark.slow
def test_masters_agree_on_flows_and_tolls(seed, nonlinear):
    study = add_random_goals(Study(random_network(seed)), seed, nonlinear)
    native = study.solve()
    for solver in "highs", "ipopt":
        other = study.solve(solver=solver, toll_solver="highs", warm_start=False)
        assert other.status == native.status == "solved"
        assert other.links.flow.to_numpy() == approx(native.links.flow.to_numpy(), abs=1e-3)
        assert other.summary["revenue"] == approx(native.summary["revenue"], rel=1e-4, abs=1e-3)


def test_highs_and_ipopt_agree_on_multipliers():
    study = Study(tollset.example("ninenode"))
    m = study.model
    m.goals.bridge = goals.capacity(m, {(5, 7): 22})
    m.goals.sum = goals.total(m, [(6, 8), (6, 9)], 47)
    found = [study.equilibrium(solver=s, warm_start=False) for s in ("highs", "ipopt", None)]
    assert (found[0].goals.multiplier > 0.1).all()
    for other in found[1:]:
        assert other.goals.multiplier.tolist() == approx(
            found[0].goals.multiplier.tolist(), rel=1e-5
        )
        assert other.links.flow.tolist() == approx(found[0].links.flow.tolist(), abs=1e-4)


def test_blocks_work_alone_with_pyomos_own_solver():
    m = two_roads().model
    m.form, m.cost_of_travel = tollset.flows.route_form(m), tollset.potentials.system_cost(m)
    solver = pyo.SolverFactory("highs")
    assert not pyo.check_optimal_termination(solver.solve(m, load_solutions=False))
    for route, flow in ([1], 10), ([2], 6):
        tollset.flows.add_routes(m.form, [route])
        pyo.SolverFactory("highs").solve(m)
        assert m.flow[1].value == approx(flow, abs=1e-5)


@given(seeds)
def test_system_optimum_is_the_least_total_cost(seed):
    study = Study(random_network(seed))
    best = one_shot(study, objective=tollset.potentials.system_cost)
    study.model.goals.optimum = goals.system_optimum(study.model)
    assert study.solve().links.flow.to_numpy() == approx(best, abs=2e-3)


def test_solving_after_edits_equals_a_fresh_build():
    def build(limit, scale=1.0, cordon=True):
        study = Study(tollset.example("ninenode").with_demand(scale))
        m = study.model
        m.limit = pyo.Param(initialize=limit, mutable=True)
        m.goals.bridge = goals.capacity(m, {(5, 7): m.limit})
        if cordon:
            m.goals.cordon = goals.total(m, [(6, 8), (6, 9)], 47)
        return study

    def same(edited, fresh):
        columns = ["flow", "toll"]
        assert edited.status == fresh.status == "solved"
        assert edited.links[columns].to_numpy() == approx(fresh.links[columns].to_numpy(), abs=1e-4)

    study = build(22)
    first = study.solve()
    before = first.links.copy()
    study.model.limit = 20
    same(study.solve(), build(20).solve())
    study.model.goals.cordon.deactivate()
    same(study.solve(), build(20, cordon=False).solve())
    study.change_demand(1.2)
    same(study.solve(), build(20, 1.2, cordon=False).solve())
    study.change_demand({(1, 3): 0, (5, 8): 9})
    fresh = build(20, 1.2, cordon=False)
    fresh.change_demand({(1, 3): 0, (5, 8): 9})
    same(study.solve(), fresh.solve())
    assert first.links.equals(before)
    assert first.goals.limit["bridge[6]"] == 22


def test_a_warm_start_needs_fewer_rounds():
    study = tollset.read_study(tollset.io.detect.EXAMPLES / "town" / "scenario.toml")
    cold = study.equilibrium()
    assert len(study.equilibrium().history) <= 2
    study.model.goals.centre.set_value(study.model.goals.centre.body <= 7990)
    assert len(study.equilibrium().history) < len(cold.history)


DELAYS = {
    "bpr": ({"b": 0.5, "power": 2.5}, lambda t, x, c: t * (1 + 0.5 * x**2.5)),
    "conical": (
        {"alpha": 4},
        lambda t, x, c: t * (2 + np.hypot(4 * (1 - x), 7 / 6) - 4 * (1 - x) - 7 / 6),
    ),
    "akcelik": (
        {"j": 0.4, "period": 0.5},
        lambda t, x, c: t + 7.5 * (x - 1 + np.sqrt((x - 1) ** 2 + 6.4 * x / c)),
    ),
    "polynomial": ({"c1": 0.2, "c3": 0.7}, lambda t, x, c: t * (1 + 0.2 * x + 0.7 * x**3)),
}


@masters
@pytest.mark.parametrize("family", [*DELAYS, "own"])
def test_delay_functions_against_a_root_finder(solver, family):
    parameters, time = DELAYS.get(family, ({}, lambda t, x, c: t + np.exp(x)))
    links = pd.DataFrame(
        {"from": 1, "to": 2, "free_time": [3, 4], "capacity": [40, 60], **parameters}
    )
    delay = family if family in DELAYS else "bpr"
    study = Study(tollset.read_network(links, demand={(1, 2): 100}, delay=delay))
    m, first, second = study.model, lambda f: time(3, f / 40, 40), lambda f: time(4, f / 60, 60)
    if family == "own":
        m.cost[1], m.cost[2] = 3 + pyo.exp(m.flow[1] / 40), 4 + pyo.exp(m.flow[2] / 60)
    split = brentq(lambda f: first(f) - second(100 - f), 0, 100)
    result = study.solve(solver=solver)
    assert result.links.flow[1] == approx(split, abs=1e-4)
    assert result.summary["beckmann"] == approx(
        quad(first, 0, split)[0] + quad(second, 0, 100 - split)[0]
    )
    if family != "own":
        assert one_shot(study)[0] == approx(split, abs=1e-4)
    m.goals.cap = goals.capacity(m, {1: 30})
    assert study.solve(solver=solver).links.toll[1] == approx(second(70) - first(30), rel=1e-5)


def test_zero_cost_cycles_constant_links_and_odd_ids():
    links = [
        ("a", "b c", 0, 0),
        ("b c", "a", 0, 0),
        ("b c", 7_000_001, 1, 1),
        ("a", 7_000_001, 4, 0),
    ]
    result = Study(linear(links, {("a", 7_000_001): 10})).solve()
    assert result.links.flow.tolist() == approx([3, 0, 3, 7])
    assert sorted(result.routes.links) == [(1, 3), (4,)]


def two_constant_roads(dearer):
    study = Study(linear([(1, 2, 1, 0), (1, 2, dearer, 0)], {(1, 2): 10}))
    study.model.goals.optimum = goals.system_optimum(study.model)
    return study


@pytest.mark.parametrize(
    ("dearer", "tolls", "total_cost"),
    [(2, [0, 0], 10), (2, [0.5, 0], 10), (2, [1, 0], 15), (1, [3, 3], 10)],
)
def test_an_optimum_is_missed_where_fixed_tolls_tie_it_with_a_slower_road(
    dearer, tolls, total_cost
):
    study = two_constant_roads(dearer)
    for link, toll in enumerate(tolls, 1):
        study.model.toll[link].fix(toll)
    result = study.solve()
    assert result.summary["total_cost"] == approx(total_cost) and result.verify()
    assert result.status == ("solved" if total_cost == 10 else "tolls_insufficient")


@pytest.mark.parametrize(("weight", "status"), [(1, "solved"), (4, "tolls_insufficient")])
def test_no_fixed_toll_holds_an_uneven_optimum_on_roads_of_constant_cost(weight, status):
    study = Study(linear([(1, 2, 1, 0), (1, 2, 1, 0)], {(1, 2): 10}))
    m = study.model
    m.goals.even = pyo.Objective(expr=m.flow[1] ** 2 + weight * m.flow[2] ** 2)
    result = study.solve()
    assert result.links.goal_flow.tolist() == approx(
        [10 * weight / (1 + weight), 10 / (1 + weight)]
    )
    assert result.status == status and result.links.flow.tolist() == approx([5, 5])


def test_a_toll_a_hair_beyond_a_tie_does_not_achieve_the_optimum():
    study = two_constant_roads(2)
    study.model.toll[1].fix(1 + 1e-7)
    study.model.toll[2].fix(0)
    result = study.solve()
    assert result.summary["total_cost"] == approx(20)
    assert result.status == "tolls_insufficient"


def test_a_goal_that_is_not_convex_gives_a_local_result():
    study = two_roads()
    study.model.goals.hill = pyo.Constraint(expr=study.model.flow[1] * study.model.flow[2] <= 16)
    result = study.solve()
    assert sorted(result.links.flow) == approx([2, 8], abs=1e-4)
    assert (result.summary["local"], result.summary["proven_optimal"]) == (True, False)


def test_no_demand_is_no_flow():
    study = two_roads(demand=0)
    study.model.goals.cap = goals.capacity(study.model, 1)
    result = study.solve()
    assert (result.status, result.links.flow.tolist()) == ("solved", [0, 0])


def test_bounds_on_flow_variables_are_goals():
    study = two_roads()
    study.model.flow[1].setub(6)
    assert study.solve().links.toll.tolist() == approx([2, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda m: m.add_component("stray", pyo.Constraint(expr=m.flow[1] <= 1)),
            "stray stands outside",
        ),
        (
            lambda m: m.goals.add_component("g", pyo.Constraint(expr=m.toll[1] <= 1)),
            r"goals.g.*toll\[1\]",
        ),
        (
            lambda m: m.goals.add_component("g", pyo.Constraint(expr=abs(m.flow[1]) <= 1)),
            "goals.g.*abs",
        ),
        (
            lambda m: m.policy.add_component("s", pyo.SOSConstraint(var=m.toll, sos=1)),
            "policy.s is a SOS",
        ),
        (lambda m: setattr(m.flow[1], "domain", pyo.Integers), "not continuous"),
        (
            lambda m: m.goals.add_component("g", pyo.Constraint(expr=pyo.log(m.flow[1] - 20) <= 1)),
            "undefined",
        ),
    ],
)
def test_what_cannot_be_honoured_is_named(edit, message):
    study = two_roads()
    edit(study.model)
    with pytest.raises(tollset.ModelError, match=message):
        study.solve()


@given(st.integers(0, 10**6), st.sampled_from([1.0, 30.0]))
def test_extrapolation_finds_a_fixed_point_that_plain_steps_crawl_to(seed, stretch):
    random, ones = np.random.default_rng(seed), np.ones(2)
    felt, wanted, point = random.uniform(0.1, 0.3, 2), random.normal(size=2), np.zeros(2)
    extrapolation = Extrapolation()
    for _ in range(25):
        point = extrapolation.after(point, felt * (wanted - point), stretch * ones, ones)
    assert point == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("relief", [1.2, 1.5, 2])
def test_costs_that_interact_more_than_they_rise_settle_without_swinging(relief):
    def costs(first, second):
        return (
            60 + (first**2 - relief * second**2) / 10,
            62 + (second**2 - relief * first**2) / 10 + second**3 / 100,
        )

    study = two_roads()
    m = study.model
    m.cost[1], m.cost[2] = costs(m.flow[1], m.flow[2])
    result = study.solve()
    assert result.status == "solved"
    tie = brentq(lambda flow: np.subtract(*costs(flow, 10 - flow)), 0, 10)
    assert result.links.flow[1] == pytest.approx(tie, rel=1e-6)
