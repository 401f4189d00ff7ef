"""Today's tolls as the base, public transport as observed, and derivatives by tolls."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq
from truth import linear

import tollset
from tollset import (
    Case,
    Elastic,
    InputError,
    Modes,
    Period,
    RouteChoice,
    Study,
    TimeChoice,
    Turn,
    UserClass,
    goals,
    policies,
)

NINE = tollset.example("ninenode")
TODAY = {6: 3.0, 11: 1.5}
PUBLIC = {(1, 3): 4, (2, 4): 9, (1, 4): 2}
SKIM = {(1, 3): 30, (1, 4): 35, (2, 3): 28, (2, 4): 33}
DAY = [Period("am", 2), Period("pm", 3, 0.5)]
TWO = [UserClass("low", 0.6, value_of_time=0.5), UserClass("high", 0.4, value_of_time=2, pce=1.5)]
ELASTIC = Elastic("exponential", 0.5)
KINDS = {
    "plain": {},
    "elastic": {"elastic": ELASTIC},
    "day": {"periods": DAY, "time_choice": TimeChoice(0.1), "elastic": ELASTIC},
    "logit": {"route_choice": RouteChoice(0.5, "generated"), "elastic": ELASTIC},
    "cap": {"trip_cap": 4, "classes": TWO, "elastic": ELASTIC},
    "spread": {"classes": [UserClass("car", 1, spread=0.5)], "elastic": ELASTIC},
    "cases": {"cases": [Case("a", 0.5, 0.9), Case("b", 0.5, 1.1)], "elastic": ELASTIC},
}


def road(*links):
    return linear(links, {(1, 2): 10})


@pytest.mark.parametrize("kind", KINDS)
def test_todays_tolls_give_todays_trips_and_no_gain(kind, tmp_path):
    result = Study(NINE, today=TODAY, **KINDS[kind]).evaluate({})
    trips = 350 if kind == "day" else 100
    assert result.links.toll[[6, 11]].tolist() == approx([3, 1.5]) and result.summary[
        "trips"
    ] == approx(trips)
    for name in "consumer_surplus_change", "welfare_change", "revenue_change":
        assert result.summary[name] == approx(0, abs=1e-5 * trips)
    result.save(tmp_path)
    pairs = tollset.load(tmp_path).who_pays().pairs
    assert pairs.gain.abs().max() < 1e-4 * trips
    assert pairs.tolls_before.tolist() == approx(pairs.tolls_paid.tolist(), abs=1e-4 * trips)
    assert pairs.tolls_before.sum() == approx(result.summary["revenue"], rel=1e-5)


@pytest.mark.parametrize("costs", [None, SKIM], ids=["links", "skim"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_public_trips_come_back_today_and_follow_the_logit(kind, costs, tmp_path):
    modes = Modes(0.2, public_trips=PUBLIC, costs=costs, **({} if costs else {"time_factor": 1.3}))
    study = Study(NINE, today=TODAY, modes=modes, **KINDS[kind])
    hours = 3.5 if kind == "day" else 1
    today = study.evaluate({})
    assert [today.summary["trips"], today.summary["public_trips"]] == approx(
        [115 * hours, 15 * hours], rel=1e-5
    )
    dearer = study.evaluate(dict.fromkeys([1, 2, 3, 4], 1))
    dearer.save(tmp_path)
    stored = tollset.load(tmp_path)
    assert stored.verify() and stored.summary["public_trips"] > today.summary["public_trips"]
    assert stored.who_pays().pairs.gain.sum() == approx(
        dearer.summary["consumer_surplus_change"], rel=1e-4
    )
    skims = stored.skims().set_index(["origin", "destination"])
    rides = skims[skims["class"].str.endswith("public") & (skims.trips > 1e-6)]
    assert set(rides.index) == set(PUBLIC)
    if costs:
        assert rides.cost.tolist() == approx([SKIM[pair] for pair in rides.index])
        assert (skims.time * skims.trips).sum() == approx(stored.summary["total_time"], rel=1e-4)
        assert not stored.links.flow_public.any()


def test_a_skim_against_the_logit_formula():
    network = road((1, 2, 1, 1))
    for cost in 8.0, np.inf:
        result = Study(network, modes=Modes(0.3, constant=1, costs={(1, 2): cost})).evaluate({1: 2})
        cars = result.links.flow[1]
        assert cars == approx(10 / (1 + np.exp(0.3 * (3 + cars - cost - 1))))


def test_a_pair_that_only_rides_today_keeps_riding():
    study = Study(
        NINE.with_demand({(1, 3): 0}), modes=Modes(0.2, public_trips={(1, 3): 7}, time_factor=1.2)
    )
    assert study.evaluate({6: 9}).summary["public_trips"] == approx(7)


def test_tolls_that_are_not_decided_stay():
    """Three roads of cost 1 + f: today 3 on the third. A limit of 3 on the first leaves 5 and 2."""
    study = Study(road(*[(1, 2, 1, 1)] * 3), today={1: 0.5, 3: 3})
    m = study.model
    assert study.solve().links.toll.tolist() == approx([0.5, 0, 3])
    m.goals.first = goals.capacity(m, {1: 3})
    for result in study.solve(), study.solve(master="pyomo"), study.equilibrium_problem().solve():
        assert result.status == "solved" and result.links.flow.tolist() == approx(
            [3, 5, 2], abs=1e-5
        )
        assert result.links.toll.tolist() == approx([2, 0, 3], abs=1e-5)
    assert study.solve("min_max_toll", free_tolls=True).links.flow.tolist() == approx([3, 5, 2])
    m.policy.only = policies.tollable(m, [1])
    assert study.solve().links.toll.tolist() == approx([2, 0, 3])
    del m.goals.first
    assert study.solve("min_total_cost").links.toll.tolist() == approx([1.5, 0, 3], abs=1e-3)
    assert study.evaluate({3: 0}).links.toll.tolist() == [0.5, 0, 0]


def test_a_ceiling_lowers_a_toll_of_today_and_fairness_starts_from_today():
    study = Study(road(*[(1, 2, 1, 1)] * 3), today={3: 3})
    m = study.model
    m.goals.first, m.policy.fair = goals.capacity(m, {1: 3}), policies.cost_increase(m, 0.13)
    # A trip costs 16 / 3 today, and 6 with the goal.
    assert study.solve().status == "solved"
    m.policy.fair.ratio = 0.12
    assert study.solve().status == "tolls_insufficient"
    del m.policy.fair
    m.policy.most = policies.bounds(m, 0, 1)
    assert study.solve().links.toll.tolist() == approx([1, 0, 1])


def test_a_rule_on_several_tolls_leaves_them_only_if_they_keep_it():
    for today, right in ({2: 1, 3: 1}, [0, 1, 1]), ({3: 1}, [0, 0, 0]):
        study = Study(road(*[(1, 2, 1, 1)] * 3), today=today)
        study.model.policy.same = policies.equal(study.model, [2, 3])
        assert study.solve().links.toll.tolist() == approx(right)


def test_today_on_a_turn_and_by_period_in_a_scenario(tmp_path):
    (tmp_path / "rides.csv").write_text("origin,destination,trips\n1,3,4\n")
    (tmp_path / "skim.csv").write_text("origin,destination,cost\n1,3,30\n2,4,31\n")
    NINE.links.to_csv(tmp_path / "links.csv", index=False)
    NINE.trips.to_csv(tmp_path / "trips.csv", index=False)
    (tmp_path / "s.toml").write_text(
        """
        [network]
        path = "links.csv"
        demand = "trips.csv"
        through_zones = true
        [[periods]]
        name = "am"
        [[periods]]
        name = "pm"
        [modes]
        theta = 0.2
        public_trips = "rides.csv"
        costs = "skim.csv"
        [[tolls.today]]
        links = [6]
        toll = 2
        period = "am"
        """
    )
    result = tollset.read_study(tmp_path / "s.toml").solve()
    assert result.links.loc[6, ["toll_am", "toll_pm"]].tolist() == [2, 0]
    assert result.summary["public_trips"] == approx(8)
    turns = pd.DataFrame({"from_link": [1], "to_link": 6, "penalty": 0})
    turning = tollset.read_network(NINE.links, demand=NINE.trips, turns=turns, through_zones=True)
    study = Study(turning, today={Turn(1, 6): 2})
    study.model.goals.cap = goals.capacity(study.model, {11: 15})
    assert study.solve().turns.toll.tolist() == [2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"today": {99: 1}}, "today: .*99"),
        ({"today": {("low", 6): 1}, "classes": TWO}, "tolls_by_class"),
        ({"modes": Modes(0.2, costs={(1, 3): 3})}, "no public cost for"),
        ({"modes": Modes(0.2, costs={(): np.inf}, public_trips=PUBLIC)}, "no service"),
        ({"modes": Modes(0.2, links=[1], public_trips=PUBLIC)}, "no service"),
    ],
)
def test_what_cannot_be_today_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Study(NINE, **options).evaluate({})


@pytest.mark.parametrize(
    "kind",
    [*sorted(KINDS.keys() - {"spread", "logit"}), "modes", "all routes", "asymmetric", "queue"],
)
def test_derivatives_match_central_differences(kind):
    more = {
        "modes": {"modes": Modes(0.2, 3, pce=0.1, time_factor=1.2)},
        "all routes": {"route_choice": RouteChoice(0.5)},
    }
    study = Study(NINE, **(KINDS | more).get(kind, {}))
    m, tolls = study.model, {6: 1.3, 9: 0.4}
    if kind == "asymmetric":
        m.cost[7] = m.cost[7].expr + 0.05 * m.flow[6]
    if kind == "queue":
        m.queues.cap = goals.capacity(m, {9: 25})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = study.sensitivity(study.evaluate(tolls), [6, 9])
    for a, toll in tolls.items():
        up, down = (
            study.evaluate(tolls | {a: toll + h}, gap=1e-12).links.flow for h in (1e-3, -1e-3)
        )
        assert found[a].tolist() == approx(((up - down) / 2e-3).tolist(), abs=2e-3)


@pytest.mark.parametrize(
    "outer",
    [
        {"elastic": Elastic("exponential", 0.4)},
        {"modes": Modes(0.2, 3)},
        {"periods": [Period("am"), Period("pm", scale=0.5)], "time_choice": TimeChoice(0.1)},
    ],
    ids=["elastic", "modes", "time"],
)
def test_derivatives_of_logit_routes_within_another_choice(outer):
    # Two routes that part twice have one cost of their own between them, and not one for each part.
    study = Study(NINE, route_choice=RouteChoice(0.3), **outer)
    found = study.sensitivity(study.evaluate({6: 1.5}), [6])
    up, down = (study.evaluate({6: 1.5 + h}).links.flow for h in (1e-3, -1e-3))
    assert found[6].tolist() == approx(((up - down) / 2e-3).tolist(), abs=1e-4)


def test_the_optimum_and_the_best_welfare_count_public_costs_by_pair_once():
    """A car costs 1 + f and a ride 6, so the best toll is f, at which 1 + 2 f sets the shares."""
    cars = brentq(lambda f: f - 10 / (1 + np.exp(0.3 * (1 + 2 * f - 6))), 0, 10)
    study = Study(linear([(1, 2, 1, 1)], {(1, 2): 10}), modes=Modes(0.3, costs={(1, 2): 6}))
    best = study.solve("max_welfare")
    assert best.links.flow[1] == approx(cars, abs=1e-4)
    study.model.goals.optimum = goals.system_optimum(study.model)
    assert study.solve().links.flow[1] == approx(cars, abs=1e-5)


def test_generated_routes_give_back_the_public_trips_of_a_day():
    study = Study(
        NINE,
        periods=[Period("am", hours=2), Period("pm", scale=0.5)],
        modes=Modes(0.2, public_trips=PUBLIC, costs=SKIM),
        route_choice=RouteChoice(0.3, "generated"),
    )
    assert study.evaluate({}).summary["public_trips"] == approx(2.5 * sum(PUBLIC.values()))


def test_ties_are_broken_beside_rides_that_use_no_link():
    # The two classes share the roads in any way, so the least toll on one moves it.
    classes = [UserClass("car", 0.5), UserClass("van", 0.5)]
    modes = Modes(0.2, public_trips=PUBLIC, costs=SKIM)
    study = Study(NINE, classes=classes, modes=modes, tolls_by_class=True)
    cars = study.evaluate({}).links.flow_car[6]
    study.model.goals.few = goals.capacity(study.model, {6: 0.9 * cars}, of="car")
    result = study.solve()
    assert result.status == "solved" and result.verify()
    assert 0 < result.summary["max_toll"] < 1e-3 and result.links.flow_car[6] < 0.9 * cars


def test_a_kink_is_said():
    """At a toll of 4 the second road ties with the first, and is empty."""
    study = Study(road((1, 2, 1, 1), (1, 2, 15, 1)))
    assert study.sensitivity(study.evaluate({1: 3}), [1]).attrs["one_sided"] == []
    with pytest.warns(UserWarning, match="one-sided"):
        assert study.sensitivity(study.evaluate({1: 4}), [1]).attrs["one_sided"] == [1]
