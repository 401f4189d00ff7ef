"""Given tolls, comparisons, skims, select-link analysis and units."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.stats import lognorm
from truth import linear, random_network, simple_routes, two_roads

import tollset
from tollset import (
    Elastic,
    InputError,
    Modes,
    RouteChoice,
    Study,
    Units,
    UserClass,
    goals,
    policies,
)


def test_given_tolls_meet_or_miss_the_goals(tmp_path):
    study = two_roads()
    study.model.goals.limit = goals.capacity(study.model, {1: 6.2})
    for toll, status in (1, "tolls_insufficient"), (2, "solved"):
        result = study.evaluate({1: toll})
        assert result.links.flow.tolist() == approx([7 - toll / 2, 3 + toll / 2])
        assert (result.status, result.goals.met.all()) == (status, toll == 2)
        result.save(tmp_path)
        assert tollset.load(tmp_path).verify() and "given tolls" in str(tollset.load(tmp_path))
    with pytest.raises(InputError, match="no link with id 3"):
        study.evaluate({3: 1})


def test_a_study_that_fixes_tolls_points_to_evaluate():
    study = two_roads()
    study.model.toll[1].fix(2)
    assert "study.evaluate()" in str(study.solve())
    assert study.evaluate().links.flow.tolist() == approx([6, 4])


@pytest.mark.parametrize("tolls", [{("van", 1): 3}, {"van": {1: 3}}, {1: {"van": 3}}])
@pytest.mark.parametrize("by_class", [False, True])
def test_given_tolls_for_one_class(tolls, by_class, tmp_path):
    classes = [UserClass("car", 0.3), UserClass("van", 0.7, value_of_time=0.5)]
    result = Study(two_roads().network, classes=classes, tolls_by_class=by_class).evaluate(tolls)
    assert result.links.flow_van.tolist() == approx([1, 6], abs=1e-6)
    result.save(tmp_path)
    assert tollset.load(tmp_path).links.toll_van.tolist() == [3, 0]


def test_queues_and_actions_stay_as_they_are_under_given_tolls():
    study = two_roads()
    m = study.model
    m.queues.gate, m.actions.wider = goals.capacity(m, {1: 5}), tollset.leader.investment(m, 9, [2])
    result = study.evaluate({1: 1})
    assert result.links.flow.tolist() == approx([5, 5]) and result.verify()
    assert (
        result.links.queue_delay.tolist() == approx([3, 0]) and not m.actions.wider.added[2].fixed
    )


def test_the_curve_of_revenue_against_price():
    with ThreadPoolExecutor(1) as pool:
        found = tollset.sweep(two_roads(), {"toll[1]": [0, 2, 7]}, executor=pool, workers=1)
    assert found.table.revenue.tolist() == approx([p * (7 - p / 2) for p in (0, 2, 7)])


def test_a_comparison_with_an_edited_network(tmp_path):
    study = two_roads()
    closed = Study(study.network.with_links(study.network.links.drop(2)))
    cases = {
        "today": study.evaluate({}),
        "tolled": study.evaluate({1: 2}),
        "closed": closed.solve(),
    }
    found = tollset.compare(cases)
    assert found.table.total_cost.tolist() == approx([80, 78, 110])
    assert found.table.surplus_change.tolist() == approx([0, -10, -30])
    assert found.table.welfare_change.tolist() == approx([0, 2, -30])
    assert found.links.change_closed.tolist() == approx([3, -3]) and found.notes == []
    assert found.pairs[["result", "origin", "destination"]].to_numpy().tolist()[0] == [
        "tolled",
        1,
        2,
    ]
    assert "(+37.5%)" in str(found)
    found.report(tmp_path / "report.html")
    assert "does best" in (tmp_path / "report.html").read_text("utf-8")


def test_gains_follow_the_demand_curve_or_say_why_not():
    network, elastic = linear([(1, 2, 2, 1)], {(1, 2): 8}), Elastic("exponential", 0.5)
    study = Study(network, elastic=elastic)
    today, tolled = study.evaluate({}), study.evaluate({1: 4})
    trips = brentq(lambda q: q - 8 * np.exp(-0.5 * ((6 + q) / 10 - 1)), 0, 8)
    found = tollset.compare({"today": today, "tolled": tolled})
    assert found.pairs.gain[0] == approx((trips - 8) * 10 / 0.5, rel=1e-6)
    assert found.table.welfare_change["tolled"] == approx(
        tolled.summary["welfare_change"], rel=1e-6
    )
    other = Study(network, classes=[UserClass("car", 1)]).solve()
    unknown = tollset.compare({"today": today, "other": other})
    assert np.isnan(unknown.table.welfare_change["other"]) and "classes" in unknown.notes[0]


def test_skims_and_selected_links_use_the_split_of_greatest_entropy(tmp_path):
    """Two origins share two stages of parallel links, so all use each link in one proportion."""
    rows = [(1, 3, 1, 0), (2, 3, 1, 0), (3, 4, 1, 1), (3, 4, 5, 1), (4, 5, 1, 1), (4, 5, 3, 1)]
    links = linear(rows, {(1, 5): 1}).links.assign(length=[1, 1, 10, 20, 100, 200])
    network = tollset.read_network(links, demand={(1, 5): 4, (2, 5): 6}, through_zones=True)
    result = Study(network).evaluate({})
    assert result.skims().distance.tolist() == approx([1 + 13 + 140] * 2, rel=1e-6)
    found = result.select_link([4, 6])
    assert found.pairs.flow.tolist() == approx([4 * 0.58, 6 * 0.58], rel=1e-6)
    assert found.links.flow.tolist() == approx([2.32, 3.48, 7 * 0.4, 3, 6 * 0.3, 4], rel=1e-6)
    result.to_omx(tmp_path / "skims.omx")
    with h5py.File(tmp_path / "skims.omx") as file:
        assert file["lookup/zone"][()].tolist() == [1, 2, 5]
        np.testing.assert_allclose(file["data/time"][0], [0, np.nan, 16])
    again = tollset.read_network(links, demand=tmp_path / "skims.omx", matrix="trips")
    assert again.trips.volume.tolist() == approx([4, 6])


@pytest.mark.parametrize("seed", range(4))
def test_skims_of_all_pairs_are_the_cheapest_costs_by_class(seed):
    network = random_network(seed)
    classes = [UserClass("a", 0.5, value_of_time=0.2), UserClass("b", 0.5, value_of_time=1, pce=2)]
    result = Study(network, classes=classes).evaluate({1: 2, 8: 1})
    skims = result.skims(all_pairs=True)
    zones = sorted({*network.trips.origin, *network.trips.destination})
    everywhere = network.with_demand({(o, d): 1 for o in zones for d in zones})
    for own in classes:
        price = (result.links.cost + result.links.toll / own.value_of_time).to_numpy()
        least = [
            min(price[route].sum() for route in routes) for routes in simple_routes(everywhere)
        ]
        rows = skims[skims["class"] == own.name]
        assert rows.cost.tolist() == approx(least, rel=1e-5)
        assert rows.cost.tolist() == approx((rows.time + rows.toll / own.value_of_time).tolist())


def test_units_put_tolls_in_money_and_time_in_hours(tmp_path):
    study = Study(two_roads().network, units=Units("minutes", "km", "EUR", per_hour=12))
    study.model.goals.limit = goals.capacity(study.model, {1: 6})
    study.solve().save(tmp_path)
    result = tollset.load(tmp_path)
    assert result.links.toll.tolist() == approx([0.4, 0]) and result.verify()
    assert result.goals.multiplier.tolist() == approx([0.4])
    assert result.summary["vehicle_hours"] == approx(78 / 60)
    assert "1.3 vehicle-hours" in str(result) and "2.40 EUR" in str(result)
    assert result.links.attrs["units"]["toll"] == "EUR"
    assert result.who_pays().pairs.gain.tolist() == approx([-2])
    assert result.plot("tolls").axes[1].get_ylabel() == "toll (EUR)"
    classes = [UserClass("a", 0.5), UserClass("b", 0.5, per_hour=30)]
    s = Study(
        study.network, classes=classes, units=Units(money="EUR", per_hour=12)
    ).model.supernetwork
    assert s.value_of_time.tolist() == [0.2, 0.5]
    with pytest.raises(InputError, match="need a value of time"):
        Study(study.network, units=Units(money="EUR"))


def test_a_lognormal_split_has_the_means_of_its_quantiles():
    parts, spread = (
        UserClass("car", 0.8, value_of_time=3).lognormal(0.7, 4),
        lognorm(0.7, 0, 3 / np.exp(0.245)),
    )
    edges = spread.ppf(np.linspace(0, 1, 5))
    means = [spread.expect(lb=edges[k], ub=edges[k + 1], conditional=True) for k in range(4)]
    assert [c.value_of_time for c in parts] == approx(means)
    assert [c.share for c in parts] == [0.2] * 4


CLASSES = [
    UserClass("low", 0.6, value_of_time=0.3),
    UserClass("high", 0.4, value_of_time=0.9, pce=1.5),
]
MODES = Modes(theta=0.08, constant=4, time_factor=0.9, pce=0.1)
ELASTIC = Elastic("exponential", {"low": 0.6, "high": 0})


def nested_logit(result, today):
    """Link flows from the result's own costs, by the formulas of nested logit and demand."""
    network, flow = result.network, 0
    for own in CLASSES:
        for routes, volume in zip(simple_routes(network), network.demand.volume, strict=True):

            def choice(links, own=own, routes=routes):
                """The routes' costs and shares in each mode, and the modes' logsums."""
                tolls = (links[f"toll_{own.name}_{mode}"] for mode in ("private", "public"))
                prices = [
                    (k * links.cost + t / own.value_of_time).to_numpy()
                    for k, t in zip([1, 0.9], tolls, strict=True)
                ]
                cost = np.array([[price[route].sum() for route in routes] for price in prices])
                total = np.exp(-0.3 * cost).sum(axis=1)
                return cost, np.exp(-0.3 * cost) / total[:, None], -np.log(total) / 0.3

            (cost, route, before), (_, share, now) = choice(today.links), choice(result.links)
            mode = np.exp(-0.08 * (before + np.array([0, 4])))
            mode, elasticity = mode / mode.sum(), ELASTIC.elasticity[own.name]
            response = elasticity / (mode @ (route * cost).sum(axis=1))
            # The modes respond no less than the demand does, from their shares of today.
            theta = np.clip(response, 0.08, 0.3)
            mode = mode * np.exp(-theta * (now - before))
            trips = own.share * volume * mode.sum() ** (response / theta)
            share = share * (mode / mode.sum())[:, None]
            for route, cars in zip(routes, trips * ([own.pce, 0.1] @ share), strict=True):
                flow = flow + cars * np.isin(range(len(network.tail)), route)
    return flow


