import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar
from test_travellers import KINDS
from truth import linear, two_roads, wardrop_gap

import tollset
from tollset import Elastic, ModelError, Study, goals, leader, policies
from tollset.solvers.bilevel.follower import Follower
from tollset.solvers.bilevel.leader import OBJECTIVES
from tollset.solvers.bilevel.problem import leader_problem
from tollset.solvers.equilibrium.assignment import Assigner, calibrated, with_base
from tollset.solvers.master.native import NativeMaster
from tollset.solvers.problem.compilation import compile_problem
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.runtime import Monitor


def led(study, objective="min_total_cost", status="solved", **options):
    result = study.solve(objective, **options)
    summary, distance = result.summary, result.summary["bound_distance"]
    assert result.status == status
    assert (
        summary["local"] != summary["proven_optimal"] == (distance is not None and distance <= 1e-6)
    )
    assert result.verify()
    return result


@pytest.mark.parametrize("kind", ["plain", "queue", "asymmetric", *KINDS])
@pytest.mark.parametrize("objective", [*leader.NAMED, "own"])
def test_gradients_match_finite_differences(kind, objective):
    study = Study(tollset.example("ninenode"), **KINDS.get(kind, {}))
    m = study.model
    m.actions.widen = leader.investment(m, 9, [6, 9], unit_cost=2)
    m.policy.ceiling, m.goals.cap = policies.bounds(m, upper=9), goals.capacity(m, {6: 5, 3: 9})
    if kind == "queue":
        m.queues.cap = goals.capacity(m, {9: 25})
    if kind == "asymmetric":
        m.cost[7] = m.cost[7].expr + 0.02 * m.flow[6]
    own = leader.minimise(m.flow[6] ** 2 - next(iter(m.toll.values())) * m.flow[1])
    assigner = Assigner(NativeMaster, Accuracy(1e-11), Monitor())
    problem = compile_problem(m, m.supernetwork, own if objective == "own" else objective)
    problem = with_base(calibrated(problem, assigner, None)[0], assigner, None)
    today, varied = problem.base, problem.policy.choosable
    stated = leader_problem(problem, today, varied, varied & False, [])
    judge = OBJECTIVES[problem.leader.named](problem.leader, problem, today, today)
    follower = Follower(stated, [judge], assigner, [today], "leader")
    random = np.random.default_rng(3)
    decision, direction = random.uniform(0, 1, (2, len(stated.initial))) * (stated.upper > 0)
    slope = judge.gradient(follower.respond(decision)) @ direction
    ahead, behind = (follower.respond(decision + s * direction).values[0] for s in (1e-4, -1e-4))
    assert slope == approx((ahead - behind) / 2e-4, rel=1e-4, abs=1e-4)


def one_link(study):
    m = study.model
    m.policy.where, m.policy.ceiling = policies.tollable(m, [(5, 7)]), policies.bounds(m, 0, 30)
    return study


@pytest.mark.slow
def test_one_toll_against_a_grid_search():
    result = led(one_link(Study(tollset.example("ninenode"))))
    grid, totals = Study(result.network), []
    own = grid.model.cost[6].expr
    for toll in np.linspace(0, 30, 121):
        grid.model.cost[6] = own + toll
        links = grid.solve().links
        totals.append(links.cost @ links.flow - toll * links.flow[6])
    assert result.summary["total_cost"] == approx(min(totals), rel=1e-7)
    assert result.summary["first_best_share"] == approx(
        (2455.869888 - min(totals)) / (2455.869888 - 2253.917938), rel=1e-5
    )
    assert wardrop_gap(result) <= 1e-8


def test_one_toll_against_the_complementarity_form():
    m = one_link(Study(tollset.example("ninenode"))).model
    m.equilibrium, m.objective = leader.complementarity_form(m), tollset.potentials.system_cost(m)
    for slack in 1, 1e-2, 1e-4, 1e-6:
        m.equilibrium.slack = slack
        assert tollset.Solver("ipopt", {"tol": 1e-7}).solve(m) == "optimal"
    result = led(one_link(Study(m.network)))
    assert result.summary["total_cost"] == approx(pyo.value(m.objective), rel=1e-4)
    assert result.links.toll[6] == approx(m.toll[6].value, abs=0.02)


def test_the_classic_second_best_toll_under_elastic_demand():
    """The toll is the road's external cost, less a share of the untolled road's."""
    study = Study(two_roads().network, elastic=Elastic("linear", 1, reference_cost=10))
    study.model.policy.where = policies.tollable(study.model, [1])
    links = led(study, "max_welfare").links
    assert links.toll[1] == approx(links.flow[1] - links.flow[2] / 2, abs=1e-3)


