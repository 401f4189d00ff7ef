"""The methods that only cities call for, forced on networks that are small enough to check."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from truth import codes, incidence, literal_toll_problem, optimum, random_network, wardrop_gap

import tollset
from tollset import RouteChoice, Study, goals, objectives, policies
from tollset.solvers import runtime
from tollset.solvers.master import logit, native
from tollset.solvers.tolls import cutting, rows

seeds = st.integers(0, 10**6)


def at_optimum(network):
    study = Study(network)
    study.model.goals.optimum = goals.system_optimum(study.model)
    return study, study.model


@given(seed=seeds, share=st.sampled_from([0.5, 0.9, 2]))
def test_eliminated_logit_routes_follow_the_logit_formula(monkeypatch, seed, share):
    network, theta = random_network(seed), 0.3
    study = Study(network, route_choice=RouteChoice(theta))
    today = study.solve().links.flow
    study.model.goals.cap = goals.capacity(study.model, share * today.nlargest(2))
    expected, steps = study.solve(warm_start=False), []
    with monkeypatch.context() as patch:
        patch.setattr(logit, "MANY_ROUTES", 0)
        advance = logit.LogitMaster.advance
        patch.setattr(logit.LogitMaster, "advance", lambda *a: steps.append(advance(*a)))
        result = study.solve(warm_start=False)
    assert steps and result.status == expected.status != "not_converged"
    assert result.links.flow.tolist() == approx(expected.links.flow.tolist(), abs=1e-3)
    delta, gamma = incidence(network)
    cost = delta @ (result.links.cost + result.links.toll)
    least = np.array([cost[pair > 0].min() for pair in gamma.T])
    weight = np.exp(-theta * (cost - gamma @ least))
    flow = weight * (gamma @ (network.demand.volume / (weight @ gamma)))
    assert flow @ delta == approx(result.links.flow.to_numpy(), abs=1e-3)


def test_a_sampled_newton_matrix_changes_no_logit_flow(monkeypatch, sioux_falls):
    study = Study(sioux_falls, route_choice=RouteChoice(0.5, "generated"))
    study.model.goals.cap = goals.capacity(study.model, {(10, 15): 20_000})
    monkeypatch.setattr(logit, "MANY_ROUTES", 0)
    expected, shares, draw = study.solve(), [], logit.LogitMaster._sample

    def recorded(*arguments):
        shares.append((sample := draw(*arguments)).routes.mean())
        return sample

    monkeypatch.setattr(logit, "FEW_PAIRS", 0)
    monkeypatch.setattr(logit.LogitMaster, "_sample", recorded)
    result = study.solve(warm_start=False)
    assert min(shares) < 0.9 and result.status == "solved" and result.verify()
    assert result.links.flow.tolist() == approx(expected.links.flow.tolist(), abs=0.01)


@given(seed=seeds)
def test_estimated_least_squares_match_the_literal_program(monkeypatch, seed):
    monkeypatch.setattr(cutting, "MOST_SOLVED_EXACTLY", 0)
    study, m = at_optimum(random_network(seed))
    result = study.solve(sum(p**2 for p in m.toll.values()))
    assert result.status == "solved" and wardrop_gap(result) < 1e-8
    # A convex function is least where its gradient, as a linear objective, is.
    literal, toll = literal_toll_problem(result), result.links.toll.to_numpy()
    along = pyo.quicksum(float(t) * p for t, p in zip(toll, literal.p.values(), strict=True))
    assert optimum(literal, along, bounds=(0, None)) == approx(toll @ toll, rel=1e-4, abs=1e-6)


@given(seed=seeds)
def test_choosy_cuts_reach_the_literal_optimum(monkeypatch, seed):
    monkeypatch.setattr(rows, "FEW", 2)
    study, m = at_optimum(random_network(seed))
    result = study.solve(["min_max_toll", "min_revenue"])
    literal = literal_toll_problem(result)
    literal.top = pyo.Var()
    literal.below = pyo.Constraint(literal.p.index_set(), rule=lambda t, a: t.p[a] <= t.top)
    top = optimum(literal, literal.top, bounds=(0, None))
    least = optimum(literal, literal.revenue, bounds=(0, top * (1 + 1e-9)))
    assert result.summary["objective_values"] == approx([top, least], rel=1e-4, abs=1e-5)

    m.policy.range, m.policy.neutral = policies.bounds(m, -50, 50), policies.revenue(m, 0, 0)
    result = study.solve(objectives.nearest(0))
    assert result.status == "solved" and abs(wardrop_gap(result)) < 1e-8


def test_rounded_targets_on_a_large_network_are_approached_and_bounded():
    study, m = at_optimum(town := tollset.example("town"))
    best = study.equilibrium().links.flow
    m.goals.optimum.deactivate()
    m.goals.plan = goals.target(m, best.round())
    result = study.solve(warm_start=False)
    summary, rounding = result.summary, np.linalg.norm(best - best.round())
    assert result.status == "goals_adjusted" and result.verify() and not summary["proven_optimal"]
    # The optimum itself misses the targets by their rounding, so no true bound exceeds that.
    assert 0 < summary["adjustment_lower_bound"] <= rounding
    assert summary["adjustment_norm"] == approx(np.linalg.norm(result.links.flow - best.round()))
    today = Study(town).solve().links.flow
    assert summary["adjustment_norm"] < 0.02 * np.linalg.norm(today - best)
    assert any("not proven least" in note for note in summary["notes"])


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("tollset.solvers.runtime.time.perf_counter", lambda: now[0])
    return now


def test_a_round_that_would_overrun_the_limit_is_not_begun(clock):
    watch = runtime.Monitor(20)
    while watch.remaining:
        clock[0] += 3
        watch.record("equilibrium")
    # One more round and the final check would end at 24 s.
    assert clock[0] == 18
    with watch.overtime():
        assert watch.remaining == 3


@pytest.mark.parametrize("travellers", [{}, {"elastic": tollset.Elastic("linear", 0.4)}])
@pytest.mark.slow
def test_time_can_run_out_after_any_round(clock, travellers):
    def solved(last):
        rounds = iter(range(1, 1000))
        study = Study(tollset.example("ninenode"), **travellers)
        m, clock[0] = study.model, 0
        m.goals.cap, m.policy.fair = goals.capacity(m, {6: 20}), policies.bounds(m, upper=1)
        if not travellers:
            m.policy.equity = policies.cost_increase(m, 0.01)

        def tick(_):
            clock[0] += 100 * (next(rounds) == last)

        return study.solve(time_limit=10, progress=tick)

    whole = solved(0)
    assert whole.status == "tolls_insufficient"
    stages = whole.history.stage.tolist()
    searching = stages.index("search")
    for last in range(1, searching + 4):
        result = solved(last)
        assert len(result.history) <= last + 3
        if stages[last] == "equilibrium":
            assert result.status == "not_converged" and "unfinished" in codes(result)
        elif last >= searching:
            assert result.status == "tolls_insufficient" and result.verify()
            assert "search_cut_short" in codes(result) and result.links.toll.max() <= 1
        else:
            # The clock has jumped past the overtime too, so no real flows can be found.
            assert result.status == "not_converged"


@pytest.mark.parametrize("function", ["linear", "exponential", "constant"])
@pytest.mark.slow
def test_nested_logit_in_closed_form_agrees_with_flow_shifts(monkeypatch, function):
    classes = [tollset.UserClass("a", 0.6, value_of_time=0.3), tollset.UserClass("b", 0.4, pce=2)]
    options = {
        "classes": classes,
        "modes": tollset.Modes(0.1, 12, pce=0.05),
        "elastic": tollset.Elastic(function, {"a": 0.5, "b": 0}),
        "route_choice": tollset.RouteChoice(0.4),
    }
    found = []
    for many in 10**9, 0:
        monkeypatch.setattr("tollset.solvers.master.logit.MANY_NESTED", many)
        study = tollset.Study(tollset.example("ninenode"), **options)
        study.model.goals.bridge = tollset.goals.capacity(study.model, {6: 15})
        found.append(study.solve())
    assert [result.status for result in found] == ["solved"] * 2
    assert found[1].links.flow.tolist() == approx(found[0].links.flow.tolist(), abs=1e-3)
    assert found[1].links.toll[6] == approx(found[0].links.toll[6], rel=1e-4)


CHOICES = {
    "linear demand": {"elastic": tollset.Elastic("linear", 2)},
    "modes": {"modes": tollset.Modes(0.2, 2, time_factor=1.3, pce=0.05)},
    "day": {
        "periods": [
            tollset.Period("am"),
            tollset.Period("pm", 2, 0.4),
            tollset.Period("late", 3, 0.1),
        ],
        "time_choice": tollset.TimeChoice(0.1),
        "elastic": tollset.Elastic("exponential", 0.4),
    },
}


@pytest.mark.parametrize("limits", [1, 18])
@pytest.mark.parametrize("kind", CHOICES)
def test_choices_as_directions_agree_with_choices_as_shifts(kind, limits, monkeypatch):
    study, found = tollset.Study(tollset.example("ninenode"), **CHOICES[kind]), []
    free = study.evaluate({}).links.flow.nlargest(limits)
    study.model.goals.less = tollset.goals.capacity(study.model, 0.8 * free + 1)
    for many in 10**9, 0:
        monkeypatch.setattr(native, "MANY_CHOICES", many)
        found.append(study.equilibrium(warm_start=False, gap=1e-10))
    assert [result.status for result in found] == ["solved"] * 2
    assert found[1].links.flow.tolist() == approx(found[0].links.flow.tolist(), abs=1e-4)


@pytest.mark.slow
def test_a_hopeless_search_on_a_city_gives_up_near_the_least_miss(data):
    study = Study(tollset.read_network(data / "Chicago-Sketch"))
    m, today = study.model, study.solve().links
    gates = (today.flow / today.capacity).nlargest(20).index.tolist()
    m.goals.fewer = goals.total(m, gates, 0.5 * today.flow[gates].sum())
    m.policy.top = policies.bounds(m, upper=0.5)
    result = study.solve()
    assert result.status == "tolls_insufficient" and "none_found" in codes(result)
    assert 0 < (result.history.stage == "search").sum() < 100
    at_ceiling = study.evaluate(dict.fromkeys(gates, 0.5))
    assert result.goals.value.iloc[0] <= at_ceiling.goals.value.iloc[0] * (1 + 1e-4)
