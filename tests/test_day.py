"""Periods and the choice of time, against routes that are listed in full."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from mixes import Mix
from pytest import approx
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import logsumexp
from truth import codes, incidence, least_costs, linear, random_network, simple_routes

import tollset
from tollset import (
    Elastic,
    InputError,
    ModelError,
    Modes,
    Period,
    RouteChoice,
    Study,
    TimeChoice,
    UserClass,
    goals,
    leader,
    policies,
)

DAY = [Period("am", 2), Period("noon", 3, scale=0.5), Period("pm", 1.5, scale=1.1)]
TWO = [Period("am"), Period("pm", demand={(1, 2): 12})]


def roads():
    return linear([(1, 2, 1, 1), (1, 2, 5, 1)], {(1, 2): 10})


def two_periods(**options):
    """Untolled, the first road has 7 and 8. A toll takes half its size off that."""
    study = Study(roads(), periods=TWO, **options)
    return study, study.model


def capped(**options):
    study, m = two_periods(**options)
    for name in m.periods:
        m.goals.add_component(name, goals.capacity(m.period[name], {1: 6}))
    return study, m


def tolls_of(result, link=1):
    return [part.links.toll[link] for part in result.period.values()]


def by_routes(network, theta, rows=None, limits=None):
    """Beckmann's objective in each period plus the incremental logit's entropy, by routes."""
    delta, gamma = incidence(network)
    hours, count = np.array([p.hours for p in DAY]), len(network.tail)
    given = np.concatenate([p.hours * p.scale * network.demand.volume for p in DAY])
    delta, gamma = (block_diag(*[own] * len(DAY)) for own in (delta, gamma))
    day = np.vstack([np.eye(len(network.demand))] * len(DAY))

    def solved(served, base=None, rows=None):
        def objective(h):
            hourly = (h @ delta).reshape(-1, count) / hours[:, None]
            value = hours @ [network.delay.integral(f).sum() for f in hourly]
            slope = delta @ np.concatenate([network.cost(f) for f in hourly])
            if base is not None:
                trips = h @ gamma
                value += trips @ ((np.log(trips / given) - 1) / theta - base)
                slope += gamma @ (np.log(trips / given) / theta - base)
            return value / size, slope / size

        start, size = gamma @ (given / gamma.sum(axis=0)), 1
        size = abs(objective(start)[1]).max()
        held = [{"type": "eq", "fun": lambda h: (h - start) @ served, "jac": lambda _: served.T}]
        if rows is not None:
            use = delta @ rows.T
            held.append(
                {"type": "ineq", "fun": lambda h: limits - h @ use, "jac": lambda _: -use.T}
            )
        options = {"ftol": 1e-13, "maxiter": 2000}
        bounds = [(1e-12, None)] * len(start)
        found = minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=held,
            options=options,
        )
        assert found.success
        return (found.x @ delta).reshape(-1, count)

    if not theta:
        return solved(gamma, None, rows)
    today = solved(gamma) / hours[:, None]
    return solved(
        gamma @ day, np.concatenate([least_costs(network, network.cost(f)) for f in today]), rows
    )


@pytest.mark.parametrize("seed, theta", [(1, 0), (2, 0.1), (3, 0.5), (6, 0.2)])
def test_goals_by_period_and_for_the_day_against_all_routes(seed, theta):
    network = random_network(seed, 4)
    study = Study(network, periods=DAY, time_choice=TimeChoice(theta))
    m, free = study.model, study.evaluate({}).links
    m.goals.optimum = goals.system_optimum(m)
    relief = free.flow - (best := study.solve().links).flow
    del m.goals.optimum
    one, other = relief.nlargest(2).index
    limits = np.array(
        [(free.flow_am[one] + best.flow_am[one]) / 2, free.flow[other] - relief[other] / 2]
    )
    m.goals.peak = goals.capacity(m.period["am"], {one: limits[0]})
    m.goals.daily = goals.capacity(m, {other: limits[1]})
    rows = np.zeros((2, len(DAY), len(free)))
    rows[0, 0, one - 1] = rows[1, :, other - 1] = 1
    result = study.solve()
    assert result.status == "solved" and result.verify() and result.goals.tight.any()
    found = np.array([part.links.flow for part in result.period.values()])
    assert found == approx(by_routes(network, theta, rows.reshape(2, -1), limits), abs=2e-3)


@pytest.mark.parametrize("route_theta, many", [(None, False), (0.6, False), (0.6, True)])
def test_the_nested_choices_hold_at_the_costs_that_they_bring_about(route_theta, many, monkeypatch):
    if many:
        monkeypatch.setattr("tollset.solvers.master.logit.MANY_NESTED", 0)
    network, modes = random_network(5, 4), Modes(0.3, constant=4, time_factor=1.2)
    classes = [
        UserClass("car", 0.7, value_of_time=0.5),
        UserClass("lorry", 0.3, value_of_time=2, pce=2),
    ]
    study = Study(
        network,
        periods=DAY,
        time_choice=TimeChoice({"car": 0.2, "lorry": 0}),
        classes=classes,
        modes=modes,
        elastic=Elastic("exponential", 0.4),
        route_choice=route_theta and RouteChoice(route_theta),
    )
    today = study.evaluate({})
    busy = today.links.flow.nlargest(2).index
    result = study.evaluate({"am": dict.fromkeys(busy, 3), "pm": {busy[0]: 1}})

    def costs(own, value_of_time):
        """By period and pair: the logsum, what a trip spends, and the public share."""
        found = []
        for links in (part.links for part in own.period.values()):
            each, spent = [], []
            for price in (
                (links.cost + links.toll / value_of_time).to_numpy(),
                links.cost_public.to_numpy(),
            ):
                routes = [np.array([price[r].sum() for r in rs]) for rs in simple_routes(network)]
                theta = route_theta or 1e9
                each.append(np.array([-logsumexp(-theta * c) / theta for c in routes]))
                spent.append([c @ np.exp(-theta * c - logsumexp(-theta * c)) for c in routes])
            utility = -modes.theta * (np.array(each) + np.array([[0], [modes.constant]]))
            share = np.exp(utility - logsumexp(utility, axis=0))
            found.append(
                [-logsumexp(utility, axis=0) / modes.theta, (share * spent).sum(axis=0), share[1]]
            )
        return np.array(found).transpose(1, 0, 2)

    for own, theta in zip(classes, (0.2, 0), strict=True):
        given = np.array([p.hours * p.scale * own.share * network.demand.volume for p in DAY])
        (before, spent, _), (now, _, public) = (
            costs(r, own.value_of_time) for r in (today, result)
        )
        if theta:
            weight = given * np.exp(-theta * (now - before))
            rise = -np.log(weight.sum(axis=0) / given.sum(axis=0)) / theta
            made = given.sum(axis=0) * np.exp(-0.4 * rise / np.average(spent, 0, given))
            expected = made * weight / weight.sum(axis=0)
        else:
            expected = given * np.exp(-0.4 * (now - before) / spent)
        skims = result.skims().set_index(["class", "period", "origin", "destination"]).trips
        assert skims[f"{own.name}_public"].to_numpy() == approx(
            (expected * public).ravel(), rel=1e-4
        )
        assert skims[f"{own.name}_private"].to_numpy() == approx(
            (expected * (1 - public)).ravel(), rel=1e-4
        )
    assert today.periods.trips.tolist() == approx(
        [p.hours * p.scale * network.demand.volume.sum() for p in DAY]
    )
    by_period = sum(part.who_pays().pairs.gain.sum() for part in result.period.values())
    assert by_period == approx(result.summary["consumer_surplus_change"], rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_without_a_choice_of_time_each_period_is_a_study_of_its_own(seed):
    mix = Mix(seed)
    network, tolls = mix.network(), mix.planted()
    link = next(iter(tolls))
    onward = network.links.index[network.links["from"] == network.links.to[link]][0]
    turns = pd.DataFrame({"from_link": [link], "to_link": onward, "penalty": 0.5})
    network = tollset.read_network(
        network.links, demand=network.trips, turns=turns, through_zones=True
    )
    options = mix.travellers() | {"areas": {"centre": list(tolls)}}
    tolls |= {"centre": 0.7, tollset.Turn(link, onward): 0.3}
    result = Study(network, periods=DAY, **options).evaluate({"am": tolls, "pm": {"centre": 2}})
    for period, own in zip(DAY, (tolls, {}, {"centre": 2}), strict=True):
        alone = Study(network.with_demand(period.scale), **options).evaluate(own)
        part = result.period[period.name]
        # How many enter an area is unique only while it is charged.
        for table in ["links", "turns"] + ["areas"] * bool(own):
            ours, theirs = getattr(part, table), getattr(alone, table)
            assert list(ours) == list(theirs)
            assert ours.flow.tolist() == approx((period.hours * theirs.flow).tolist(), abs=2e-3)
        for name in "revenue", "total_cost", "total_time", "trips":
            assert part.summary[name] == approx(
                period.hours * alone.summary[name], rel=1e-4, abs=1e-6
            )
        assert part.skims().cost.tolist() == approx(alone.skims().cost.tolist(), rel=1e-4)
        gains = part.who_pays().pairs.gain / period.hours
        assert gains.tolist() == approx(alone.who_pays().pairs.gain.tolist(), abs=2e-2)
    assert result.periods.revenue.sum() == approx(result.summary["revenue"])


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 14))]
)
@pytest.mark.slow
def test_planted_flat_tolls_are_found_again(seed):
    mix = Mix(seed)
    options = mix.travellers() | {"periods": DAY[:2], "time_choice": TimeChoice(0.03 * (seed % 2))}
    study = Study(mix.network(), **options)
    m, under, free = study.model, study.evaluate(mix.planted()), study.evaluate({})
    for name in m.periods:
        flow = under.period[name].links.flow
        relieved = (free.period[name].links.flow - flow).nlargest(2).index
        m.goals.add_component(name, goals.capacity(m.period[name], 1.001 * flow[relieved] + 1e-3))
    mix.add_policy(m, under)
    m.policy.flat = policies.flat(m)
    result = study.solve()
    assert result.status == "solved" and result.verify()
    assert result.links.toll_am.tolist() == approx(result.links.toll_noon.tolist(), abs=1e-6)
    assert study.evaluate(result.links).status == "solved"


def test_a_rule_on_the_days_tolls_holds_in_each_period():
    study, m = capped()
    m.policy.floor = pyo.Constraint(expr=m.toll[1] >= 3)
    assert tolls_of(study.solve()) == approx([3, 4], abs=1e-5)
    m.toll[1].setub(3.5)
    assert study.solve().status == "tolls_insufficient"
    m.policy.floor.set_value(m.toll[1] * m.flow[1] >= 3)
    with pytest.raises(ModelError, match="policy.floor joins flows with toll"):
        study.solve()
    with pytest.raises(ModelError, match="each period has its own cost"):
        m.cost[1] = 3


def test_revenue_is_limited_for_the_day_or_for_a_period():
    study, m = capped()
    m.policy.day = policies.revenue(m, lower=45)
    assert study.solve(free_tolls=True).summary["revenue"] == approx(45)
    m.policy.morning = policies.revenue(m.period["am"], lower=30)
    assert study.solve(free_tolls=True).periods.revenue.tolist() == approx([30, 24])


def test_a_site_is_built_once():
    study, m = two_periods()
    m.goals.am, m.goals.pm = (goals.target(block, {1: 6}) for block in m.period.values())
    m.policy.limits = policies.bounds(m, 0, 10)
    result = study.solve("min_booths")
    assert result.summary["booths"] == 1 and result.summary["objective_values"] == [1]
    study, m = two_periods()
    m.policy.one, m.policy.tariff = policies.at_most(m, 1), policies.steps(m, [0, 2, 5])
    result = study.solve("min_total_cost")
    assert tolls_of(result) == [2, 2] and result.summary["booths"] == 1


def test_the_optimum_of_single_periods():
    study, m = two_periods()
    m.goals.pm = goals.system_optimum(m.period["pm"])
    assert tolls_of(study.solve()) == approx([0, 2], abs=1e-5)
    m.goals.am = goals.system_optimum(m.period["am"])
    assert tolls_of(study.solve()) == approx([2, 2], abs=1e-5)


def test_goals_on_times_and_capacities_know_the_hours():
    study = Study(roads(), periods=[Period("peak", 2), Period("night", 4, scale=0.3)])
    m = study.model
    m.goals.quick = goals.travel_time(m, [1], 7)
    assert tolls_of(study.solve()) == approx([2, 0], abs=1e-5)
    m.goals.quick.deactivate()
    m.goals.ratio = goals.volume_capacity(m, 22 / 6, [1])
    assert tolls_of(study.solve()) == approx([2, 2], abs=1e-5)


def test_a_cap_on_costs_in_one_period():
    study, m = capped()
    m.policy.fair = policies.cost_increase(m.period["am"], amount=1.5)
    assert study.solve().status == "solved"
    m.policy.fairer = policies.cost_increase(m.period["pm"], amount=1.5)
    assert study.solve().status == "tolls_insufficient"


def test_actions_hold_in_every_period():
    study = Study(roads(), periods=[Period("peak", 2), Period("late", 3)])
    study.model.actions.widen = leader.investment(study.model, 1, [1])
    result = study.solve()
    # At twice its capacity the first road costs 1 + f / 2.
    assert result.links.flow[1] == approx(5 * 28 / 3)


@pytest.mark.parametrize("options", [{"solver": "ipopt"}, {"master": "pyomo"}])
def test_other_masters_and_the_open_problems(options):
    study, m = capped()
    m.goals.daily = goals.capacity(m, {2: 11})
    m.period["pm"].cost[2] = 6 + m.period["pm"].flow[2]
    assert tolls_of(study.solve(**options)) == approx([2, 5], abs=1e-4)
    assert tolls_of(study.equilibrium_problem().solve()) == approx([2, 5], abs=1e-4)
    assert tolls_of(study.toll_problem(form="literal").solve()) == approx([2, 5], abs=1e-4)
    assert study.toll_ranges().links.period.tolist() == ["am", "am", "pm", "pm"]


@pytest.mark.slow
def test_generated_routes_follow_the_tolls_of_each_period():
    options = {"time_choice": TimeChoice(0.1), "route_choice": RouteChoice(0.8, "generated")}
    study = Study(tollset.example("town"), periods=DAY, **options)
    result = study.evaluate({"noon": dict.fromkeys(study.network.links_into([49, 50, 60, 61]), 10)})
    assert "routes_added" in codes(result) and result.verify()


def test_a_link_that_is_closed_in_one_period_and_trips_by_class():
    classes = [UserClass("car", 1), UserClass("lorry", demand={"am": {(1, 2): 1}, "pm": {}})]
    day = [Period("am", closed=[1]), Period("pm", demand={"car": {(1, 2): 4}})]
    result = Study(roads(), classes=classes, periods=day).evaluate({})
    assert result.links[["flow_am", "flow_pm"]].to_numpy() == approx(np.array([[0, 4], [11, 0]]))


def test_tolls_by_period_and_class_from_a_table(tmp_path):
    classes = [UserClass("car", 0.5), UserClass("van", 0.5, value_of_time=2)]
    study = two_periods(classes=classes, tolls_by_class=True, time_choice=TimeChoice(0.1))[0]
    table = pd.DataFrame(
        {"link": 1, "period": ["am", None], "class": ["car", "van"], "toll": [1, 3]}
    )
    result = study.evaluate(table)
    assert result.links.loc[1, ["toll_car_am", "toll_car_pm", "toll_van_pm"]].tolist() == [1, 0, 3]
    assert study.evaluate(result.links).summary["revenue"] == approx(result.summary["revenue"])
    for own in result, result.period["pm"]:
        own.save(tmp_path / "out")
        stored = tollset.load(tmp_path / "out")
        assert stored.verify() and stored.links.equals(own.links) and stored.summary == own.summary
        assert stored.select_link([1]).links.flow[1] == approx(own.links.flow[1])
    result.report(tmp_path / "day.html")
    assert "Through the day" in (tmp_path / "day.html").read_text()
    both = tollset.compare({"now": study.evaluate({}), "tolled": result})
    assert both.table.surplus_change["tolled"] == approx(
        result.who_pays().pairs.gain.sum(), rel=1e-5
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"periods": [Period("am"), Period("am")]}, "a period, .*, and a period"),
        ({"periods": TWO, "classes": [UserClass("am", 1)]}, "a period, .*, and a class"),
        ({"periods": TWO, "areas": {"pm": [1]}}, "an area, .*, and a period"),
        ({"periods": TWO[:1], "time_choice": TimeChoice(1)}, "two periods or more"),
        ({"periods": TWO, "time_choice": TimeChoice(1), "modes": Modes(0.5)}, "modes are nested"),
        (
            {"periods": TWO, "time_choice": TimeChoice(1), "route_choice": RouteChoice(0.5)},
            "routes are nested",
        ),
        ({"periods": TWO, "time_choice": TimeChoice({"bus": 1})}, "no such class"),
        ({"periods": [replace(TWO[1], scale=2)]}, "period pm: its demand is all its trips"),
        ({"periods": [Period("am", closed=[1, 2])]}, "from zone 1 to zone 2 in am"),
        (
            {"periods": [Period("am", network=roads().with_links(roads().links.drop(2)))]},
            "other links",
        ),
    ],
)
def test_a_day_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Study(roads(), **options)