@pytest.mark.parametrize("seed", range(4))
def test_classes_modes_elastic_demand_and_logit_routes_in_one_study(seed, tmp_path):
    options = {"modes": MODES, "elastic": ELASTIC, "route_choice": RouteChoice(0.3)}
    study = Study(random_network(seed, nodes=5), classes=CLASSES, **options)
    today = study.evaluate({})
    busiest = today.links.flow.idxmax()
    study.model.goals.limit = goals.capacity(
        study.model, {busiest: 0.8 * today.links.flow[busiest]}
    )
    result = study.solve()
    assert result.status == "solved" and result.goals.tight.all()
    assert result.links.flow.tolist() == approx(
        nested_logit(result, today).tolist(), rel=1e-3, abs=1e-3
    )
    result.save(tmp_path)
    assert tollset.load(tmp_path).verify()
    pairs = result.who_pays().pairs
    assert pairs.tolls_paid.sum() == approx(result.summary["revenue"])
    assert pairs.gain.sum() == approx(result.summary["consumer_surplus_change"], rel=1e-4)


OPTIONS = {
    "classes": CLASSES,
    "modes": Modes(theta=0.08, constant=25, pce=0.1),
    "elastic": Elastic("linear", 0.5),
    "route_choice": RouteChoice(0.3, "generated"),
}
COMBINATIONS = [[name for k, name in enumerate(OPTIONS) if bits >> k & 1] for bits in range(16)]


