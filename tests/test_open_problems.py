"""Both stages as models that a modeller prints, edits and solves by hand."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from truth import add_random_goals, linear, random_network, two_roads

import tollset
from tollset import Elastic, ModelError, RouteChoice, Solver, Study, UserClass, goals, policies

seeds = st.integers(0, 10**6)
forms = pytest.mark.parametrize("form", ["differences", "literal"])


def capped(limit=6, **travellers):
    """Roads that cost 1 + f and 5 + f. A limit u on the first takes a toll of 14 - 2u."""
    study = Study(two_roads().network, **travellers)
    study.model.goals.cap = goals.capacity(study.model, {1: limit})
    return study


def cut(problem, solver=None):
    solver = solver or pyo.SolverFactory("appsi_highs")
    solver.solve(problem.model)
    while problem.add_cuts():
        solver.solve(problem.model)
    return problem.result()


def rounds(problem):
    pytest.importorskip("cyipopt")
    for _ in range(200):
        if not problem.add_routes() and problem.converged:
            return problem.result()
        assert Solver("ipopt").solve(problem.model) == "optimal"
        problem.update_multipliers()
    raise AssertionError("the rounds did not end")


def printed(model):
    model.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


@forms
@given(seeds)
@pytest.mark.slow
def test_a_loop_of_cuts_finds_what_solve_finds(form, seed):
    study = add_random_goals(Study(random_network(seed)), seed)
    whole = study.solve()
    by_hand = cut(study.toll_problem(whole, form=form))
    assert by_hand.status == "solved" and by_hand.verify()
    assert by_hand.summary["revenue"] == approx(whole.summary["revenue"], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_loop_of_multipliers_finds_what_solve_finds(seed):
    study = add_random_goals(Study(random_network(seed)), seed, nonlinear=True)
    by_hand = rounds(study.equilibrium_problem())
    assert by_hand.status == "solved" and by_hand.verify()
    whole = study.equilibrium(warm_start=False)
    assert by_hand.links.flow.tolist() == approx(whole.links.flow.tolist(), abs=1e-3)


@forms
def test_the_toll_model_reads_like_the_paper(form, tmp_path):
    study = capped()
    study.model.policy.ceiling = policies.bounds(study.model, 0, 9)
    problem = study.toll_problem(form=form)
    cut(problem)
    text = printed(problem.model)
    for name in "5_1a", "5_1b", "5_1c", "5_1d", "5_1e", "ceiling", "no_subsidy", "min_revenue":
        assert name in text
    problem.model.write(str(tmp_path / "m.lp"), io_options={"symbolic_solver_labels": True})
    assert "toll_set_decomposition_5_1c" in (tmp_path / "m.lp").read_text()


def test_the_literal_form_has_one_row_a_route():
    problem = capped().toll_problem(form="literal")
    assert cut(problem).links.toll.tolist() == approx([2, 0], abs=1e-6)
    assert len(problem.model.toll_set.no_shortcut_5_1a) == 2
    assert problem.model.toll_set.least_cost[1, 2].value == approx(9, abs=1e-6)


@forms
def test_edits_to_the_toll_model_take_effect_and_stay_there(nine, form):
    nine.model.policy.ceiling = policies.bounds(nine.model, 0, 3)
    problem = nine.toll_problem(form=form)
    m = problem.model
    assert problem.solve().status == "tolls_insufficient"
    m.policy.ceiling.deactivate()
    assert problem.solve().summary["revenue"] == approx(887.5722, rel=1e-5)
    m.mine = pyo.Constraint(expr=m.toll[1] >= 2)
    assert problem.solve().links.toll[1] >= 2 - 1e-7
    m.min_revenue.deactivate()
    m.own = pyo.Objective(expr=(m.toll[1] - 3) ** 2)
    assert problem.solve().links.toll[1] == approx(3, abs=1e-3)
    assert nine.model.component("mine") is None and nine.model.policy.ceiling.active


@forms
def test_deactivating_the_default_allows_subsidies(form):
    study = two_roads()
    study.model.goals.optimum = goals.system_optimum(study.model)
    problem = study.toll_problem(form=form)
    m = problem.model
    m.neutral = pyo.Constraint(expr=sum(m.flow[a] * m.toll[a] for a in m.links) == 0)
    assert problem.solve().status == "tolls_insufficient"
    m.policy.no_subsidy.deactivate()
    assert problem.solve().links.toll.tolist() == approx([0.8, -1.2], abs=1e-6)


@forms
def test_freeing_a_toll_that_no_goal_touches(form):
    problem = capped().toll_problem(form=form)
    m = problem.model
    m.toll[2].unfix()
    m.mine = pyo.Constraint(expr=m.toll[2] >= 1)
    problem.add_cuts()
    assert cut(problem).links.toll.tolist() == approx([3, 1], abs=1e-6)


def test_a_result_is_checked_and_never_taken_on_trust():
    problem = capped().toll_problem()
    assert not problem.result().summary["proven_optimal"]
    problem.model.toll[1].value = 1
    result = problem.result()
    assert result.status == "not_converged"
    assert result.links.flow.tolist() == approx([6.5, 3.5])


def test_a_solution_that_breaks_a_rule_is_not_solved():
    problem = capped().toll_problem()
    problem.model.mine = pyo.Constraint(expr=problem.model.toll[1] <= 1)
    result = problem.result()
    assert result.status == "not_converged" and "mine" in result.summary["notes"][0]


def test_mistakes_in_an_open_model_are_named():
    study = capped()
    problem = study.toll_problem()
    problem.model.stray = pyo.Constraint(expr=study.model.toll[1] <= 5)
    with pytest.raises(ModelError, match=r"toll\[1\] belongs to another model"):
        problem.solve()
    problem.model.stray.deactivate()
    problem.model.second = pyo.Objective(expr=problem.model.toll[1])
    with pytest.raises(ModelError, match="second.* all active"):
        problem.solve()
    with pytest.raises(tollset.InputError, match="free_tolls must be given when"):
        problem.solve(free_tolls=True)
    with pytest.raises(tollset.InputError, match="no form 'literl'.*literal"):
        study.toll_problem(form="literl")


def test_an_objective_function_sees_the_model_at_the_goal_flow():
    def share_of_cost(m):
        return pyo.Objective(expr=sum((m.toll[a] - m.cost[a]) ** 2 for a in m.links))

    study = two_roads()
    study.model.goals.optimum = goals.system_optimum(study.model)
    # The costs are 7 and 9, and the tolls must differ by 2.
    assert study.solve(share_of_cost).links.toll.tolist() == approx([9, 7], abs=1e-4)


@pytest.mark.parametrize("finish", [rounds, lambda problem: problem.solve()])
def test_edits_to_the_equilibrium_model_take_effect(finish):
    study = two_roads()
    study.model.limit = pyo.Param(initialize=6, mutable=True)
    study.model.goals.cap = goals.capacity(study.model, {1: study.model.limit})
    problem = study.equilibrium_problem()
    m = problem.model

    def tolls():
        return approx(finish(problem).links.toll.tolist(), abs=1e-4)

    assert tolls() == [2, 0]
    assert m.multiplier["cap[1]"].value == approx(2, abs=1e-4)
    m.limit = 5
    assert tolls() == [4, 0]
    m.polytope.demand[1, 2] = 12
    assert tolls() == [6, 0]
    m.cost[2] = 8 + m.flow[2]
    assert tolls() == [9, 0]
    m.goals.cap.deactivate()
    m.mine = pyo.Constraint(expr=m.flow[2] <= 2)
    assert tolls() == [0, 1]
    assert study.solve().links.toll.tolist() == approx([2, 0], abs=1e-5)


def test_a_modellers_penalty_and_multiplier_are_the_ones_minimised():
    pytest.importorskip("cyipopt")
    problem = capped().equilibrium_problem()
    m = problem.model
    problem.add_routes()
    m.multiplier["cap[1]"], m.penalty["cap[1]"] = 1, 2
    Solver("ipopt").solve(m)
    # 1 + f + 1 + 2 (f - 6) = 5 + (10 - f)
    assert m.flow[1].value == approx(6.25)
    problem.update_multipliers()
    assert m.multiplier["cap[1]"].value == approx(1.5)
    assert not problem.converged and problem.result().status == "not_converged"


@pytest.mark.parametrize(
    "travellers",
    [
        {"classes": [UserClass("a", share=0.5), UserClass("b", share=0.5, pce=2)]},
        {"classes": [UserClass("a", share=0.5), UserClass("b", share=0.5, value_of_time=3)]},
        {"elastic": Elastic("exponential", 0.5)},
        {"route_choice": RouteChoice(theta=1)},
    ],
    ids=["pce", "values of time", "elastic", "logit"],
)
def test_both_loops_with_other_travellers(travellers):
    toll = capped(5.5, **travellers).solve().links.toll.tolist()
    study = capped(5.5, **travellers)
    first = rounds(study.equilibrium_problem())
    assert first.links.toll.tolist() == approx(toll, abs=1e-4)
    for form in "differences", "literal":
        assert cut(study.toll_problem(first, form=form)).links.toll.tolist() == approx(
            toll, abs=1e-4
        )


def test_the_loop_by_hand_reaches_an_optimum(nine):
    first = rounds(nine.equilibrium_problem())
    assert first.summary["total_cost"] == approx(2253.918, abs=1e-3)
    assert cut(nine.toll_problem(first)).summary["revenue"] == approx(887.57, abs=0.01)


def test_an_open_problem_adjusts_goals_that_no_flow_meets():
    problem = capped(3).equilibrium_problem()
    problem.model.other = pyo.Constraint(expr=problem.model.flow[2] <= 5)
    result = problem.solve()
    assert (result.status, result.links.flow.tolist()) == ("goals_adjusted", approx([4, 6]))


@pytest.mark.parametrize("options", [{}, {"master": "pyomo"}, {"solver": "ipopt"}], ids=str)
class TestGoalVariables:
    @pytest.fixture(autouse=True)
    def solver(self, options):
        if options.get("solver"):
            pytest.importorskip("cyipopt")

    def test_an_absolute_value(self, options):
        study = two_roads()
        m = study.model
        m.goals.gap = gap = pyo.Var(bounds=(0, 1))
        m.goals.above = pyo.Constraint(expr=m.flow[1] - m.flow[2] <= gap)
        m.goals.below = pyo.Constraint(expr=m.flow[2] - m.flow[1] <= gap)
        result = study.solve(**options)
        assert result.status == "solved"
        assert result.links.toll.tolist() == approx([1.5, -1.5], abs=1e-4)
        assert result.summary["variables"] == approx({"goals.gap": 1}, abs=1e-5)

    def test_a_shared_allowance(self, options, tmp_path):
        rows = [(1, 2, 1, 1), (1, 2, 5, 1), (3, 4, 1, 1), (3, 4, 7, 1)]
        study = Study(linear(rows, {(1, 2): 10, (3, 4): 10}))
        m = study.model
        m.goals.over = over = pyo.Var([1, 3], within=pyo.NonNegativeReals)
        m.goals.caps = pyo.Constraint([1, 3], rule=lambda _, a: m.flow[a] <= 5 + over[a])
        m.goals.allowance = pyo.Constraint(expr=over[1] + over[3] <= 3)
        result = study.solve(**options)
        # One price on both: 14 - 2 f1 = 16 - 2 f3, with f1 + f3 = 13.
        assert result.links.flow.tolist() == approx([6, 4, 7, 3], abs=1e-4)
        assert result.links.toll.tolist() == approx([2, 0, 2, 0], abs=1e-4)
        result.save(tmp_path)
        assert tollset.load(tmp_path).verify()

    def test_the_least_maximum(self, options):
        study = two_roads()
        m = study.model
        m.goals.peak = pyo.Var()
        m.goals.under = pyo.Constraint(m.links, rule=lambda _, a: m.flow[a] <= m.goals.peak)
        m.goals.low = pyo.Constraint(expr=m.goals.peak <= 4)
        result = study.solve(**options)
        assert result.status == "goals_adjusted"
        assert result.links.flow.tolist() == approx([5, 5], abs=1e-4)
        assert np.abs(result.goals.adjustment).tolist() == approx([1 / 3, 1 / 3, 2 / 3], abs=1e-4)