def test_insufficient_tolls_supply_the_start():
    study = two_roads()
    m = study.model
    m.goals.cap, m.policy.ceiling = goals.capacity(m, {1: 5}), policies.bounds(m, upper=1)
    assert study.solve().status == "tolls_insufficient"
    result = led(study, "min_goal_violation", "tolls_insufficient", starts=1)
    assert result.history.upper_bound.dropna().iloc[0] == approx(1.5**2)
    assert result.summary["objective_values"] == approx([1.5**2])


def test_goals_and_rules_on_flows_bind_the_leader():
    study = two_roads()
    m = study.model
    m.policy.where, m.goals.cap = policies.tollable(m, [1]), goals.capacity(m, {1: 5})
    assert led(study).links.toll[1] == approx(4, abs=1e-4)
    m.goals.cap.deactivate()
    m.policy.budget = policies.revenue(m, upper=6.5)
    assert led(study).links.toll[1] == approx(1, abs=1e-4)
    m.policy.budget.deactivate()
    assert led(study, leader.minimise(-m.toll[1] * m.flow[1])).links.toll[1] == approx(7, abs=1e-3)


def test_investment_by_its_closed_form():
    """The total cost is 10 + 100 / (1 + y), and capacity costs 4 a unit."""
    study = Study(linear([(1, 2, 1, 1)], {(1, 2): 10}))
    m = study.model
    m.actions.widen = leader.investment(m, 9, unit_cost=4)
    assert led(study).summary["variables"]["actions.widen.added[1]"] == approx(4, abs=1e-3)
    m.actions.widen.budget = pyo.Constraint(expr=m.actions.widen.added[1] <= 1)
    assert led(study).summary["total_cost"] == approx(60)
    m.actions.widen.deactivate()
    assert study.solve().summary["total_cost"] == approx(110)


def test_a_budget_goes_where_it_saves_most():
    study = Study(linear([(1, 2, 1, 1), (3, 4, 1, 1)], {(1, 2): 10, (3, 4): 20}))
    study.model.actions.widen = leader.investment(study.model, 9, budget=4)
    assert list(led(study).summary["variables"].values()) == approx([1, 3], abs=1e-3)


def test_green_splits(tmp_path):
    study = Study(linear([(1, 3, 1, 1), (2, 3, 1, 1)], {(1, 3): 10, (2, 3): 20}))
    study.model.actions.lights = leader.signal(study.model, [[1], [2]], lost=0.1, cycle=30)

    def total(g):
        return sum(
            f * (1 + f / green + 15 * (1 - green) ** 2) for f, green in ((10, g), (20, 0.9 - g))
        )

    best, result = minimize_scalar(total, bounds=(0.1, 0.8)), led(study)
    assert result.summary["variables"]["actions.lights.green[1]"] == approx(best.x, abs=1e-4)
    result.save(tmp_path)
    assert tollset.load(tmp_path).links.cost @ result.links.flow == approx(best.fun)


def test_a_toll_replaces_a_queue():
    study = two_roads()
    m = study.model
    m.queues.bridge, m.policy.ceiling = goals.capacity(m, {1: 5}), policies.bounds(m, upper=3)
    result = led(study)
    assert (result.links.toll[1], result.links.queue_delay[1]) == approx((3, 1), abs=1e-4)
    assert (result.summary["total_cost"], result.summary["first_best_share"]) == approx(
        (85, 0.75), abs=1e-3
    )
    m.queues.ford = goals.capacity(m, {2: 1})
    with pytest.raises(ModelError, match="cannot pass"):
        study.solve()


def test_own_actions_and_what_is_refused():
    study = two_roads()
    m = study.model
    m.actions.speed_limit = pyo.Var(bounds=(0, 5))
    m.cost[1] = m.cost[1].expr + m.actions.speed_limit
    m.aim = pyo.Objective(expr=(m.flow[1] - 5.5) ** 2)
    assert led(study, None).summary["variables"] == {"actions.speed_limit": approx(3, abs=1e-4)}
    with pytest.raises(ModelError, match="no separate stages"):
        study.equilibrium()
    m.actions.lanes = pyo.Var(within=pyo.RangeSet(0, 6, 2))
    with pytest.raises(ModelError, match="domain of actions.lanes is no range"):
        study.solve()


def test_every_link_tollable_reaches_the_first_best(sioux_falls):
    summary = led(Study(sioux_falls)).summary
    assert (7480225 - summary["total_cost"]) / (7480225 - 7194256) >= 0.999
    assert summary["first_best_share"] >= 0.999