@pytest.mark.slow
@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
def test_every_combination_meets_a_goal_and_keeps_a_cap_on_costs(names):
    study = Study(tollset.example("ninenode"), **{name: OPTIONS[name] for name in names})
    today, m = study.evaluate({}), study.model
    m.goals.bridge = goals.capacity(m, {3: 0.7 * today.links.flow[3]})
    result = study.solve()
    assert result.status == "solved" and result.verify()

    def rise(result):
        # The base of a result has the same generated routes, which `today` may lack.
        now, before = (
            own.cheapest_trips().least for own in (result._answer.state, result._base.state)
        )
        return (now - before).max()

    m.policy.fair = policies.cost_increase(m, amount=rise(result) / 2)
    capped = study.solve()
    assert capped.status == "tolls_insufficient" and rise(capped) <= rise(result) / 2 + 1e-4
    assert capped.links.flow[3] < today.links.flow[3] - 0.1
    assert len(result.skims()) == 4 * len(m.supernetwork.index.classes or [1])


def test_listed_routes_under_wardrop_combine_too():
    options = {name: OPTIONS[name] for name in ("classes", "modes", "elastic")}
    plain, listed = (
        Study(tollset.example("ninenode"), **options, route_choice=choice).evaluate({6: 2})
        for choice in (None, RouteChoice())
    )
    assert listed.links.flow.tolist() == approx(plain.links.flow.tolist(), abs=1e-3)
    assert listed.skims().cost.tolist() == approx(plain.skims().cost.tolist(), rel=1e-5)


