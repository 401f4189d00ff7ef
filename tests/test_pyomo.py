"""Every kind of Pyomo component, domain and expression is honoured, or refused by name."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import Expr_if
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Port
from pytest import approx
from scipy.optimize import brentq
from truth import linear, two_roads

import tollset
from tollset import ModelError, Study, goals, leader, policies

pytestmark = pytest.mark.filterwarnings("error")


def with_optimum():
    """Any tolls that differ by 2 achieve it."""
    study = two_roads()
    study.model.goals.optimum = goals.system_optimum(study.model)
    return study, study.model


SMOOTH = {
    "sum": lambda f: 2 * f + 1,
    "negation": lambda f: -(3 - f),
    "product": lambda f: f * (f + 1),
    "division": lambda f: -1 / (f + 1),
    "quotient": lambda f: f / (f + 20),
    "power": lambda f: f**2.5,
    "exponent": lambda f: 1.2**f,
    "both": lambda f: (f + 1) ** (f / 9 + 1),
    "exp": lambda f: pyo.exp(f / 5),
    "log": lambda f: pyo.log(f + 1),
    "log10": lambda f: pyo.log10(f + 1),
    "sqrt": lambda f: pyo.sqrt(f + 1),
    "sin": lambda f: pyo.sin(f / 9),
    "cos": lambda f: -pyo.cos(f / 5),
    "sinh": lambda f: pyo.sinh(f / 5),
    "cosh": lambda f: pyo.cosh(f / 5),
    "tanh": lambda f: pyo.tanh(f / 9),
    "atan": lambda f: pyo.atan(f / 9),
    "numpy": lambda f: np.float32(2) * f + np.int64(1),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_expressions_in_goals_and_costs(name):
    rising, study = SMOOTH[name], two_roads()
    m = study.model
    m.goals.limit = pyo.Constraint(expr=rising(m.flow[1]) <= rising(6))
    assert study.solve().links.toll.tolist() == approx([2, 0], abs=1e-4)
    m.goals.limit.deactivate()
    m.cost[1] = 5 + m.flow[1] + rising(m.flow[1])
    flow = brentq(lambda f: 2 * f + rising(f) - 10, 0, 10)
    assert study.solve().links.flow[1] == approx(flow, abs=1e-5)


ROUGH = {
    "abs": abs,
    "ceil": pyo.ceil,
    "floor": pyo.floor,
    "tan": pyo.tan,
    "asin": pyo.asin,
    "acos": pyo.acos,
    "asinh": pyo.asinh,
    "acosh": pyo.acosh,
    "atanh": pyo.atanh,
    "if": lambda f: Expr_if(f >= 1, f, 0),
    "external": lambda f: f.model().outside(f),
}


@pytest.mark.parametrize("name", ROUGH)
def test_other_expressions_are_refused_by_name(name):
    study = two_roads()
    m = study.model
    m.outside = pyo.ExternalFunction(lambda x: x)
    m.goals.mine = pyo.Constraint(expr=ROUGH[name](m.flow[1]) <= 6)
    with pytest.raises(ModelError, match="mine"):
        study.solve()
    m.goals.mine.deactivate()
    m.cost[1] = ROUGH[name](m.flow[1])
    with pytest.raises(ModelError, match=r"cost\[1\]"):
        study.solve()


def test_any_function_of_parameters_is_a_number():
    study = two_roads()
    m = study.model
    m.p = pyo.Param(initialize=-5.5, mutable=True)
    m.held = pyo.Var(initialize=0.5)
    m.held.fix()
    limit = Expr_if(m.p <= 0, pyo.ceil(abs(m.p)), 1) + pyo.floor(m.held)
    m.goals.mine = pyo.Constraint(expr=m.flow[1] <= limit)
    assert study.solve().links.toll[1] == approx(2, abs=1e-5)


@pytest.mark.parametrize("home", ["goals", "policy", "cost"])
def test_depth_of_nesting_does_not_matter(home):
    study, m = with_optimum() if home == "policy" else (s := two_roads(), s.model)
    deep = m.toll[2] if home == "policy" else m.flow[1]
    for _ in range(3000):
        deep = -(1 - (deep + 1) * 1.0)
    if home == "goals":
        m.goals.mine = pyo.Constraint(expr=deep <= 6)
        assert study.solve().links.toll.tolist() == approx([2, 0], abs=1e-5)
    elif home == "policy":
        m.policy.mine = pyo.Constraint(expr=deep >= 1)
        assert study.solve().links.toll.tolist() == approx([3, 1], abs=1e-5)
    else:
        m.cost[1] = deep + 3
        assert study.solve().links.flow.tolist() == approx([6, 4])


FOREIGN = {
    "SOSConstraint": lambda m: pyo.SOSConstraint(var=m.toll, sos=1),
    "LogicalConstraint": lambda m: pyo.LogicalConstraint(expr=~m.truth),
    "Disjunct": lambda m: Disjunction(expr=[[m.toll[1] <= 1], [m.toll[2] <= 1]]),
    "Complementarity": lambda m: Complementarity(expr=complements(m.toll[1] >= 0, m.toll[2] >= 0)),
    "Port": lambda m: Port(initialize={"toll": m.toll[1]}),
    "ContinuousSet": lambda m: ContinuousSet(bounds=(0, 1)),
}


@pytest.mark.parametrize("home", ["goals", "policy", "actions", None])
@pytest.mark.parametrize("kind", FOREIGN)
def test_other_components_are_refused_by_name(kind, home):
    study, m = with_optimum()
    m.truth = pyo.BooleanVar()
    (m.component(home) if home else m).mine = FOREIGN[kind](m)
    with pytest.raises(ModelError, match=f"mine.* is a {kind}"):
        study.solve()


def test_lists_nested_blocks_references_ranges_and_bounds_are_goals():
    def as_list(m):
        m.goals.mine = pyo.ConstraintList()
        m.goals.mine.add(m.flow[1] <= 6)

    def nested(m):
        m.goals.zone = pyo.Block([1, 2])
        m.goals.zone[1].mine = pyo.Constraint(expr=m.flow[1] <= 6)
        m.goals.zone[2].mine = pyo.Constraint(expr=m.flow[1] <= 1)
        m.goals.zone[2].deactivate()

    def referred(m):
        m.goals.busy = pyo.Reference(m.flow[:])
        m.goals.mine = pyo.Constraint(expr=m.goals.busy[1] <= 6)
        m.goals.again = pyo.Reference(m.goals.mine)

    def ranged(m):
        m.named = pyo.Expression(expr=m.flow[1])
        m.goals.mine = pyo.Constraint(expr=(2, m.named, 6))

    for state in (
        as_list,
        nested,
        referred,
        ranged,
        lambda m: m.flow[1].setub(6),
        lambda m: m.flow[1].fix(6),
    ):
        state((study := two_roads()).model)
        result = study.solve()
        assert (len(result.goals), result.links.toll.tolist()) == (1, approx([2, 0], abs=1e-5))


def test_a_piecewise_policy():
    study, m = with_optimum()
    m.policy.rule = policies.bounds(m, 0, 9)
    m.policy.x, m.policy.y = x, y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(3, None))
    m.policy.same = pyo.Constraint(expr=x == m.toll[2])
    m.policy.curve = pyo.Piecewise(
        y, x, pw_pts=[0, 1, 2, 4], f_rule=[0, 2, 1, 5], pw_constr_type="EQ", pw_repn="CC"
    )
    assert study.solve().links.toll.tolist() == approx([5, 3], abs=1e-5)


@pytest.mark.parametrize(
    ("domain", "least"),
    [
        (pyo.Reals, 0.3),
        (pyo.UnitInterval, 0.3),
        (pyo.Integers, 1),
        (pyo.Binary, 1),
        (pyo.PositiveIntegers, 1),
        (pyo.RangeSet(2, 5), 2),
        (pyo.RangeSet(1.5, 4, 0), 1.5),
    ],
    ids=str,
)
def test_domains_of_a_policys_variables(domain, least):
    study, m = with_optimum()
    m.policy.step = pyo.Var(within=domain, bounds=(0.3, None))
    m.policy.mine = pyo.Constraint(expr=m.toll[2] == m.policy.step)
    assert study.solve().links.toll[2] == approx(least, abs=1e-5)


def test_a_tolls_own_domain():
    study, m = with_optimum()
    m.toll[2].domain = pyo.RangeSet(1.5, 4, 0)
    assert study.solve().links.toll[2] == approx(1.5, abs=1e-5)
    m.toll[2].domain = pyo.Integers
    with pytest.raises(ModelError, match=r"toll\[2\] is not continuous"):
        study.solve()


@pytest.mark.parametrize("values", [[1, 3, 5], [0.5, 1.5], [1, 2, 7]], ids=str)
def test_domains_with_gaps_are_refused(values):
    study, m = with_optimum()
    m.levels = pyo.Set(initialize=values)
    m.policy.step = pyo.Var(within=m.levels)
    m.policy.mine = pyo.Constraint(expr=m.toll[2] == m.policy.step)
    with pytest.raises(ModelError, match="domain of policy.step"):
        study.solve()


def test_flows_and_the_variables_of_goals_are_continuous():
    study = two_roads()
    m = study.model
    m.goals.lanes = pyo.Var(within=pyo.Integers, bounds=(0, 2))
    m.goals.mine = pyo.Constraint(expr=m.flow[1] <= 2.5 * m.goals.lanes)
    with pytest.raises(ModelError, match="goals.lanes"):
        study.solve()
    m.goals.mine.deactivate()
    m.flow[1].domain = pyo.Integers
    with pytest.raises(ModelError, match=r"flow\[1\]"):
        study.solve()


def test_a_series_is_links_or_weights_never_a_guess():
    study = two_roads()
    with pytest.raises(tollset.TollsetError, match="Series"):
        goals.total(study.model, pd.Series([1, 2], index=[1, 2]), 6)


@pytest.mark.parametrize(
    ("goal", "convex"),
    [
        (lambda f, g: f * (1 + f) ** 4, True),
        (lambda f, g: (f - g) ** 2, True),
        (lambda f, g: f * f - f * g + g * g, True),
        (lambda f, g: f**4 - 2 * f**3 + 2 * f**2, True),
        (lambda f, g: pyo.sqrt(f**2 + g**2 + 1), True),
        (lambda f, g: pyo.log(pyo.exp(f) + pyo.exp(g)), True),
        (lambda f, g: f - pyo.sqrt(g + 1), True),
        (lambda f, g: f * f + 2.001 * f * g + g * g + 9 * f, False),
        (lambda f, g: f**4 - 2 * f**3 + 1.49 * f**2, False),
        (lambda f, g: f + 0.01 * pyo.exp(-(((f - 2.34) * 99) ** 2)), False),
        (lambda f, g: pyo.sqrt(f + 1), False),
    ],
)
def test_convexity_is_established_and_never_sampled(goal, convex):
    study = two_roads()
    m = study.model
    m.goals.mine = pyo.Constraint(expr=goal(m.flow[1], m.flow[2]) <= goal(6, 4))
    result = study.solve()
    assert result.links.flow.tolist() == approx([6, 4], abs=1e-4)
    assert (result.summary["proven_optimal"], result.summary["local"]) == (convex, not convex)


def test_a_hand_written_target_frees_its_tolls():
    study = two_roads()
    m = study.model
    m.goals.counts = goals.Target(m.links, rule=lambda _, a: m.flow[a] == {1: 8, 2: 2}[a])
    assert study.solve().links.toll.tolist() == approx([0, 2], abs=1e-5)


def test_a_hand_written_optimum_holds_on_its_links():
    study = Study(linear([(1, 2, 1, 1), (1, 2, 5, 1), (2, 3, 1, 1), (2, 3, 5, 1)], {(1, 3): 10}))
    m = study.model
    m.goals.calm = goals.Optimum([1, 2])
    m.goals.calm.objective = pyo.Objective(expr=sum(f**2 for f in m.flow.values()))
    assert study.solve().links.flow.tolist() == approx([5, 5, 7, 3], abs=1e-4)


def test_hand_written_actions_leave_no_trace():
    study = Study(linear([(1, 2, 1, 1)], {(1, 2): 10}))
    m = study.model
    m.actions.width = width = pyo.Var(bounds=(0, 9))
    m.actions.wider = leader.CapacityFactor([1], rule=lambda _, a: 1 + width)
    m.actions.paving = leader.Expense(expr=4 * width)
    # 10 + 100 / (1 + w) + 4 w is least at w = 4.
    assert study.solve().summary["variables"]["actions.width"] == approx(4, abs=1e-2)
    m.actions.deactivate()
    assert study.solve().summary["total_cost"] == approx(110)


def test_a_declaration_out_of_place_is_refused():
    study = two_roads()
    study.model.goals.fair = policies.CostIncrease(0.1)
    with pytest.raises(ModelError, match="move it to model.policy"):
        study.solve()