SCENARIO = """[network]
path = "."
[units]
length = "km"
money = "EUR"
per_hour = 30
[[areas]]
name = "centre"
nodes = [2]
[[classes]]
name = "car"
share = 1
per_hour = 30
sigma = 0
count = 2
[elastic]
function = "linear"
elasticity = { car_1 = 0, car_2 = 0 }
[[goals]]
type = "capacity"
links = { turn = [1, 2] }
limit = 6.5
[[tolls.given]]
name = "charge"
links = ["centre"]
toll = 1
"""


@pytest.mark.slow
def test_a_study_from_a_scenario_and_the_commands(cli):
    roads = linear([(1, 2, 0.5, 0.5), (2, 3, 0.5, 0.5), (1, 3, 5, 1)], {(1, 3): 10})
    roads.links.to_csv("links.csv")
    roads.trips.to_csv("demand.csv", index=False)
    Path("turns.csv").write_text("from_link,to_link,penalty\n1,2,0\n")
    for name, toll, code in ("today", 0, 3), ("tolled", 1, 0):
        Path("s.toml").write_text(SCENARIO.replace("toll = 1", f"toll = {toll}"))
        assert cli("solve", "s.toml", "--out", name).exit_code == code
    assert pd.read_csv("tolled/areas.csv")[["flow", "revenue"]].iloc[0].tolist() == approx([6, 6])
    compared = cli("compare", "today", "tolled", "--out", "both.html").output
    assert "Revenue (EUR) 0 6.00 " in " ".join(compared.split())
    for words in (
        ["skims", "tolled", "skims.csv"],
        ["select-link", "tolled", "3"],
        ["report", "tolled"],
    ):
        assert cli(*words).exit_code == 0
    assert pd.read_csv("select-link/selected_pairs.csv").flow.sum() == approx(4)
    assert cli("sweep", "s.toml", "--vary", "policy.charge=1,2", "--workers", "1").exit_code == 0
    assert pd.read_csv("sweep/sweep.csv").revenue.tolist() == approx([6, 10])


def test_logit_routes_that_are_nearly_empty_leave_the_toll_set_whole():
    options = {name: OPTIONS[name] for name in ("modes", "route_choice")}
    study = Study(tollset.example("ninenode"), **options)
    limit = 0.2 * study.evaluate({}).links.flow[6]
    study.model.goals.bridge = goals.capacity(study.model, {6: limit})
    assert study.solve().summary["proven_optimal"]
